"""What real intensities are worth: KITTI drives, with only the road's returns after the start.

    python benchmarks/road.py kitti_0001 kitti_0009

Each folder holds data.bag and groundtruth.tum. The drift is that along the way, in mode lio.
"""

import argparse
from pathlib import Path

import numpy as np

from mvlivo import Estimate, load_config
from mvlivo.inputs.opening import open_recording
from mvlivo.journal import Journal
from mvlivo.measurements import Scan
from mvlivo.odometry.sequencer import Sequencer

WHOLE_S = 1.5  # the first scans are whole, and give the speed
HALF_WIDTH_M, REACH_M, FLATNESS_M, LIDAR_HEIGHT_M = 4.0, 25.0, 0.05, 1.73


def road_of(scan: Scan) -> Scan:
    """The returns on one plane under the car, so that no kerb and no wheel is left."""
    x, y, z = scan.points.T
    is_near, plane = (abs(y) < HALF_WIDTH_M) & (abs(x) < REACH_M), np.array([0, 0, -LIDAR_HEIGHT_M])
    basis = np.column_stack([x, y, np.ones(len(x))])
    for tolerance in (6 * FLATNESS_M, 2 * FLATNESS_M, FLATNESS_M):
        is_road = is_near & (abs(basis @ plane - z) < tolerance)
        plane = np.linalg.lstsq(basis[is_road], z[is_road], rcond=None)[0]
    return scan.taken(np.flatnonzero(is_road))


def run(folder: Path, uses_intensity: bool) -> list[Estimate]:
    config = load_config(None, {"mode": "lio", "lidar.use_intensity": uses_intensity})
    with open_recording([folder / "data.bag"], config, journal := Journal(quiet=True)) as recording:
        sequencer, estimates = Sequencer(recording.config, journal), []
        for seconds, item in recording.read():
            is_cut = isinstance(item, Scan) and seconds > WHOLE_S
            estimates += sequencer.add(road_of(item) if is_cut else item)
    return estimates + sequencer.finish()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    print("| | Intensity | Way, m | Drift along it, m | Lost, s |")
    for folder in parser.parse_args().folders:
        truth = np.loadtxt(folder / "groundtruth.tum")
        for uses_intensity in (True, False):
            estimates = [e for e in run(folder, uses_intensity) if e.stamp_ns / 1e9 < truth[-1, 0]]
            first, last = estimates[round(10 * WHOLE_S)], estimates[-1]
            times = first.stamp_ns / 1e9, last.stamp_ns / 1e9
            way = np.linalg.norm([np.diff(np.interp(times, truth[:, 0], a)) for a in truth.T[1:4]])
            drift = np.linalg.norm((last.T_world_imu - first.T_world_imu)[:3, 3]) - way
            lost_s = sum(each.lost for each in estimates) / 10
            print(f"| {folder.name} | {uses_intensity} | {way:.0f} | {drift:+.2f} | {lost_s} |")


if __name__ == "__main__":
    main()
