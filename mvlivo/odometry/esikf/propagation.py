"""Carrying the state and its covariance along a preintegrated motion."""

from dataclasses import replace

import numpy as np

from mvlivo.config.schema import ImuConfig
from mvlivo.geometry import so3
from mvlivo.odometry.esikf.imu import ImuBuffer, Preintegral
from mvlivo.odometry.esikf.state import (
    BIASES,
    DIMENSION,
    GRAVITY,
    MOTION,
    POSITION,
    ROTATION,
    VELOCITY,
    Belief,
    State,
)

# Motion that falls between two samples acts as noise of density (this) * gap^1.5, for the gyro
# and the accelerometer. It is what lets one set of defaults serve a 10 Hz IMU and bridge gaps.
_UNSEEN_MOTION = np.repeat([0.1, 3.0], 3)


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
    """The Jacobians of `advance`: by the state, and by each step's integrated reading error."""
    span, R = motion.times[-1], state.R_world_imu
    remaining = (span - _midpoints(motion.times))[:, None]
    attitudes, velocities = R @ _midpoints(motion.rotations), _midpoints(motion.velocities)
    velocity_to_come = motion.velocities[-1] - velocities
    position_to_come = motion.positions[-1] - _midpoints(motion.positions) - velocities * remaining

    by_reading = np.zeros((len(remaining), 9, 6))
    by_reading[:, ROTATION, :3] = by_reading[:, VELOCITY, 3:] = attitudes
    by_reading[:, POSITION, :3] = -so3.hat(position_to_come @ R.T) @ attitudes
    by_reading[:, VELOCITY, :3] = -so3.hat(velocity_to_come @ R.T) @ attitudes
    by_reading[:, POSITION, 3:] = attitudes * remaining[:, None]

    F = np.eye(DIMENSION)
    F[POSITION, ROTATION] = -so3.hat(R @ motion.positions[-1])
    F[VELOCITY, ROTATION] = -so3.hat(R @ motion.velocities[-1])
    F[POSITION, VELOCITY] = F[VELOCITY, GRAVITY] = span * np.eye(3)
    F[POSITION, GRAVITY] = span**2 / 2 * np.eye(3)
    F[MOTION, BIASES] = -np.einsum("k,kij->ij", np.diff(motion.times), by_reading)
    return F, by_reading


def propagate(belief: Belief, imu: ImuBuffer, to_ns: int, noise: ImuConfig) -> Belief:
    motion = imu.integrate(belief.state, belief.stamp_ns, to_ns)
    F, by_reading = transition(belief.state, motion)
    walks = np.repeat([noise.gyro_bias_walk, noise.accel_bias_walk], 3) ** 2

    covariance = F @ belief.covariance @ F.T
    covariance[MOTION, MOTION] += motion_covariance(motion, by_reading, noise)
    covariance[BIASES, BIASES] += np.diag(walks * motion.times[-1])
    return Belief(to_ns, advance(belief.state, motion), covariance)


def motion_covariance(motion: Preintegral, by_reading: np.ndarray, noise: ImuConfig) -> np.ndarray:
    """What the readings' noise adds to the rotation, position and velocity."""
    densities = np.repeat([noise.gyro_noise, noise.accel_noise], 3) ** 2
    densities = densities + _UNSEEN_MOTION**2 * motion.sample_gaps[:, None] ** 3
    variances = densities * np.diff(motion.times)[:, None]
    return (by_reading * variances[:, None] @ by_reading.swapaxes(1, 2)).sum(0)


def _midpoints(values: np.ndarray) -> np.ndarray:
    return (values[1:] + values[:-1]) / 2
