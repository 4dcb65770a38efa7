"""Carrying the state and its covariance along a preintegrated motion."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import ImuConfig
from mvlivo.geometry import so3
from mvlivo.odometry.esikf import tuning
from mvlivo.odometry.esikf.imu import ImuBuffer, Preintegral
from mvlivo.odometry.esikf.state import (
    BIASES,
    GRAVITY,
    GYRO_BIAS,
    IMU,
    IMU_DIMENSION,
    MOTION,
    POSITION,
    ROTATION,
    UNMEASURED_RATE,
    VELOCITY,
    Belief,
    State,
)

_IDENTITY = np.eye(3)


class Prior(NamedTuple):
    """A belief just after its propagation, with what an update needs to reach back along it."""

    belief: Belief
    motion: Preintegral
    attitudes: np.ndarray  # (K, 3, 3) R_world_imu in the middle of each step
    sigmas: np.ndarray  # (K, 9) of each step's noise: gyro, accelerometer, unmeasured rate
    by_noise: np.ndarray  # (IMU_DIMENSION, 9 K): the state by that noise, in units of its sigmas

    def pose_jacobians(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors of the poses at M `times`, in seconds after the belief's stamp.

        They are by the IMU's block, (M, 6, IMU_DIMENSION), and by the steps' noise, (M, 6, 9 K).
        Gravity and the accelerometer's bias move a pose too little in such a span to count.
        """
        ends, attitudes = self.motion.times[1:] - self.motion.times[-1], self.attitudes
        # The seconds of each step that lie after each time, and those outside all steps.
        within = np.clip(ends - times[:, None], 0, np.diff(self.motion.times))
        outside = (-times - within.sum(1))[:, None, None]
        turning = attitudes * self.motion.unmeasured[:, None, :3]
        turned = np.cumsum(within[..., None, None] * turning, axis=1)

        by_state = np.zeros((len(times), 6, IMU_DIMENSION))
        by_state[:, :, :6] = np.eye(6)
        by_state[:, POSITION, VELOCITY] = times[:, None, None] * _IDENTITY
        by_state[:, ROTATION, GYRO_BIAS] = -times[:, None, None] * attitudes[len(attitudes) // 2]
        by_state[:, ROTATION, UNMEASURED_RATE] = -turned[:, -1] - outside * turning[0]

        shares = within / np.maximum(np.diff(self.motion.times), 1e-12)
        levers = shares * (ends - within / 2 - times[:, None])
        by_noise = np.zeros((len(times), len(ends), 6, 9))
        by_noise[:, :, ROTATION, :3] = -shares[..., None, None] * attitudes
        by_noise[:, :, POSITION, 3:6] = levers[..., None, None] * attitudes
        by_noise[:, :, ROTATION, 6:] = turned
        by_noise *= self.sigmas[:, None]
        return by_state, by_noise.swapaxes(1, 2).reshape(len(times), 6, -1)


def advance(state: State, motion: Preintegral) -> State:
    """The state at the motion's last knot."""
    span, R = motion.times[-1], state.R_world_imu
    free_fall = state.position + state.velocity * span + state.gravity * span**2 / 2
    return replace(
        state,
        R_world_imu=R @ motion.rotations[-1],
        position=free_fall + R @ motion.positions[-1],
        velocity=state.velocity + state.gravity * span + R @ motion.velocities[-1],
    )


def transition(state: State, motion: Preintegral) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobians of `advance`: by the IMU's block, and by each step's integrated noise.

    That noise is the gyro's, the accelerometer's, and the change of the unmeasured rate after it.
    """
    span, R, steps = motion.times[-1], state.R_world_imu, np.diff(motion.times)
    remaining = (span - _midpoints(motion.times))[:, None]
    attitudes, velocities = R @ _midpoints(motion.rotations), _midpoints(motion.velocities)
    velocity_to_come = motion.velocities[-1] - velocities
    position_to_come = motion.positions[-1] - _midpoints(motion.positions) - velocities * remaining

    by_noise = np.zeros((len(steps), 9, 9))
    by_noise[:, ROTATION, :3] = by_noise[:, VELOCITY, 3:6] = attitudes
    by_noise[:, POSITION, :3] = -so3.hat(position_to_come @ R.T) @ attitudes
    by_noise[:, VELOCITY, :3] = -so3.hat(velocity_to_come @ R.T) @ attitudes
    by_noise[:, POSITION, 3:6] = attitudes * remaining[:, None]

    F = np.eye(IMU_DIMENSION)
    F[POSITION, ROTATION] = -so3.hat(R @ motion.positions[-1])
    F[VELOCITY, ROTATION] = -so3.hat(R @ motion.velocities[-1])
    F[POSITION, VELOCITY] = F[VELOCITY, GRAVITY] = span * _IDENTITY
    F[POSITION, GRAVITY] = span**2 / 2 * _IDENTITY
    F[MOTION, BIASES] = -np.einsum("k,kij->ij", steps, by_noise[..., :6])
    if motion.unmeasured[:, :3].any():
        turns = by_noise[..., :3] * (steps[:, None] * motion.unmeasured[:, :3])[:, None]
        F[MOTION, UNMEASURED_RATE] = turns.sum(0)
        by_noise[..., 6:] = F[MOTION, UNMEASURED_RATE] - np.cumsum(turns, axis=0)
    return F, by_noise


def noise_sigmas(motion: Preintegral, noise: ImuConfig) -> np.ndarray:
    """(K, 9): the standard deviations of the noise that `transition` takes."""
    steps, gaps = np.diff(motion.times)[:, None], motion.sample_gaps[:, None]
    floor = np.repeat([noise.gyro_noise, noise.accel_noise], 3)
    unsampled = np.repeat([tuning.UNSAMPLED_GYRO, tuning.UNSAMPLED_ACCEL], 3)
    densities = np.empty((len(steps), 9))
    densities[:, :6] = np.maximum(floor, motion.noise) ** 2
    densities[:, :6] += unsampled**2 * gaps**3
    densities[:, 3:6] += tuning.CLIPPED_ACCEL_SIGMA**2 * gaps * motion.unmeasured[:, 3:]
    densities[:, 6:] = motion.rate_walk**2 * motion.unmeasured[:, :3]
    return np.sqrt(densities * steps)


def propagate(belief: Belief, imu: ImuBuffer, to_ns: int, noise: ImuConfig) -> Prior:
    # Once the gyro measures an axis again, what the rig turned by beyond it is forgotten.
    kept = imu.unmeasured_axes(belief.stamp_ns)
    state = replace(belief.state, unmeasured_rate=belief.state.unmeasured_rate * kept)
    motion = imu.integrate(state, belief.stamp_ns, to_ns)
    F, by_step = transition(state, motion)
    F[:, UNMEASURED_RATE] *= kept
    sigmas = noise_sigmas(motion, noise)
    by_noise = np.zeros((IMU_DIMENSION, len(sigmas), 9))
    by_noise[MOTION], by_noise[UNMEASURED_RATE, :, 6:] = by_step.swapaxes(0, 1), _IDENTITY[:, None]
    by_noise = (by_noise * sigmas).reshape(IMU_DIMENSION, -1)
    walks = np.repeat([noise.gyro_bias_walk, noise.accel_bias_walk], 3) ** 2

    covariance = belief.covariance.copy()
    covariance[IMU] = F @ covariance[IMU]
    covariance[:, IMU] = covariance[:, IMU] @ F.T
    covariance[IMU, IMU] += by_noise @ by_noise.T
    covariance[BIASES, BIASES] += np.diag(walks * motion.times[-1])
    if (held := belief.held) is not None:
        rows = F @ held.sensitivity[IMU], held.sensitivity[IMU_DIMENSION:]
        held = held._replace(sensitivity=np.vstack(rows))
    attitudes = state.R_world_imu @ _midpoints(motion.rotations)
    moved = Belief(to_ns, advance(state, motion), covariance, held)
    return Prior(moved, motion, attitudes, sigmas, by_noise)


def motion_covariance(motion: Preintegral, by_noise: np.ndarray, noise: ImuConfig) -> np.ndarray:
    """What the readings' noise adds to the rotation, position and velocity."""
    scaled = by_noise * noise_sigmas(motion, noise)[:, None]
    return (scaled @ scaled.swapaxes(1, 2)).sum(0)


def _midpoints(values: np.ndarray) -> np.ndarray:
    return (values[1:] + values[:-1]) / 2
