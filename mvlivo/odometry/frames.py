"""What the odometry hands on about each pose, for mapping, cleaning and reporting."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mvlivo.geometry import se3
from mvlivo.odometry.esikf.degeneracy import Degeneracy
from mvlivo.odometry.esikf.state import Belief
from mvlivo.odometry.lio.deskew import Sweep
from mvlivo.odometry.lio.registration import Registration
from mvlivo.odometry.vio.updater import CameraFrame


class OdometryFrame(NamedTuple):
    """A pose with scans that fitted the map, once its images are used too. It never changes."""

    number: int  # counts the frames before it; map points carry it
    segment: int  # counts the restarts before it
    belief: Belief
    sweeps: list[Sweep]  # of all LiDARs, since the pose before
    degeneracy: Degeneracy  # what none of them constrains
    matched_share: float
    misfit: float  # the scans' NIS for each degree of freedom, under their nominal noise
    images: Mapping[str, CameraFrame]  # by camera; only those that were decoded
    follows_imu: bool  # from the frame before, with no cabin or new calibration between
    drift: np.ndarray = np.zeros((6, 6))  # the covariance of rotation and position since the start
    intensities: np.ndarray = np.zeros(0, np.float32)  # of the `dense` points

    @property
    def image(self) -> CameraFrame | None:
        """The one with the most tracks."""
        return max(self.images.values(), key=lambda each: len(each.tracks), default=None)

    @property
    def dense(self) -> Sweep:
        """All the sweeps' points."""
        if len(self.sweeps) == 1:
            return self.sweeps[0]
        points, times, _, _ = map(np.concatenate, zip(*self.sweeps, strict=True))
        return self.sweeps[-1]._replace(points=points, times=times)


def sweeps_at(scans: list[Registration], pose: Belief) -> list[Sweep]:
    """The scans' dense points, in the IMU's frame at a later pose."""

    def moved(each: Registration) -> Sweep:
        T = se3.inverse(pose.state.T_world_imu) @ each.belief.state.T_world_imu
        return each.scan.dense.moved(T)._replace(velocity=pose.state.velocity)

    return [
        each.scan.dense if each.belief.stamp_ns == pose.stamp_ns else moved(each) for each in scans
    ]


def returns_table(scans: list[Registration], T_other_world: np.ndarray) -> np.ndarray:
    """Rows of x, y, z and intensity."""
    tables = [np.empty((len(each.scan.intensities), 4), np.float32) for each in scans]
    for table, each in zip(tables, scans, strict=True):
        T = T_other_world @ each.belief.state.T_world_imu
        table[:, :3], table[:, 3] = se3.apply(T, each.scan.dense.points), each.scan.intensities
    return np.concatenate([np.zeros((0, 4), np.float32), *tables])
