"""A simulated walk as a dataset of evalio."""

from enum import auto

import numpy as np
from evalio import types
from evalio.datasets import Dataset, RawDataIter

from mvlivo.measurements import ImuSample, Scan
from mvlivo.sim.simulation import EPOCH_NS, Rig, Simulation

SECONDS, RIG = 4, Rig(camera_rate=0.01)


def pose(T):
    return types.SE3.from_mat(np.asfortranarray(T))


def lidar_measurement(scan):
    points = [
        types.Point(x=x, y=y, z=z, t=types.Duration.from_sec(t))
        for (x, y, z), t in zip(scan.points.tolist(), scan.times.tolist(), strict=True)
    ]
    return types.LidarMeasurement(types.Stamp.from_nsec(scan.stamp_ns), points)


class Simulated(Dataset):
    walk = auto()

    def data_iter(self):
        items = [item for _, item in Simulation(1, RIG).measurements(SECONDS + 0.02)]
        scans = [item for item in items if isinstance(item, Scan)]
        samples = (
            types.ImuMeasurement(types.Stamp.from_nsec(item.stamp_ns), item.gyro, item.accel)
            for item in items
            if isinstance(item, ImuSample)
        )
        return RawDataIter(map(lidar_measurement, scans), samples, len(scans))

    def ground_truth_raw(self):
        stamps_ns = EPOCH_NS + np.arange(200 * SECONDS) * 5 * 10**6
        return types.Trajectory(
            stamps=list(map(types.Stamp.from_nsec, stamps_ns.tolist())),
            poses=list(map(pose, Simulation(1, RIG).true_poses(stamps_ns))),
        )

    def imu_T_lidar(self):
        return pose(RIG.settings()["lidar.T_imu_lidar"])

    def imu_T_gt(self):
        return types.SE3.identity()

    def imu_params(self):
        return types.ImuParams()

    def lidar_params(self):
        return types.LidarParams(
            num_rows=RIG.rings, num_columns=RIG.columns, min_range=0.5, max_range=100.0
        )

    def files(self):
        return []
