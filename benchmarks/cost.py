"""CPU time and memory of `mvlivo run` on any recording, by stage, beside RKO-LIO.

pip install rko-lio
python benchmarks/cost.py hall.bag campus.bag -c m2dgr
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from statistics import geometric_mean, median

from peer import rko_lio_ms_per_scan

from mvlivo import Config, Odometry, Recording, load_config

MODES = ("livo", "lio", "lio -s map.enabled=false")
WITH_SLAM = ("livo --slam", "lio --slam")
LIBRARY = {"library": {}, "library, no map": {"map.enabled": False}}


def measure(bag: Path, config: str | None, mode: str) -> dict[str, float]:
    """All of the process's CPU counts, saving too, but for imports and the loading of kernels."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "mvlivo", "run", str(bag), "-o", folder, "--mode"]
        command += mode.split()
        began = time.perf_counter()
        process = subprocess.Popen(
            command + (["-c", config] if config else []),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - began
        if status:
            sys.exit(f"`{' '.join(command)}` failed; run it to see why.")
        summary = json.loads(Path(folder, "summary.json").read_text())
    launch, ms = summary["launch_cpu_s"], 1e3 / summary["scans"]
    return {
        **{f"  {stage}": seconds * ms for stage, seconds in summary["stage_cpu_s"].items()},
        "CPU, ms a scan": (usage.ru_utime + usage.ru_stime - launch) * ms,
        "wall, ms a scan": (wall - launch) * ms,
        "global BA, s": summary.get("slam", {}).get("global_ba_s", 0),
        "launch, s": launch,
        "peak memory, MB": summary["peak_memory_mb"],
    }


def library_ms_per_scan(bag: Path, config: Config) -> float:
    """Only the library's calls in mode lio, with its threads, on measurements read before."""
    with Recording(bag, config.updated({"mode": "lio"})) as recording:
        measurements, odometry = iter(list(recording)), Odometry(recording.config)
    while not odometry.add_measurement(next(measurements)):
        pass  # the start-up loads the kernels
    began = time.process_time()
    scans = sum(len(odometry.add_measurement(each)) for each in measurements)
    return 1e3 * (time.process_time() - began) / scans


def print_row(title: str, cells: Iterable[str | float]) -> None:
    texts = (cell if isinstance(cell, str) else f"{cell:.2f}" if cell else "" for cell in cells)
    print("|", " | ".join([title, *texts]), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("bags", nargs="+", type=Path)
    parser.add_argument("-c", "--config")
    parser.add_argument("--rounds", type=int, default=3, help="the median of this many is shown")
    parser.add_argument("--slam", action="store_true", help="also run each mode with SLAM")
    options = parser.parse_args()
    modes = (*MODES, *WITH_SLAM * options.slam, *LIBRARY)
    ratios: dict[str, list[float]] = {mode: [] for mode in modes}
    for bag in options.bags:
        config, peers, runs = load_config(options.config), [], {mode: [] for mode in modes}
        for _ in range(options.rounds):  # in turns, so that a slow spell hits all alike
            peers.append(rko_lio_ms_per_scan([bag], config))
            for mode in modes:
                if mode in LIBRARY:
                    own = library_ms_per_scan(bag, config.updated(LIBRARY[mode]))
                    runs[mode].append({"CPU, ms a scan": own})
                else:
                    runs[mode].append(measure(bag, options.config, mode))
        print(f"\n{bag}: RKO-LIO takes {median(peers):.2f} ms a scan\n")
        print_row("", modes)
        for row in dict.fromkeys(row for mode in modes for row in runs[mode][0]):
            print_row(row, (median(run.get(row, 0) for run in runs[mode]) for mode in modes))
        for mode in modes:
            ratios[mode].append(median(run["CPU, ms a scan"] for run in runs[mode]) / median(peers))
        print_row("CPU over RKO-LIO's", (ratios[mode][-1] for mode in modes))
    print_row("Its geometric mean over the bags", map(geometric_mean, ratios.values()))


if __name__ == "__main__":
    main()
