"""The part of the pose's covariance that the filter does not hold."""

import math

import numpy as np

from mvlivo.geometry import so3
from mvlivo.odometry import tuning
from mvlivo.odometry.esikf.state import POSE, POSITION, ROTATION, Belief
from mvlivo.odometry.lio.degeneracy import Degeneracy
from mvlivo.odometry.lio.registration import Registration


class Drift:
    """The error that the map inherits from the poses that built it.

    The filter takes the map for true, so its own covariance holds only against the map nearby.
    """

    def __init__(self, covariance: np.ndarray | None = None) -> None:
        self._walk = np.zeros((6, 6)) if covariance is None else covariance
        self._visual_travel = np.zeros(6)  # along directions that no LiDAR constrained

    @property
    def total(self) -> np.ndarray:
        """The covariance of rotation and position."""
        scale_error = tuning.VISUAL_SCALE_ERROR * self._visual_travel
        return self._walk + np.outer(scale_error, scale_error)

    def add(
        self, before: Belief, after: Belief, degeneracy: Degeneracy, scans: list[Registration]
    ) -> None:
        travel = after.state.position - before.state.position
        turn = so3.log(after.state.R_world_imu @ before.state.R_world_imu.T)
        seen = degeneracy.projector()
        inherited = (
            _inherited_share(travel, turn, scans) * seen @ after.covariance[POSE, POSE] @ seen
        )
        # A pose that was lost may have settled in a map of its own, and not in the old one.
        was, now = (belief.covariance[POSITION, POSITION] for belief in (before, after))
        if was.trace() > max(now.trace(), tuning.LOST_SIGMA_M**2):
            variances, axes = np.linalg.eigh(was - now)
            inherited[POSITION, POSITION] += axes * np.maximum(variances, 0) @ axes.T
        self._walk = carried(self._walk, travel) + inherited
        self._visual_travel[POSITION] += travel - seen[POSITION, POSITION] @ travel


def _inherited_share(travel: np.ndarray, turn: np.ndarray, scans: list[Registration]) -> float:
    """The map takes on the pose's error as fast as the view is renewed."""
    if not scans:
        return 0.0
    points = np.concatenate([each.scan.dense.points[::50] for each in scans])
    reach = tuning.DRIFT_RANGES * np.sqrt((points * points).sum(1)).sum() / len(points)
    share = min(math.hypot(*travel) / reach + math.hypot(*turn) / tuning.DRIFT_ANGLE, 1.0)
    # Large innovations show errors that the model lacks, as a real LiDAR's distortions are.
    innovation = min(each.innovation for each in scans)
    return float(share * max(innovation / tuning.DRIFT_INNOVATION, 1.0))


def carried(covariance: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """Along a path, an error of rotation becomes one of position."""
    lever = np.eye(6)
    lever[POSITION, ROTATION] = -so3.hat(travel)
    return lever @ covariance @ lever.T
