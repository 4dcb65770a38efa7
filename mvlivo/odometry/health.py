"""Whether to believe the filter, and what to report while it cannot be believed."""

import math
from collections import deque
from collections.abc import Iterable, Mapping

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.geometry.vectors import principal_axes
from mvlivo.journal import Journal
from mvlivo.measurements import Estimate
from mvlivo.odometry import tuning
from mvlivo.odometry.covariance import PoseCovariance
from mvlivo.odometry.esikf.consistency import ConsistencyTest
from mvlivo.odometry.esikf.state import POSITION, ROTATION, Belief, summed_variance
from mvlivo.odometry.esikf.tuning import UNAIDED_S


class Monitor:
    """Judges the pose by the health of all sensors together."""

    def __init__(
        self, tests: Mapping[str, ConsistencyTest], lidars: Iterable[str], journal: Journal
    ) -> None:
        self._tests, self._lidars, self._journal = tests, list(lidars), journal
        self.jumps = 0
        self._last: Estimate | None = None  # that was reported
        self.reset()

    def reset(self) -> None:
        self.runaway = ""  # why the filter is beyond repair; the pose then coasts
        self.lost = ""  # why the pose cannot be trusted
        self._credible: Estimate | None = None  # the last one before a runaway
        self._before_credible: Estimate | None = None
        self._at_last_scan: Estimate | None = None
        # Stamps, with the position's sigma, and the variances of the map's rotation and slip.
        self._sigmas: deque[tuple[int, float, float, float]] = deque()

    @property
    def fault(self) -> str:
        """Why the filter needs a new start: it has run away, or no LiDAR agrees with it."""
        lidars = [self._tests[name] for name in self._lidars]
        newest_ns = self._credible.stamp_ns if self._credible else 0
        if self.runaway or any(
            each.is_aiding(newest_ns) and not each.rejections for each in lidars
        ):
            return self.runaway
        return next((each.fault or "no scan fits" for each in lidars if each.rejections), "")

    def judge(
        self,
        estimate: Estimate,
        belief: Belief,
        covariance: PoseCovariance,
        has_scan: bool,
        misfit: str,
    ) -> Estimate:
        """`misfit` says why the pose is wrong although the scans are accepted, if it is."""
        if has_scan:
            self._at_last_scan = estimate
        self.runaway = self.runaway or self._runaway(estimate)
        if not self.runaway or self._credible is None:
            own = estimate._replace(T_world_imu=estimate.T_world_imu.copy())
            self._credible, self._before_credible = own, self._credible
        growth, was_lost = self._sigma_growth(belief, covariance), self.lost
        self.lost = self.runaway or self._unaided(estimate.stamp_ns) or misfit or growth
        if self.lost and not was_lost:
            self._journal.warn(
                "pose_lost",
                f"The pose is lost at {estimate.stamp_ns / 1e9:.3f} s: {self.lost}. Do not trust "
                "it until `lost` clears; the path keeps the error that it gathers until then.",
            )
        estimate = self.reported(estimate)
        if self._last is None or estimate.stamp_ns > self._last.stamp_ns:
            self.jumps += self._last is not None and _is_jump(self._last, estimate)
            self._last = estimate
        return estimate

    def reported(self, estimate: Estimate) -> Estimate:
        if self.runaway and self._credible is not None:
            return _coasted(_steadied(self._credible, self._before_credible), estimate.stamp_ns)
        return estimate._replace(lost=True) if self.lost else estimate

    def objection_to(self, start: Belief) -> str:
        """The readings that threw the filter may also mislead a new start."""
        if self._credible is None or not self.runaway:
            return ""
        speed = math.hypot(*start.state.velocity)
        last = math.hypot(*_steadied(self._credible, self._before_credible).velocity)
        if _is_plausible(speed - last, start.stamp_ns - self._credible.stamp_ns):
            return ""
        return f"its speed is {speed:.1f} m/s, so soon after {last:.1f} m/s"

    def _unaided(self, now_ns: int) -> str:
        is_starting = now_ns - self._sigmas[0][0] < UNAIDED_S * 1e9
        if is_starting or any(test.is_aiding(now_ns) for test in self._tests.values()):
            return ""
        causes = [
            f"the {name} is rejected, as {test.fault or 'it contradicts the estimate'}"
            for name, test in self._tests.items()
            if test.fault or test.rejections
        ]
        if not causes:
            return "no scan and no usable image comes, so only the IMU is left"
        # The fault of a sensor that is disabled lists its causes already.
        untold = [
            test.causes for test in self._tests.values() if test.rejections and not test.fault
        ]
        return ". ".join([", and ".join(causes), *untold[:1]])

    def _sigma_growth(self, belief: Belief, covariance: PoseCovariance) -> str:
        """Sensors that fit may still leave a direction to the IMU, as on a bare field. Or they fit
        only a map that they keep making anew."""
        variances, _, _, (x, y, z) = principal_axes(belief.covariance[POSITION, POSITION].copy())
        sigma, turning = abs(variances[-1]) ** 0.5, summed_variance(covariance.drift, ROTATION)
        self._sigmas.append((belief.stamp_ns, sigma, turning, covariance.slip))
        while belief.stamp_ns - self._sigmas[0][0] > tuning.LOST_SPAN_S * 1e9:
            self._sigmas.popleft()
        lidar = self._tests[self._lidars[0]]
        if (turning := turning - self._sigmas[0][2]) > tuning.LOST_SIGMA_RAD**2:
            return (
                "the scans hold so loosely to the map that it may have turned by "
                f"{math.degrees(turning**0.5):.0f} deg in the last seconds. {lidar.causes}"
            )
        if (slip := covariance.slip - self._sigmas[0][3]) > tuning.LOST_SLIP_M**2:
            few = f"so few surfaces show the motion along ({x:.1f}, {y:.1f}, {z:.1f})"
            slipped = f"that it may have slipped by {slip**0.5:.1f} m in the last seconds"
            if lidar.distortion < 2:  # most of the slip is then from noise, and not from a misfit
                return f"{few} {slipped}"
            return f"{few}, and the scans fit so poorly, {slipped}. {lidar.causes}"
        # A camera needs a few images to find a first velocity that the LiDAR could not see.
        is_starting = belief.stamp_ns - self._sigmas[0][0] < tuning.START_UP_S * 1e9
        if is_starting or sigma - self._sigmas[0][1] < tuning.LOST_SIGMA_M:
            return ""
        return (
            f"no surface and no image shows the motion along ({x:.1f}, {y:.1f}, {z:.1f}), as on "
            f"open ground or in a bare tunnel, and the position is uncertain by {sigma:.1f} m"
        )

    def _runaway(self, estimate: Estimate) -> str:
        speed = math.hypot(*estimate.velocity.tolist())
        sigma = abs(summed_variance(estimate.twist_covariance, slice(3))) ** 0.5
        plausible = speed < tuning.TOP_SPEED and sigma < tuning.WORST_VELOCITY_SIGMA
        if (last := self._at_last_scan) is not None:
            change = math.dist(_world_velocity(estimate), _world_velocity(last))
            plausible &= _is_plausible(change, estimate.stamp_ns - last.stamp_ns)
        return "" if plausible else f"the speed is {speed:.1f} +- {sigma:.1f} m/s"


def _is_plausible(speed_change: float, elapsed_ns: int) -> bool:
    step, rate = tuning.PLAUSIBLE_SPEED_CHANGE
    return speed_change < step + rate * elapsed_ns * 1e-9


def _is_jump(before: Estimate, after: Estimate) -> bool:
    seconds = (after.stamp_ns - before.stamp_ns) * 1e-9
    start, end = before.T_world_imu, after.T_world_imu
    speeds = zip(_world_velocity(before), _world_velocity(after), strict=True)
    way = [(first + last) * seconds / 2 for first, last in speeds]
    if math.dist((end - start)[:3, 3].tolist(), way) > tuning.JUMP_M:
        return True
    rate = sum(math.hypot(*each.angular_velocity.tolist()) for each in (before, after))
    return so3.angle_between(start[:3, :3], end[:3, :3]) - rate * seconds > tuning.JUMP_RAD


def _world_velocity(estimate: Estimate) -> list[float]:
    u, v, w = estimate.velocity.tolist()
    return [x * u + y * v + z * w for x, y, z, _ in estimate.T_world_imu.tolist()[:3]]


def _steadied(estimate: Estimate, before: Estimate | None) -> Estimate:
    """With the mean twist since `before`, for the IMU's last samples may be the bad ones."""
    if before is None or before.stamp_ns >= estimate.stamp_ns:
        return estimate
    back = se3.inverse(estimate.T_world_imu) @ before.T_world_imu
    rate = 1e9 / (before.stamp_ns - estimate.stamp_ns)
    return estimate._replace(
        velocity=back[:3, 3] * rate, angular_velocity=so3.log(back[:3, :3]) * rate
    )


def _coasted(credible: Estimate, stamp_ns: int) -> Estimate:
    """Carry on at the last credible velocity for a moment, and then stand still."""
    elapsed = (stamp_ns - credible.stamp_ns) * 1e-9
    span = min(elapsed, tuning.LONGEST_COAST_S)
    step = se3.pose(so3.exp(credible.angular_velocity * span), credible.velocity * span)
    covariance = np.diag(np.repeat(tuning.COAST_SIGMAS, 3) ** 2)
    return credible._replace(
        stamp_ns=stamp_ns,
        T_world_imu=credible.T_world_imu @ step,
        pose_covariance=credible.pose_covariance + covariance * elapsed**2,
        twist_covariance=credible.twist_covariance + covariance,
        lost=True,
    )
