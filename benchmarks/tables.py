"""Measures the tables of docs/benchmarks.md, which takes about an hour.

    python benchmarks/tables.py DATA [accuracy slam ablation dense cost latency]

DATA has a folder for each sequence, with data.bag and groundtruth.tum. The cost needs rko-lio, and
the latency ROS 2.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

REAL = ["kitti_0001", "kitti_0009", "kit::mode=lio", "e1r::mode=lo"]
REAL += ["v103::mode=lio", "room1::mode=lio"]
CLEAN = ["hall:m2dgr", "campus:m2dgr", "flight:ntu_viral", "tunnel", "shake", "miscalibrated"]
FIELD = ["stairs", "night:m2dgr", "lift:m2dgr", "aloft:ntu_viral", "aloft:ntu_viral:lidar2.topic="]
FIELD += ["forest", "meadow", "spin", "homemade", "highway", "mine"]
LOOPED = ["kit::mode=lio", "hall:m2dgr", "campus:m2dgr", "miscalibrated", "stairs"]
ABLATED = ["stairs", "meadow", "homemade", "kitti_0001"]
SWITCHES = ["map.merge_planes", "camera.bansac", "camera.colour_residual"]
SWITCHES += ["lidar.refine_calibration=false:camera.refine_calibration"]


def script(name: str, *arguments: str | Path) -> None:
    subprocess.run([sys.executable, Path(__file__).with_name(name), *arguments], check=True)


def accuracy(data: Path) -> None:
    script("accuracy.py", *(data / each for each in [*REAL, *CLEAN, "city", *FIELD]))


def slam(data: Path) -> None:
    script("accuracy.py", *(data / each for each in LOOPED), "--slam", "--modes", "livo")


def ablation(data: Path) -> None:
    runs = (data / f"{name}::{switch}=false" for switch in SWITCHES for name in ABLATED)
    script("accuracy.py", *runs, "--modes", "livo")


def dense(data: Path) -> None:
    for name in ("miscalibrated", "city", "kitti_0001", "kitti_0009"):
        with tempfile.TemporaryDirectory() as folder:
            bag, mvlivo = data / name / "data.bag", [sys.executable, "-m", "mvlivo"]
            subprocess.run([*mvlivo, "run", bag, "-o", folder], check=True, capture_output=True)
            began = time.perf_counter()
            export = [*mvlivo, "export", folder, "dense", bag]
            subprocess.run(export, check=True, capture_output=True)
            print(f"| {name} | {time.perf_counter() - began:.1f} s |", flush=True)


def cost(data: Path) -> None:
    script("cost.py", data / "hall/data.bag", data / "campus/data.bag", "-c", "m2dgr", "--slam")


def latency(data: Path) -> None:
    drive = data / "kitti_0001/data.bag", data / "kitti_0001/groundtruth.tum"
    script("realtime.py", *drive, "--views", "--peer")
    script("realtime.py", *drive, "--views", "--slam")


def main() -> None:
    tables = {table.__name__: table for table in (accuracy, slam, ablation, dense, cost, latency)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", default=list(tables))
    options = parser.parse_args()
    for name in options.tables:
        if name not in tables:
            parser.error(f"There is no table {name!r}. Choose from {', '.join(tables)}.")
        print(f"\n## {name}\n", flush=True)
        tables[name](options.data)


if __name__ == "__main__":
    main()
