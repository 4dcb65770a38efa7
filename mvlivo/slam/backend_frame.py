"""The little that the back end needs of each step, made while the odometry still has it."""

from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import ImuConfig
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.state import BIASES, GRAVITY, POSE, State
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.lio.deskew import Sweep, world_points
from mvlivo.slam.ba.imu_factor import Motion, preintegrate
from mvlivo.slam.ba.visual_factor import Observations, observe
from mvlivo.slam.loops.appearance import Picture, take_picture

_MOST_POINTS = 6000
_GOLDEN = np.uint32(0x9E3779B9)  # its multiples spread evenly over the 32-bit numbers
_SHARED = slice(BIASES.start, GRAVITY.stop)


class BackendFrame(NamedTuple):
    number: int
    segment: int
    stamp_ns: int
    state: State
    covariance: np.ndarray  # of the biases and gravity
    sweep: Sweep
    blind: np.ndarray  # 6x6, in the IMU's axes: projects onto motions that the LiDAR cannot see
    motion: Motion | None  # since the sample before, if that is of the same segment
    observations: Observations | None
    picture: Picture | None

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

    def sample(self, step: OdometryFrame) -> BackendFrame:
        belief, state, shot, motion = step.belief, step.belief.state, step.shot, None
        blind = np.zeros((6, 6))  # a segment's first scan had no map to be blind to
        if self._last[0] == step.segment:
            axes = np.kron(np.eye(2), state.R_world_imu)
            blind = axes.T @ (np.eye(6) - step.degeneracy.projector()[POSE, POSE]) @ axes
            motion = preintegrate(self._imu, self._last[1], belief, self._noise)
        self._last = step.segment, belief.stamp_ns
        # Evenly, and not by a stride, which could keep hitting the same few beams.
        count = len(step.dense.points)
        kept = np.arange(count, dtype=np.uint32) * _GOLDEN < 2**32 * _MOST_POINTS / max(count, 1)
        observations = picture = None
        if shot is not None:
            observations = observe(shot, state)
            picture = take_picture(
                shot.frame.pyramid[0], shot.lens, state.K, observations.T_imu_camera
            )
        return BackendFrame(
            step.number,
            step.segment,
            belief.stamp_ns,
            state,
            belief.covariance[_SHARED, _SHARED].copy(),
            step.dense._replace(
                points=step.dense.points.compress(kept, 0), times=step.dense.times[kept]
            ),
            blind,
            motion,
            observations,
            picture,
        )
