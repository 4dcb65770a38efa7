"""A LiDAR's block of the state: its mounting and its clock."""

from dataclasses import dataclass

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.odometry.esikf import held_states
from mvlivo.odometry.esikf.state import GRAVITY, POSE, ROTATION, Belief, Block
from mvlivo.odometry.lio import tuning

ROTATION_ERROR, POSITION_ERROR, DELAY = slice(0, 3), slice(3, 6), 6
_SIZES = 3, 3, 1


@dataclass(frozen=True)
class LidarState(Block):
    R_imu_lidar: np.ndarray
    position: np.ndarray
    delay: float  # s; a point's true time less the time that the settings give it

    @property
    def T_imu_lidar(self) -> np.ndarray:
        return se3.pose(self.R_imu_lidar, self.position)

    def pose_jacobians(self, attitudes: np.ndarray, twists: np.ndarray) -> np.ndarray:
        """(M, 6, 7): the errors of the IMU's poses that would move the points as these states do.

        `twists` are the angular and linear velocities, in the world's axes.
        """
        jacobians = np.zeros((len(attitudes), 6, 7))
        jacobians[:, :3, :3] = jacobians[:, 3:, 3:6] = attitudes
        jacobians[:, 3:, :3] = attitudes @ so3.hat(self.position)
        jacobians[..., 6] = twists
        return jacobians


class Calibrator:
    """Holds a LiDAR's calibration as it is given, and corrects what the data contradict."""

    def __init__(self, lidar: str) -> None:
        self.corrected = np.zeros(7, bool)
        self.corrections = 0
        self._lidar = lidar
        self._first_velocity = np.zeros(3)  # until the velocity has really changed

    def hold(self, belief: Belief, rate: np.ndarray | None) -> Belief:
        """Give the IMU's `rate` of turn if this LiDAR starts the map.

        The map is then the world, so a wrong calibration has put the IMU and gravity wrong in it.
        """
        state = belief.state
        sensitivity = np.zeros((state.dimension, 7))
        if rate is not None:
            R, self._first_velocity = state.R_world_imu, state.velocity
            twist = np.concatenate([R @ rate, state.velocity])
            sensitivity[POSE] = -state.blocks[self._lidar].pose_jacobians(R[None], twist)[0]
            sensitivity[GRAVITY] = -so3.hat(state.gravity) @ sensitivity[ROTATION]
        sigmas = np.repeat(tuning.CALIBRATION_SIGMAS, _SIZES)
        return held_states.hold(belief, state.columns(self._lidar), sigmas, sensitivity)

    def refine(self, belief: Belief, seconds: float) -> Belief:
        columns = belief.state.columns(self._lidar)
        if belief.held is None or columns.start not in belief.held.columns:
            return belief
        belief = held_states.faded(
            belief, columns, np.repeat(tuning.CALIBRATION_WALKS, _SIZES) ** 2 * seconds
        )
        errors, sigmas = (values[columns] for values in held_states.likely_errors(belief))
        wrong = is_contradicted(errors, sigmas)
        # At a steady velocity, another clock would only shift the whole path along itself.
        speed, change = (
            np.linalg.norm(self._first_velocity - v) for v in (0, belief.state.velocity)
        )
        if change > speed / 2:
            self._first_velocity = np.zeros(3)
        elif speed * abs(errors[DELAY]) > tuning.LARGEST_IDLE_SHIFT_M:
            wrong[DELAY] = False
        self.corrected |= wrong
        wrong |= self.corrected & (np.abs(errors) > tuning.REFINEMENT_SIGMAS * sigmas)
        if not wrong.any():
            return belief
        self.corrections += 1
        return held_states.corrected(belief, columns, errors * (wrong | self.corrected))


def is_contradicted(errors: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """For each of the seven values, whether the motion has shown it, and shown it to be wrong."""
    shown = sigmas < tuning.SHOWN_SHARE * np.repeat(tuning.CALIBRATION_SIGMAS, _SIZES)
    least = np.repeat(tuning.LEAST_CORRECTIONS, _SIZES)
    return shown & (np.abs(errors) > np.maximum(least, tuning.CORRECTION_SIGMAS * sigmas))
