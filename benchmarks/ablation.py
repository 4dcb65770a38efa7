"""The ATE with each part of the estimator taken out in turn.

    python benchmarks/ablation.py hall:m2dgr tunnel

Each argument is a folder with data.bag and groundtruth.tum, and perhaps a preset. The parts have
no switches, so each variant is a copy of the package with one edit.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mvlivo
from mvlivo.inputs.trajectories import read_poses
from mvlivo.tools.evaluation import evaluate, rms

# For each variant: the file, the text there, and what takes its place.
EDITS = {
    "everything": ("__init__.py", "__all__ = ", "__all__ = "),
    "no merging": ("lio/merging.py", "JOIN_CHI_SQUARE = 7.81", "JOIN_CHI_SQUARE = -1.0"),
    "one voxel size": ("lio/voxels.py", "GRIDS = 3", "GRIDS = 1"),
    "no plane uncertainty": (
        "lio/point_to_plane.py",
        "variance += dot(normal,",
        "variance = dot(normal,",
    ),
    "RANSAC for BANSAC": (
        "vio/bansac.py",
        "update_beliefs(beliefs, labels, count / problem.size)",
        "pass",
    ),
    "no reprojection": ("vio/camera.py", "reprojection_residuals(prediction, tracks),", ""),
    "no colour residual": (
        "vio/camera.py",
        "colour_residuals(prediction, tracks, frame.rgb, map_points, self.exposure),",
        "",
    ),
    "patches not warped": (
        "vio/camera.py",
        "np.linalg.inv(prediction.warps[usable])",
        "0 * prediction.warps[usable] + np.eye(2)",
    ),
}


def ates(variant: str, sequences: list[str]) -> list[float]:
    name, old, new = EDITS[variant]
    with tempfile.TemporaryDirectory() as work:
        path = shutil.copytree(Path(mvlivo.__file__).parent, Path(work, "mvlivo")) / name
        if path.read_text().count(old) != 1:
            sys.exit(f"{name} no longer holds {old!r} once; bring EDITS up to date.")
        path.write_text(path.read_text().replace(old, new))
        results = []
        for sequence in sequences:
            folder, _, preset = sequence.partition(":")
            command = [
                sys.executable,
                "-m",
                "mvlivo",
                "run",
                Path(folder, "data.bag").absolute(),
                "-o",
                "out",
            ]
            environment = os.environ | {"PYTHONPATH": work}
            subprocess.run(
                command + ["-c", preset] * bool(preset),
                cwd=work,
                env=environment,
                capture_output=True,
                check=True,
            )
            tracks = (
                read_poses(Path(work, "out/odometry.tum")),
                read_poses(Path(folder, "groundtruth.tum")),
            )
            results.append(rms(evaluate(*tracks, mvlivo.Config().eval, 1.0).errors))
            shutil.rmtree(Path(work, "out"))
        return results


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sequences", nargs="+", metavar="FOLDER[:PRESET]")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    print("| ATE, mm |", *(f"{Path(name.partition(':')[0]).name} |" for name in options.sequences))
    with ThreadPoolExecutor(options.jobs) as pool:
        for variant, row in zip(
            EDITS, pool.map(lambda v: ates(v, options.sequences), EDITS), strict=True
        ):
            print(f"| {variant} |", *(f"{1e3 * ate:.1f} |" for ate in row), flush=True)


if __name__ == "__main__":
    main()
