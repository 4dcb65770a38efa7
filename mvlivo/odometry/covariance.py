"""The covariance that is reported with a pose: the filter's, the drift's and the calibration's."""

import math

import numpy as np

from mvlivo.geometry import so3
from mvlivo.odometry import tuning
from mvlivo.odometry.calibration import Calibrator
from mvlivo.odometry.esikf.degeneracy import Degeneracy
from mvlivo.odometry.esikf.state import POSE, POSITION, ROTATION, Belief
from mvlivo.odometry.lio.registration import Registration

_IDENTITY, _ONES = np.eye(6), np.ones(3)


class PoseCovariance:
    """Of rotation and position, against the first pose.

    The filter takes the map for true, so its own covariance holds only against the map nearby. The
    drift is the error that the map inherits from the poses that built it.
    """

    def __init__(self) -> None:
        self.slip = 0.0  # the variance by which the pose may have slipped along weak directions
        self._walk = np.zeros((6, 6))
        self._visual_travel = np.zeros(6)  # along directions that no LiDAR constrained
        self._first_pose_by_calibration = np.zeros((6, 0))
        self._calibration, self._correction = np.zeros((0, 0)), np.zeros(0)

    @property
    def drift(self) -> np.ndarray:
        scale_error = tuning.VISUAL_SCALE_ERROR * self._visual_travel
        return self._walk + scale_error[:, None] * scale_error

    def total(self, belief: Belief) -> np.ndarray:
        total = belief.covariance[POSE, POSE] + self.drift
        if belief.consider is None:
            return total
        # The world frame is that of the first scan, so the first pose has an error too.
        first = _lever(belief.state.position) @ self._first_pose_by_calibration
        since_first = belief.consider.sensitivity[POSE, : first.shape[1]] - first
        # The first pose went out before the calibration was corrected.
        step = first @ self._correction
        return total + since_first @ self._calibration @ since_first.T + step[:, None] * step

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
        self._walk = self._walk + covariance

    def add_step(
        self,
        before: Belief,
        after: Belief,
        degeneracy: Degeneracy,
        scans: list[Registration],
        distortion: float,
    ) -> None:
        travel = after.state.position - before.state.position
        turn = so3.log(after.state.R_world_imu @ before.state.R_world_imu.T)
        inherited = _renewed_share(travel, turn, scans) * distortion * after.covariance[POSE, POSE]
        if degeneracy.size:
            seen = degeneracy.projector()
            inherited = seen @ inherited @ seen.T
            self._visual_travel[POSITION] += travel - seen[POSITION, POSITION] @ travel
        was, now = (belief.covariance[POSITION, POSITION] for belief in (before, after))
        # In motion, the few planes that hold a weak direction are new, and tell only each step.
        for each in scans if math.hypot(*after.state.velocity) > tuning.REST_SPEED else ():
            inherited[POSITION, POSITION] += each.weakly_gained
            self.slip += distortion * min(each.weakly_gained.trace(), now.trace())
        # A pose that was lost may have settled in a map of its own, and not in the old one.
        if (spread := was.trace()) > tuning.LOST_SIGMA_M**2 and spread > now.trace():
            variances, axes = np.linalg.eigh(was - now)
            inherited[POSITION, POSITION] += axes * np.maximum(variances, 0) @ axes.T
        self._walk = carried(self._walk, travel) + inherited


def carried(covariance: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """Along a path, an error of rotation becomes one of position."""
    lever = _lever(travel)
    return lever @ covariance @ lever.T


def _lever(travel: np.ndarray) -> np.ndarray:
    lever, (x, y, z) = _IDENTITY.copy(), travel.tolist()
    lever[POSITION, ROTATION] = (0, z, -y), (-z, 0, x), (y, -x, 0)
    return lever


def _renewed_share(travel: np.ndarray, turn: np.ndarray, scans: list[Registration]) -> float:
    """The map takes on the pose's error as fast as the view is renewed."""
    if not scans:
        return 0.0
    points = np.concatenate([each.scan.dense.points[::50] for each in scans])
    reach = tuning.DRIFT_RANGES * np.sqrt((points * points) @ _ONES).sum() / len(points)
    return min(math.hypot(*travel) / reach + math.hypot(*turn) / tuning.DRIFT_ANGLE, 1.0)
