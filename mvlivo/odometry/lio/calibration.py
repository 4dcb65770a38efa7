"""A LiDAR's block of the state: its mounting, its clock, and the elevation of its beams."""

from dataclasses import dataclass, replace

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.odometry.esikf import held_states
from mvlivo.odometry.esikf.state import GRAVITY, GYRO_BIAS, POSE, POSITION, ROTATION, Belief, Block
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.plane_map import PlaneMap

MOUNT_ROTATION, MOUNT_POSITION, DELAY, ELEVATION = slice(0, 3), slice(3, 6), 6, 7
_SIZES = 3, 3, 1, 1


@dataclass(frozen=True)
class LidarState(Block):
    R_imu_lidar: np.ndarray
    position: np.ndarray
    delay: float = 0.0  # s; a point's true time less the time that the settings give it
    elevation: float = 0.0  # rad; every beam's true elevation less the one that it reports

    @property
    def T_imu_lidar(self) -> np.ndarray:
        return se3.pose(self.R_imu_lidar, self.position)

    def pose_jacobians(self, attitudes: np.ndarray, twists: np.ndarray) -> np.ndarray:
        """(M, 6, 8): the errors of the IMU's poses that would move the points as these states do.

        `twists` are the angular and linear velocities, in the world's axes.
        """
        jacobians = np.zeros((len(attitudes), 6, sum(_SIZES)))
        jacobians[:, ROTATION, MOUNT_ROTATION] = jacobians[:, POSITION, MOUNT_POSITION] = attitudes
        jacobians[:, POSITION, MOUNT_ROTATION] = attitudes @ so3.hat(self.position)
        jacobians[..., DELAY] = twists
        return jacobians


class Calibrator:
    """Holds a LiDAR's calibration as it is given, and corrects what the data contradict."""

    def __init__(self, lidar: str, plane_map: PlaneMap) -> None:
        self._lidar, self._map = lidar, plane_map
        self._corrected = np.zeros(sum(_SIZES), bool)
        self._first_pose_by_values = np.zeros((6, sum(_SIZES)))
        self._first_velocity = np.zeros(3)  # until the velocity has really changed
        self._unreviewed_s = 0.0
        self._distorted_s = 0.0  # for which the beams have asked for more elevation than they get

    @property
    def has_corrected(self) -> bool:
        return bool(self._corrected.any())

    def hold(self, belief: Belief, rate: np.ndarray | None, has_imu: bool) -> Belief:
        """Give the IMU's `rate` of turn if this LiDAR starts the map.

        The map is then the world, so a wrong calibration has put the IMU and gravity wrong in it.
        """
        state = belief.state
        sensitivity = np.zeros((state.dimension, sum(_SIZES)))
        sigmas = np.repeat(tuning.CALIBRATION_SIGMAS, _SIZES)
        if rate is not None and has_imu:
            R, self._first_velocity = state.R_world_imu, state.velocity
            twist = np.concatenate([R @ rate, state.velocity])
            sensitivity[POSE] = -state.blocks[self._lidar].pose_jacobians(R[None], twist)[0]
            sensitivity[GRAVITY] = -so3.hat(state.gravity) @ sensitivity[ROTATION]
            self._first_pose_by_values = sensitivity[POSE]
        if not has_imu:  # nothing is there to be mounted on, or to be late against
            sigmas[:ELEVATION] = 1e-9
        return held_states.hold(belief, state.columns(self._lidar), sigmas, sensitivity)

    def refine(self, belief: Belief, seconds: float) -> Belief:
        columns = belief.state.columns(self._lidar)
        if belief.held is None or columns.start not in belief.held.columns:
            return belief
        self._unreviewed_s += seconds
        if self._unreviewed_s < tuning.REVIEW_S and not self.has_corrected:
            return belief
        seconds, self._unreviewed_s = self._unreviewed_s, 0.0
        walks = np.repeat(tuning.CALIBRATION_WALKS, _SIZES)
        walks[:ELEVATION] *= belief.state.gravity.any()
        belief = held_states.faded(belief, columns, walks**2 * seconds)
        errors, sigmas = (values[columns] for values in held_states.likely_errors(belief))
        wrong = is_contradicted(errors, sigmas)
        # At a steady velocity, another clock would only shift the whole path along itself.
        speed, change = (
            np.linalg.norm(self._first_velocity - v) for v in (0, belief.state.velocity)
        )
        if change > speed / 2:
            self._first_velocity = np.zeros(3)
        shift = np.linalg.norm(self._first_velocity) * abs(errors[DELAY])
        wrong[DELAY] &= shift < tuning.LARGEST_MAP_SHIFT_M
        self._corrected |= wrong
        if self._corrected[:ELEVATION].any():  # one wrong value makes the others suspect
            shown = sigmas < tuning.SUSPECT_SHOWN_SHARE * np.repeat(
                tuning.CALIBRATION_SIGMAS, _SIZES
            )
            self._corrected[:DELAY] |= shown[:DELAY]
        elevation, most = belief.state.blocks[self._lidar].elevation, tuning.LARGEST_ELEVATION
        self._distorted_s = max(
            self._distorted_s + seconds * (1 if abs(elevation) > 0.99 * most else -1), 0
        )
        if self._distorted_s and np.abs(errors[MOUNT_ROTATION]).max() < tuning.FEIGNED_ROTATION:
            self._corrected[:DELAY] = wrong[:DELAY] = False
        is_stale = np.abs(errors) > np.maximum(
            tuning.REFINEMENT_SIGMAS * sigmas, tuning.REFINEMENT_SHARE * _least_corrections()
        )
        errors = errors * self._corrected
        errors[ELEVATION] = min(max(errors[ELEVATION], -most - elevation), most - elevation)
        if not (wrong | self._corrected & is_stale)[:ELEVATION].any():
            errors[:ELEVATION] = 0
        # The map bends to hide most of the beams' error, so their elevation follows every hint.
        return self._correct(belief, columns, errors) if errors.any() else belief

    def first_pose_covariance(self, belief: Belief, change: np.ndarray) -> np.ndarray:
        """A wrong mounting had put the first pose wrong in the map, and wrong beams bent it."""
        bent = np.diag([1, 1, 0, 0, 0, 0]) * (tuning.BENDING_A_BEAM_ERROR * change[ELEVATION]) ** 2
        if not self._corrected[:ELEVATION].any():
            return bent
        sigmas = held_states.likely_errors(belief)[1][belief.state.columns(self._lidar)]
        errors = np.outer(change, change) + np.diag(sigmas**2 + _least_corrections() ** 2 / 4)
        return bent + self._first_pose_by_values @ errors @ self._first_pose_by_values.T

    def _correct(self, belief: Belief, columns: slice, errors: np.ndarray) -> Belief:
        belief = held_states.corrected(belief, columns, errors)
        is_bent = abs(errors[ELEVATION]) > _least_corrections()[ELEVATION]
        if is_bent:  # the gyro's bias has taken on the map's bending
            bias_noise = belief.state.gravity.any() * tuning.BENT_MAP_RATE_SIGMA**2 * np.eye(3)
            belief = belief.with_noise(GYRO_BIAS, bias_noise)
            self._map.part_merged()  # a shift cannot take the bend out of a large plane
        elif not errors[:ELEVATION].any():
            return belief
        # The map gives way, so that the path goes on without a step and still starts at zero.
        origin = self._first_pose_by_values[POSITION] @ errors
        origin *= np.linalg.norm(origin) < 2 * tuning.LARGEST_MAP_SHIFT_M
        self._map.shift(-origin, errors[ELEVATION])
        return replace(belief, state=replace(belief.state, position=belief.state.position - origin))


def is_contradicted(errors: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """For each value, whether the motion has shown it, and shown it to be wrong."""
    shown = sigmas < tuning.SHOWN_SHARE * np.repeat(tuning.CALIBRATION_SIGMAS, _SIZES)
    least = np.maximum(_least_corrections(), tuning.CORRECTION_SIGMAS * sigmas)
    return shown & (np.abs(errors) > least)


def is_notable(change: np.ndarray) -> bool:
    """Whether a correction moves the IMU's pose against the map by more than its noise."""
    return bool((np.abs(change) > _least_corrections())[:ELEVATION].any())


def far_from_given(change: np.ndarray) -> list[str]:
    """In words, the parts of a change of the calibration that a user should know of."""
    sizes = [
        np.linalg.norm(change[part]) for part in (MOUNT_ROTATION, MOUNT_POSITION, DELAY, ELEVATION)
    ]
    texts = (
        f"its rotation by {np.degrees(sizes[0]):.1f} deg",
        f"its position by {100 * sizes[1]:.0f} cm",
        f"its time offset by {1e3 * change[DELAY]:+.0f} ms",
        f"its beams' elevation by {np.degrees(change[ELEVATION]):+.2f} deg",
    )
    return np.compress(np.greater(sizes, tuning.FAR_FROM_GIVEN), texts).tolist()


def _least_corrections() -> np.ndarray:
    return np.repeat(tuning.LEAST_CORRECTIONS, _SIZES)
