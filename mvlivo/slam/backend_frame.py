"""The little that the back end needs of each scan, taken while the odometry still has it."""

from collections import deque
from typing import NamedTuple

import numpy as np

from mvlivo.config.sections import ImuConfig
from mvlivo.measurements import GnssFix
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.state import BIASES, GRAVITY, State
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.lio.deskew import Sweep, world_points
from mvlivo.slam import tuning
from mvlivo.slam.ba.imu_factor import Preintegration, preintegrate
from mvlivo.slam.ba.visual_factor import Observations, observe
from mvlivo.slam.loops.appearance import Thumbnail, make_thumbnail

_GOLDEN = np.uint32(0x9E3779B9)  # its multiples spread evenly over the 32-bit numbers
_SHARED = slice(BIASES.start, GRAVITY.stop)


class BackendFrame(NamedTuple):
    number: int
    segment: int
    stamp_ns: int
    state: State
    covariance: np.ndarray  # of the biases and gravity
    sweep: Sweep
    degenerate: np.ndarray  # 6x6, in the IMU's axes: projects onto motions the LiDAR cannot see
    motion: Preintegration | None  # since the frame before, if the IMU leads here from that
    observations: Observations | None
    thumbnail: Thumbnail | None
    drift: np.ndarray  # the odometry's covariance of rotation and position
    fixes: list[GnssFix]  # that have come since the frame before

    def points(self, T_world_imu: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """In a world where the IMU has this pose and velocity."""
        R_odom_world = self.state.R_world_imu @ T_world_imu[:3, :3].T
        sweep = self.sweep._replace(velocity=self.sweep.velocity @ R_odom_world)
        R_world_imu, position = T_world_imu[:3, :3], T_world_imu[:3, 3]
        return world_points(sweep, State(R_world_imu, position, velocity))


class BackendFrameBuilder:
    def __init__(self, imu: ImuBuffer, noise: ImuConfig) -> None:
        self._imu, self._noise = imu, noise
        self._last = -1, 0  # segment and stamp
        self.fixes: deque[GnssFix] = deque(maxlen=100)  # for the next frame

    def build(self, odometry: OdometryFrame) -> BackendFrame:
        belief, state, image, motion = odometry.belief, odometry.belief.state, odometry.image, None
        degenerate = np.zeros((6, 6))  # a segment's first scan has no map to constrain it
        if self._last[0] == odometry.segment:
            basis = (odometry.degeneracy.basis().reshape(-1, 3) @ state.R_world_imu).reshape(-1, 6)
            degenerate = basis.T @ basis
            if odometry.follows_imu:
                motion = preintegrate(self._imu, self._last[1], belief, self._noise)
        self._last = odometry.segment, belief.stamp_ns
        # Evenly, and not by a stride, which could keep hitting the same few beams.
        dense = odometry.dense
        count = len(dense.points)
        share = tuning.SCAN_POINTS / max(count, 1)
        kept = np.flatnonzero(np.arange(count, dtype=np.uint32) * _GOLDEN < 2**32 * share)
        observations = thumbnail = None
        if image is not None:
            observations = observe(image, state)
            thumbnail = make_thumbnail(
                image.frame.pyramid[0], image.lens, image.K, observations.T_imu_camera
            )
        return BackendFrame(
            odometry.number,
            odometry.segment,
            belief.stamp_ns,
            state,
            belief.covariance[_SHARED, _SHARED].copy(),
            dense._replace(points=dense.points.take(kept, 0), times=dense.times[kept]),
            degenerate,
            motion,
            observations,
            thumbnail,
            odometry.drift,
            [self.fixes.popleft() for _ in range(len(self.fixes))],
        )
