"""The causal poses' ATE with and without the camera, and how honest their covariance is.

    python benchmarks/accuracy.py hall:m2dgr tunnel aloft:ntu_viral:lidar2.topic=

Each argument is a folder with data.bag and groundtruth.tum, then perhaps a preset and settings.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

from mvlivo.process import tune_process

tune_process()

import numpy as np  # noqa: E402
from scipy.spatial.transform import Rotation, Slerp  # noqa: E402

from mvlivo import Estimate, load_config  # noqa: E402
from mvlivo.inputs.opening import open_recording  # noqa: E402
from mvlivo.journal import Journal  # noqa: E402
from mvlivo.odometry.sequencer import Sequencer  # noqa: E402


class Score(NamedTuple):
    ate: float  # m
    nees: np.ndarray  # the medians for position and rotation; an exact covariance has 2.4
    lost_s: float
    warnings: int


def run(sequence: str, mode: str) -> tuple[list[Estimate], Journal]:
    folder, preset, *settings = sequence.split(":") if ":" in sequence else (sequence, "")
    overrides = {key: value for key, _, value in (each.partition("=") for each in settings)}
    config, journal = load_config(preset or None, overrides | {"mode": mode}), Journal(quiet=True)
    with open_recording([Path(folder, "data.bag")], config, journal) as recording:
        sequencer = Sequencer(recording.config, journal)
        estimates = [each for _, item in recording.read() for each in sequencer.add(item)]
    return estimates + sequencer.finish(), journal


def score(sequence: str, mode: str) -> Score:
    estimates, journal = run(sequence, mode)
    truth = np.loadtxt(Path(sequence.partition(":")[0], "groundtruth.tum"))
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


def parser(description: str | None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    made.add_argument("sequences", nargs="+", metavar="FOLDER[:PRESET[:KEY=VALUE]]")
    return made


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--modes", nargs="+", default=["livo", "lio"])
    options = arguments.parse_args()
    print("| |", *(f"{mode}, mm |" for mode in options.modes), "NEES | Lost, s | Warnings |")
    for sequence in options.sequences:
        scores = [score(sequence, mode) for mode in options.modes]
        _, (position, rotation), lost_s, warnings = scores[0]
        ates = (f"{1e3 * each.ate:.1f} |" for each in scores)
        rest = f"{position:.1f}; {rotation:.1f} | {lost_s:.1f} | {warnings} |"
        print(f"| {Path(sequence).name} |", *ates, rest, flush=True)


if __name__ == "__main__":
    main()
