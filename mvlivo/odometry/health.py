"""Whether to believe the filter, and what to report while it cannot be believed."""

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.measurements import Estimate
from mvlivo.odometry.esikf.state import POSE, POSITION, ROTATION, VELOCITY, Belief
from mvlivo.odometry.lio.degeneracy import Degeneracy

_LEAST_SHARE_OF_USUAL = 0.3
_MEMORY = 0.1  # the share of each scan in the usual fit
_TOP_SPEED = 100.0  # m/s
_WORST_VELOCITY_DEVIATION = 5.0
_LONGEST_COAST_S = 2.0
# The map takes on the pose's whole error once in this much travel, or this much turning.
_DRIFT_LENGTH_M, _DRIFT_ANGLE = 1.0, 0.2
_BLIND_SCALE_ERROR = 0.002  # of travel that only the camera measures


class Watchdog:
    """Compares how well a scan fits the map with how well scans have been fitting it."""

    def __init__(self) -> None:
        self._usual_share = 0.0

    def fault(self, belief: Belief, matched_share: float) -> str:
        """Why this outcome of a scan is not credible; empty if it is."""
        speed = np.linalg.norm(belief.state.velocity)
        deviation = np.sqrt(np.abs(belief.covariance[VELOCITY, VELOCITY].trace()))
        if not (speed < _TOP_SPEED and deviation < _WORST_VELOCITY_DEVIATION):
            return f"the speed is {speed:.1f} +- {deviation:.1f} m/s"
        if matched_share < _LEAST_SHARE_OF_USUAL * self._usual_share:
            return f"{matched_share:.0%} of the points fit the map, and {self._usual_share:.0%} did"
        memory = 0.5 if matched_share > self._usual_share else _MEMORY
        self._usual_share += memory * (matched_share - self._usual_share)
        return ""


class Drift:
    """The error that the map inherits from the poses that built it.

    The filter takes the map for true, so its own covariance holds only against the map nearby.
    """

    def __init__(self, covariance: np.ndarray | None = None) -> None:
        self._walk = np.zeros((6, 6)) if covariance is None else covariance
        self._blind_travel = np.zeros(6)

    @property
    def total(self) -> np.ndarray:
        """The covariance of rotation and position."""
        return self._walk + _BLIND_SCALE_ERROR**2 * np.outer(self._blind_travel, self._blind_travel)

    def add(self, before: Belief, after: Belief, degeneracy: Degeneracy) -> None:
        travel = after.state.position - before.state.position
        turn = so3.log(after.state.R_world_imu @ before.state.R_world_imu.T)
        lever = np.eye(6)
        lever[POSITION, ROTATION] = -so3.hat(travel)
        seen = degeneracy.projector()[POSE, POSE]
        share = np.linalg.norm(travel) / _DRIFT_LENGTH_M + np.linalg.norm(turn) / _DRIFT_ANGLE
        inherited = min(share, 1.0) * seen @ after.covariance[POSE, POSE] @ seen
        self._walk = lever @ self._walk @ lever.T + inherited
        self._blind_travel[POSITION] += travel - seen[POSITION, POSITION] @ travel


def steadied(estimate: Estimate, before: Estimate | None) -> Estimate:
    """With the mean twist since `before`, for the IMU's last samples may be the bad ones."""
    estimate = estimate._replace(T_world_imu=estimate.T_world_imu.copy())
    if before is None or before.stamp_ns >= estimate.stamp_ns:
        return estimate
    back = se3.inverse(estimate.T_world_imu) @ before.T_world_imu
    rate = 1e9 / (before.stamp_ns - estimate.stamp_ns)
    return estimate._replace(
        velocity=back[:3, 3] * rate, angular_velocity=so3.log(back[:3, :3]) * rate
    )


def coasted(last_good: Estimate, stamp_ns: int) -> Estimate:
    """Carry on at the last credible velocity for a moment, and then stand still."""
    elapsed = (stamp_ns - last_good.stamp_ns) * 1e-9
    span = min(elapsed, _LONGEST_COAST_S)
    step = se3.pose(so3.exp(last_good.angular_velocity * span), last_good.velocity * span)
    doubt = np.diag(np.repeat([3.0, 1.0], 3) ** 2)  # m/s and rad/s
    return last_good._replace(
        stamp_ns=stamp_ns,
        T_world_imu=last_good.T_world_imu @ step,
        pose_covariance=last_good.pose_covariance + doubt * elapsed**2,
        twist_covariance=last_good.twist_covariance + doubt,
        lost=True,
    )
