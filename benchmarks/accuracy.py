"""The causal poses' ATE with and without the camera, and how honest their covariance is.

    python benchmarks/accuracy.py hall:m2dgr tunnel aloft:ntu_viral:lidar2.topic=

Each argument is a folder with data.bag and groundtruth.tum, then perhaps a preset and settings.
A `mode` among them is the only one that is run.
"""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

from mvlivo.process import tune_process

tune_process()

import numpy as np  # noqa: E402
from scipy.spatial.transform import Rotation, Slerp  # noqa: E402

from mvlivo import Config, Estimate, ate, load_config, run  # noqa: E402
from mvlivo.inputs.opening import open_recording  # noqa: E402
from mvlivo.journal import Journal  # noqa: E402
from mvlivo.odometry.sequencer import Sequencer  # noqa: E402


class Score(NamedTuple):
    ate: float  # m
    nees: np.ndarray  # the medians for position and rotation; an exact covariance has 2.4
    lost_s: float
    warnings: int


def parsed(sequence: str) -> tuple[Path, Config]:
    folder, preset, *settings = sequence.split(":") if ":" in sequence else (sequence, "")
    return Path(folder), load_config(preset or None, dict(each.split("=") for each in settings))


def causal_poses(folder: Path, config: Config) -> tuple[list[Estimate], Journal]:
    journal = Journal(quiet=True)
    with open_recording([folder / "data.bag"], config, journal) as recording:
        sequencer = Sequencer(recording.config, journal)
        estimates = [each for _, item in recording.read() for each in sequencer.add(item)]
    return estimates + sequencer.finish(), journal


def score(folder: Path, config: Config) -> Score:
    estimates, journal = causal_poses(folder, config)
    truth = np.loadtxt(folder / "groundtruth.tum")
    estimates = [each for each in estimates if truth[0, 0] <= each.stamp_ns / 1e9 <= truth[-1, 0]]
    times = np.array([each.stamp_ns / 1e9 for each in estimates])
    poses = np.array([each.T_world_imu for each in estimates])
    path, attitudes = poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3])
    true_path = np.column_stack([np.interp(times, truth[:, 0], axis) for axis in truth.T[1:4]])
    true_attitudes = Slerp(truth[:, 0], Rotation.from_quat(truth[:, 4:]))(times)
    misfit = Rotation.align_vectors(true_path - true_path.mean(0), path - path.mean(0))[1]

    # The covariance is that of a path whose first pose is exact.
    onto = attitudes[0] * true_attitudes[0].inv()
    shifts = onto.apply(true_path - true_path[0]) - (path - path[0])
    errors = np.stack([shifts, (onto * true_attitudes * attitudes.inv()).as_rotvec()], axis=1)
    blocks = np.array([[e.pose_covariance[:3, :3], e.pose_covariance[3:, 3:]] for e in estimates])
    nees = np.einsum("nki,nkij,nkj->nk", errors, np.linalg.pinv(blocks), errors)
    lost_s = np.diff(times) @ [each.lost for each in estimates[1:]]
    return Score(misfit / len(times) ** 0.5, np.median(nees, axis=0), lost_s, len(journal.warnings))


def with_slam(folder: Path, config: Config) -> tuple[float, int]:
    """The final trajectory's ATE, and the number of loops."""
    with tempfile.TemporaryDirectory() as output:
        result = run(folder / "data.bag", output, config.updated({"slam.enabled": True}))
        return ate(result, folder / "groundtruth.tum", Config()), result.summary["loops"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sequences", nargs="+", metavar="FOLDER[:PRESET[:KEY=VALUE]]")
    parser.add_argument("--modes", nargs="+", default=["livo", "lio"])
    parser.add_argument("--slam", action="store_true", help="also run the first mode with SLAM")
    options = parser.parse_args()
    titles = [*(f"{mode}, mm" for mode in options.modes), "Position NEES", "Rotation NEES"]
    titles += ["Lost, s", "Warnings", *["SLAM, mm", "Loops"] * options.slam]
    print("| |", *(f"{title} |" for title in titles))
    for sequence in options.sequences:
        folder, config = parsed(sequence)
        modes = [config.mode] if ":mode=" in sequence else options.modes
        configs = [config.updated({"mode": mode}) for mode in modes]
        scores = [score(folder, each) for each in configs]
        cells = [f"{1e3 * each.ate:.1f}" for each in scores]
        cells += [""] * (len(options.modes) - len(modes))
        cells += [f"{value:.1f}" for value in (*scores[0].nees, scores[0].lost_s)]
        cells.append(str(scores[0].warnings))
        if options.slam:
            error, loops = with_slam(folder, configs[0])
            cells += [f"{1e3 * error:.1f}", str(loops)]
        print(f"| {Path(sequence).name} |", *(f"{cell} |" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
