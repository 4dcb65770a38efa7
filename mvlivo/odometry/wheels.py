"""What wheel odometry does to the filter: it measures the base's velocity, up to a scale."""

from dataclasses import dataclass

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3, so3
from mvlivo.measurements import WheelSample
from mvlivo.odometry import tuning
from mvlivo.odometry.esikf.degeneracy import Degeneracy
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import Prior
from mvlivo.odometry.esikf.state import GYRO_BIAS, ROTATION, VELOCITY, Belief, Block
from mvlivo.odometry.esikf.update import linear_update
from mvlivo.odometry.esikf.updater import Context, Update

WHEEL = "wheel"


@dataclass(frozen=True)
class WheelState(Block):
    scale: float = 1.0  # the true speed over the reported one


class WheelUpdater:
    title = "wheel odometry"
    possible_causes = "wheels that slip, or a wrong sign, unit or wheel.T_imu_base"

    def __init__(self, config: Config, imu: ImuBuffer) -> None:
        self._config, self._imu = config, imu
        self._T_imu_base = se3.from_values(config.wheel.T_imu_base or np.eye(4))
        self._last_ns = 0

    def update(self, prior: Prior, samples: list[WheelSample], context: Context) -> Update:
        belief, now_ns = self._with_scale(prior.belief), prior.belief.stamp_ns
        samples = [each for each in samples if now_ns - each.stamp_ns < tuning.WHEEL_REACH_S * 1e9]
        if not samples:
            return Update(belief)
        by_state, residuals, variances = self._residuals(belief, samples)
        if not context.degeneracy.size:  # the wheels could only spoil the pose, so learn the scale
            by_scale, column = np.zeros(by_state.shape), belief.state.columns(WHEEL)
            by_scale[:, column], by_state[:, column] = by_state[:, column], 0
            variances += np.einsum("ij,jk,ik->i", by_state, belief.covariance, by_state)
            by_state, residuals, variances = by_scale[:1], residuals[:1], variances[:1]
        found = linear_update(belief, by_state, residuals, np.sqrt(variances), context.noise_scale)
        return Update(found.belief, found.innovation, Degeneracy(rotations=np.eye(3)))

    def conclude(self, prior: Belief, update: Update, is_accepted: bool) -> Belief:
        return update.belief if is_accepted else prior

    def restart(self) -> None:
        """Nothing here rests on the poses."""

    def _with_scale(self, belief: Belief) -> Belief:
        seconds, self._last_ns = max(belief.stamp_ns - self._last_ns, 0) * 1e-9, belief.stamp_ns
        variance = tuning.WHEEL_SCALE_WALK**2 * seconds
        if WHEEL not in belief.state.blocks:
            belief, variance = belief.with_block(WHEEL, WheelState()), tuning.WHEEL_SCALE_SIGMA**2
        return belief.with_noise(belief.state.columns(WHEEL), np.full((1, 1), variance))

    def _residuals(
        self, belief: Belief, samples: list[WheelSample]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Jacobians, values and variances: for the mean velocity, and at rest the rate of turn."""
        state, R_base_imu = belief.state, self._T_imu_base[:3, :3].T
        stamps_ns, measured, rates, given, time_sigmas = map(np.array, zip(*samples, strict=True))
        back = self._imu.integrate(state, belief.stamp_ns, int(stamps_ns[0]) - 1)
        in_world = state.velocity + np.outer(back.times, state.gravity)
        along = np.einsum(
            "kji,kj->ki", back.rotations, in_world @ state.R_world_imu + back.velocities
        )
        along = (along + np.cross(back.rates, self._T_imu_base[:3, 3])) @ R_base_imu.T
        ages = (belief.stamp_ns - stamps_ns) * 1e-9
        predicted = np.column_stack([np.interp(ages, -back.times, axis) for axis in along.T])
        misfits, mean = predicted - state.blocks[WHEEL].scale * measured, measured.mean(0)

        by_state = np.zeros((6, len(belief.covariance)))
        by_state[:3, VELOCITY] = R_base_imu @ state.R_world_imu.T
        by_state[:3, ROTATION] = by_state[:3, VELOCITY] @ so3.hat(state.velocity)
        by_state[:3, state.columns(WHEEL)] = -mean[:, None]
        by_state[3:, GYRO_BIAS] = -np.eye(3)
        residuals = np.concatenate([misfits.mean(0), back.rates.mean(0)])
        span = max(ages[0], self._imu.gyro_at(belief.stamp_ns)[1])
        if abs(measured).max() < tuning.STANDING_SPEED and abs(rates).max() < tuning.STANDING_RATE:
            gyro = np.maximum(back.noise[0, :3], self._config.imu.gyro_noise) ** 2 / span
            variances = np.concatenate([np.full(3, tuning.STANDING_SIGMA**2), gyro])
            rows = 3 if self._config.mode == "lo" else 6
            return by_state[:rows], residuals[:rows], variances[:rows]
        sigmas = tuning.WHEEL_SIGMAS + np.multiply(tuning.WHEEL_SIGMA_SHARES, np.linalg.norm(mean))
        lag = np.hypot(tuning.WHEEL_TIMING_S, time_sigmas[-1]) * (along[0] - along[-1]) / span
        scatter = np.maximum(misfits.var(0), given.mean(0)) / max(len(samples) - 1, 1)
        return by_state[:3], residuals[:3], sigmas**2 + lag**2 + scatter
