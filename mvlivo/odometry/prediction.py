"""Beliefs in the terms that users read, and their prediction by the IMU alone."""

from dataclasses import replace

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.config.sections import ImuConfig
from mvlivo.geometry import so3
from mvlivo.geometry.matrices import add_propagated
from mvlivo.geometry.vectors import cross, dot, row, vector
from mvlivo.jit import kernel
from mvlivo.journal import Journal
from mvlivo.measurements import Estimate, ImuSample
from mvlivo.odometry import tuning
from mvlivo.odometry.esikf import state as layout
from mvlivo.odometry.esikf.imu import ImuBuffer, corrected_rate
from mvlivo.odometry.esikf.propagation import propagate
from mvlivo.odometry.esikf.state import UNMEASURED_RATE_ROW, VELOCITY_ROW, Belief, State
from mvlivo.odometry.startup import at_base
from mvlivo.odometry.timing.gate import StampGate

SWAP = np.array([3, 4, 5, 0, 1, 2])  # the filter has the rotation first, and ROS last
_V, _BG, _U = layout.VELOCITY.start, layout.GYRO_BIAS.start, layout.UNMEASURED_RATE.start


def as_estimate(
    belief: Belief, imu: ImuBuffer, noise: ImuConfig, pose_covariance: np.ndarray, weak: np.ndarray
) -> Estimate:
    state, (gyro, period) = belief.state, imu.gyro_at(belief.stamp_ns)
    unmeasured, variance = imu.unmeasured_axes(belief.stamp_ns), noise.gyro_noise**2 / period
    velocity, rate, covariance = _twist(state.packed, belief.covariance, gyro, unmeasured, variance)
    covariances = _swapped(pose_covariance), covariance
    return Estimate(belief.stamp_ns, state.T_world_imu, velocity, rate, *covariances, weak, False)


def _swapped(covariance: np.ndarray) -> np.ndarray:
    return covariance.take(SWAP, 0).take(SWAP, 1)


@kernel
def _twist(
    packed: np.ndarray, P: np.ndarray, gyro: np.ndarray, unmeasured: np.ndarray, variance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The linear and the angular velocity in the IMU's axes, and their covariance."""
    velocity, rate, covariance = np.zeros(3), np.zeros(3), np.zeros((6, 6))
    by_state, world_velocity = np.zeros((6, len(P))), row(packed, VELOCITY_ROW)
    for a in range(3):
        axis = packed[0, a], packed[1, a], packed[2, a]
        velocity[a], covariance[3 + a, 3 + a] = dot(axis, world_velocity), variance
        rate[a] = corrected_rate(packed, vector(gyro), a)
        rate[a] += unmeasured[a] * packed[UNMEASURED_RATE_ROW, a]
        for b, by_turn in enumerate(cross(axis, world_velocity)):
            by_state[a, b], by_state[a, _V + b] = by_turn, axis[b]
        by_state[3 + a, _BG + a], by_state[3 + a, _U + a] = -1.0, unmeasured[a]
    add_propagated(covariance, by_state, P)
    return velocity, rate, covariance


class ImuPredictor:
    """Carries an estimate on to the newest sample. It has samples of its own, so it need not wait
    for the estimator."""

    def __init__(self, noise: ImuConfig) -> None:
        self.imu, self._noise = ImuBuffer(), noise
        self._gate = StampGate("imu", "imu", Journal(quiet=True))
        self._anchor: Estimate | None = None
        self._belief: Belief | None = None
        self._resumed_ns = 0  # after the last gap

    def add(self, sample: ImuSample) -> None:
        for each in (
            self._gate.admit(sample) if np.isfinite(sample.gyro + sample.accel).all() else ()
        ):
            stamps_ns = self.imu.stamps_ns
            if stamps_ns and not 0 < each.stamp_ns - stamps_ns[-1] < tuning.IMU_GAP_S * 1e9:
                self._resumed_ns = each.stamp_ns
            self.imu.append(each.stamp_ns, each.gyro.tolist() + each.accel.tolist())
            if each.stamp_ns - stamps_ns[0] > 2e9 * tuning.LONGEST_PREDICTION_S:
                self.imu.forget_before(each.stamp_ns - round(1e9 * tuning.LONGEST_PREDICTION_S))

    def before_start(self, config: Config) -> Estimate:
        """The origin, levelled by the last samples, with a covariance that admits any motion."""
        now_ns = self.imu.stamps_ns[-1]
        force = self.imu.since(now_ns - round(tuning.START_UP_S * 1e9))[2].mean(0)
        sigmas = np.zeros(layout.IMU_DIMENSION)
        sigmas[layout.MOTION] = np.repeat([1.0, tuning.TOP_START_SPEED, tuning.TOP_START_SPEED], 3)
        belief = Belief(now_ns, State(so3.from_roll_pitch(force)), np.diag(sigmas**2))
        belief = at_base(belief, config) if config.base.T_imu_base else belief
        covariance = belief.covariance[layout.POSE, layout.POSE]
        return as_estimate(belief, self.imu, self._noise, covariance, np.eye(6))._replace(lost=True)

    def predict(self, anchor: Estimate, belief: Belief) -> Estimate | None:
        """`belief` is the filter's at the `anchor`. None if the samples do not reach from there."""
        stamps_ns = self.imu.stamps_ns
        if not stamps_ns or anchor.stamp_ns < self._resumed_ns:
            return None
        if (
            not 0
            <= (span := (stamps_ns[-1] - anchor.stamp_ns) * 1e-9)
            < tuning.LONGEST_PREDICTION_S
        ):
            return None
        if (
            anchor is not self._anchor
            or self._belief is None
            or self._belief.stamp_ns > stamps_ns[-1]
        ):
            self._anchor, self._belief = anchor, _imu_block(anchor, belief)
        self._belief = now = propagate(self._belief, self.imu, stamps_ns[-1], self._noise).belief
        covariance = now.covariance[layout.POSE, layout.POSE]
        estimate = as_estimate(now, self.imu, self._noise, covariance, anchor.weak_directions)
        return estimate._replace(lost=anchor.lost or span > tuning.TRUSTED_PREDICTION_S)


def _imu_block(reported: Estimate, belief: Belief) -> Belief:
    """With the pose that was reported, which differs in a lift and while the pose coasts."""
    R, position = reported.T_world_imu[:3, :3].copy(), reported.T_world_imu[:3, 3].copy()
    velocity = R @ reported.velocity
    state = replace(belief.state, R_world_imu=R, position=position, velocity=velocity, blocks={})
    covariance = belief.covariance[layout.IMU, layout.IMU].copy()
    covariance[layout.POSE, layout.POSE] = _swapped(reported.pose_covariance)
    return Belief(reported.stamp_ns, state, covariance)
