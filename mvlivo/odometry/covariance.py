"""The covariance that is reported with a pose: the filter's, the drift's and the calibration's."""

import math

import numpy as np

from mvlivo.geometry import so3
from mvlivo.geometry.matrices import add_propagated, product, times
from mvlivo.geometry.vectors import dot, row
from mvlivo.jit import inlined, kernel
from mvlivo.odometry import tuning
from mvlivo.odometry.calibration import Calibrator
from mvlivo.odometry.esikf.degeneracy import Degeneracy
from mvlivo.odometry.esikf.state import POSE, POSITION, Belief, summed_variance
from mvlivo.odometry.lio.registration import Registration

_RANGE_STRIDE = 50


class PoseCovariance:
    """Of rotation and position, against the first pose.

    The filter takes the map for true, so its own covariance holds only against the map nearby. The
    drift is the error that the map inherits from the poses that built it.
    """

    def __init__(self) -> None:
        self.slip = 0.0  # the variance by which the pose may have slipped along weak directions
        self.drift = self._walk = np.zeros((6, 6))
        self._visual_travel = np.zeros(6)  # along directions that no LiDAR constrained
        self._first_pose_by_calibration = np.zeros((6, 0))
        self._calibration, self._correction = np.zeros((0, 0)), np.zeros(0)

    def total(self, belief: Belief) -> np.ndarray:
        total = belief.covariance[POSE, POSE] + self.drift
        if belief.consider is not None:
            calibration = self._first_pose_by_calibration, self._calibration, self._correction
            _add_calibration(total, belief.consider.sensitivity, belief.state.position, calibration)
        return total

    def follow_calibration(self, belief: Belief, calibrator: Calibrator) -> None:
        """Call it when consider states are added, and after each review."""
        if belief.consider is not None:
            known = self._first_pose_by_calibration
            new = belief.consider.sensitivity[POSE, known.shape[1] :]
            self._first_pose_by_calibration = np.hstack([known, new])
            self._calibration, self._correction = (
                calibrator.error_covariance(),
                calibrator.correction,
            )

    def first_pose_change(self, correction: np.ndarray) -> np.ndarray:
        return self._first_pose_by_calibration @ correction

    def inherit(self, covariance: np.ndarray) -> None:
        """An error that the map takes on at once, and that no later scan can reveal."""
        self.drift, self._walk = self.drift + covariance, self._walk + covariance

    def add_step(
        self,
        before: Belief,
        after: Belief,
        degeneracy: Degeneracy,
        scans: list[Registration],
        distortion: float,
    ) -> None:
        travel = after.state.position - before.state.position
        turn = so3.angle_between(after.state.R_world_imu, before.state.R_world_imu)
        inherited = _renewed_share(travel, turn, scans) * distortion * after.covariance[POSE, POSE]
        if degeneracy.size:
            seen = degeneracy.projector()
            inherited = seen @ inherited @ seen.T
            self._visual_travel[POSITION] += travel - seen[POSITION, POSITION] @ travel
        was, now = (
            summed_variance(before.covariance, POSITION),
            summed_variance(after.covariance, POSITION),
        )
        # In motion, the few planes that hold a weak direction are new, and tell only each step.
        for each in scans:
            if each.weak.size and math.hypot(*after.state.velocity) > tuning.REST_SPEED:
                inherited[POSITION, POSITION] += each.weakly_gained
                self.slip += distortion * min(each.weakly_gained.trace(), now)
        # A pose that was lost may have settled in a map of its own, and not in the old one.
        if was > tuning.LOST_SIGMA_M**2 and was > now:
            gained = before.covariance[POSITION, POSITION] - after.covariance[POSITION, POSITION]
            variances, axes = np.linalg.eigh(gained)
            inherited[POSITION, POSITION] += axes * np.maximum(variances, 0) @ axes.T
        self.drift = self._walk = carried(self._walk, travel) + inherited
        if any(self._visual_travel.tolist()):
            scale_error = tuning.VISUAL_SCALE_ERROR * self._visual_travel
            self.drift = self._walk + scale_error[:, None] * scale_error


@kernel
def carried(covariance: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """Along a path, an error of rotation becomes one of position."""
    total = np.zeros((6, 6))
    add_propagated(total, _lever(travel), covariance)
    return total


@kernel
def _add_calibration(
    total: np.ndarray,
    sensitivity: np.ndarray,
    position: np.ndarray,
    calibration: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """The world frame is that of the first scan, so the first pose has an error too."""
    first_pose_jacobian, covariance, correction = calibration
    jacobian = product(_lever(position), first_pose_jacobian)
    step = times(jacobian, correction)  # the first pose went out before that correction
    for i in range(6):
        for j in range(len(correction)):
            jacobian[i, j] -= sensitivity[i, j]
        for j in range(6):
            total[i, j] += step[i] * step[j]
    add_propagated(total, jacobian, covariance)


@inlined
def _lever(travel: np.ndarray) -> np.ndarray:
    lever = np.zeros((6, 6))
    for a in range(3):
        lever[a, a] = lever[3 + a, 3 + a] = 1.0
        lever[3 + a, (a + 1) % 3] = travel[(a + 2) % 3]
        lever[3 + a, (a + 2) % 3] = -travel[(a + 1) % 3]
    return lever


def _renewed_share(travel: np.ndarray, turn: float, scans: list[Registration]) -> float:
    """The map takes on the pose's error as fast as the view is renewed."""
    if not scans:
        return 0.0
    ranges, counts = zip(*[_summed_ranges(each.scan.dense.points) for each in scans], strict=True)
    reach = tuning.DRIFT_RANGES * sum(ranges) / sum(counts)
    return min(math.hypot(*travel.tolist()) / reach + turn / tuning.DRIFT_ANGLE, 1.0)


@kernel
def _summed_ranges(points: np.ndarray) -> tuple[float, int]:
    total, count = 0.0, 0
    for i in range(0, len(points), _RANGE_STRIDE):
        total, count = total + math.sqrt(dot(row(points, i), row(points, i))), count + 1
    return total, count
