"""The part of the pose's covariance that the filter does not hold."""

import numpy as np

from mvlivo.geometry import so3
from mvlivo.odometry import tuning
from mvlivo.odometry.esikf.state import POSE, POSITION, ROTATION, Belief
from mvlivo.odometry.lio.degeneracy import Degeneracy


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

    def add(self, before: Belief, after: Belief, degeneracy: Degeneracy) -> None:
        travel = after.state.position - before.state.position
        turn = so3.log(after.state.R_world_imu @ before.state.R_world_imu.T)
        seen = degeneracy.projector()
        share = (
            np.linalg.norm(travel) / tuning.DRIFT_LENGTH_M
            + np.linalg.norm(turn) / tuning.DRIFT_ANGLE
        )
        inherited = min(share, 1.0) * seen @ after.covariance[POSE, POSE] @ seen
        # A pose that was lost may have settled in a map of its own, and not in the old one.
        was, now = (belief.covariance[POSITION, POSITION] for belief in (before, after))
        if was.trace() > max(now.trace(), tuning.LOST_SIGMA_M**2):
            variances, axes = np.linalg.eigh(was - now)
            inherited[POSITION, POSITION] += axes * np.maximum(variances, 0) @ axes.T
        self._walk = carried(self._walk, travel) + inherited
        self._visual_travel[POSITION] += travel - seen[POSITION, POSITION] @ travel


def carried(covariance: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """Along a path, an error of rotation becomes one of position."""
    lever = np.eye(6)
    lever[POSITION, ROTATION] = -so3.hat(travel)
    return lever @ covariance @ lever.T
