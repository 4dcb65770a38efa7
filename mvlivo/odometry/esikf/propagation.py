"""Carrying the state and its covariance along a preintegrated motion."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvlivo.config.sections import ImuConfig
from mvlivo.geometry.matrices import add_product, add_product_transposed
from mvlivo.geometry.vectors import (
    Vector,
    add,
    cross,
    row,
    scale,
    store,
    subtract,
    transform,
    transform_back,
)
from mvlivo.jit import inlined, kernel
from mvlivo.odometry.esikf import tuning
from mvlivo.odometry.esikf.imu import ImuBuffer, Preintegral
from mvlivo.odometry.esikf.state import (
    GRAVITY,
    GRAVITY_ROW,
    GYRO_BIAS,
    GYRO_SCALE,
    IMU_DIMENSION,
    POSITION,
    POSITION_ROW,
    SCALE_INDICES,
    UNMEASURED_RATE,
    VELOCITY,
    VELOCITY_ROW,
    Belief,
    Consider,
    State,
)

_IDENTITY = np.eye(3)
# Kernels take the blocks by their first rows.
_P, _V, _BG, _G, _U = (b.start for b in (POSITION, VELOCITY, GYRO_BIAS, GRAVITY, UNMEASURED_RATE))
_S = GYRO_SCALE.start


class Prior(NamedTuple):
    """A belief just after its propagation, with what an update needs to reach back along it."""

    belief: Belief
    motion: Preintegral
    start: np.ndarray  # the packed state before that motion
    sigmas: np.ndarray  # (K, 9) of each step's noise: gyro, accelerometer, unmeasured rate
    by_noise: np.ndarray  # (IMU_DIMENSION, 9 K): the state by that noise, in units of its sigmas

    def pose_jacobians(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors of the poses at M `times`, in seconds after the belief's stamp.

        They are by the IMU's block, (M, 6, IMU_DIMENSION), and by the steps' noise, (M, 6, 9 K).
        Gravity and the accelerometer's bias move a pose too little in such a span to count.
        """
        return _pose_jacobians(times, self.motion, self.start, self.sigmas)


def advance(state: State, motion: Preintegral) -> State:
    """The state at the motion's last knot."""
    return State.unpacked(_advanced(state.packed, motion), state.blocks)


def transition(state: State, motion: Preintegral) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobians of `advance`: by the IMU's block, and by each step's integrated noise.

    That noise is the gyro's, the accelerometer's, and the change of the unmeasured rate after it.
    """
    return _transition(state.packed, motion)


def noise_sigmas(motion: Preintegral, noise: ImuConfig) -> np.ndarray:
    """(K, 9): the standard deviations of the noise that `transition` takes."""
    return _noise_sigmas(motion, noise.gyro_noise, noise.accel_noise)


def propagate(belief: Belief, imu: ImuBuffer, to_ns: int, noise: ImuConfig) -> Prior:
    # Once the gyro is accepted again, its estimated error is forgotten.
    state, kept, consider = belief.state, imu.unmeasured_axes(belief.stamp_ns), belief.consider
    if any(state.unmeasured_rate.tolist()):
        state = replace(state, unmeasured_rate=state.unmeasured_rate * kept)
    motion = imu.integrate(state, belief.stamp_ns, to_ns)
    packed, sigmas = state.packed, noise_sigmas(motion, noise)
    covariance, sensitivity, by_noise = _spread(
        belief.covariance,
        (consider or Consider.none(len(belief.covariance))).sensitivity,
        _transition(packed, motion),
        kept,
        sigmas,
        (noise.gyro_bias_walk**2, noise.accel_bias_walk**2, (to_ns - belief.stamp_ns) * 1e-9),
    )
    consider = consider and consider.mapped(sensitivity)
    belief = Belief(to_ns, advance(state, motion), covariance, consider)
    return Prior(belief, motion, packed, sigmas, by_noise)


def motion_covariance(motion: Preintegral, by_noise: np.ndarray, noise: ImuConfig) -> np.ndarray:
    """What the readings' noise adds to the rotation, position and velocity."""
    root = (by_noise.swapaxes(1, 2) * noise_sigmas(motion, noise)[..., None]).reshape(-1, 9)
    return root.T @ root


@kernel
def path_along(packed: np.ndarray, motion: Preintegral) -> np.ndarray:
    """The packed state at each knot of a motion, up to its velocity."""
    path = np.zeros((len(motion.times), VELOCITY_ROW + 1, 3))
    for k in range(len(path)):
        _store_at(path[k], packed, motion, k)
    return path


@kernel
def _advanced(packed: np.ndarray, motion: Preintegral) -> np.ndarray:
    moved = packed.copy()
    _store_at(moved, packed, motion, len(motion.times) - 1)
    return moved


@inlined
def _store_at(moved: np.ndarray, packed: np.ndarray, motion: Preintegral, k: int) -> None:
    time, velocity, gravity = motion.times[k], row(packed, VELOCITY_ROW), row(packed, GRAVITY_ROW)
    fallen = add(scale(velocity, time), scale(gravity, time * time / 2))
    way = add(fallen, transform(packed, row(motion.positions, k)))
    store(moved[POSITION_ROW], add(row(packed, POSITION_ROW), way))
    gained = add(scale(gravity, time), transform(packed, row(motion.velocities, k)))
    store(moved[VELOCITY_ROW], add(velocity, gained))
    for a in range(3):
        store(moved[a], transform_back(motion.rotations[k], row(packed, a)))


@kernel
def _spread(
    covariance: np.ndarray,
    sensitivity: np.ndarray,
    jacobians: tuple[np.ndarray, np.ndarray],
    kept: np.ndarray,
    sigmas: np.ndarray,
    walks: tuple[float, float, float],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """F P F' + Q, F times the sensitivity, and the root of Q less the biases' part.

    `walks` are the two biases' variances for a second, and the seconds.
    """
    (F, by_step), by_noise = jacobians, np.zeros((IMU_DIMENSION, 9 * len(sigmas)))
    for k in range(len(sigmas)):
        for j in range(9):
            for i in range(9):
                by_noise[i, 9 * k + j] = by_step[k, i, j] * sigmas[k, j]
        for a in range(3):
            by_noise[_U + a, 9 * k + 6 + a] = sigmas[k, 6 + a]
    for i in range(IMU_DIMENSION):  # the other blocks stay as they are
        for a in range(3):
            F[i, _U + a] *= kept[a]
        F[i, i] -= 1.0
    half, moved = covariance.copy(), sensitivity.copy()
    add_product(moved, F, sensitivity, 1.0)
    add_product(half, F, covariance, 1.0)
    whole = half.copy()
    add_product_transposed(whole, half, F, 1.0)
    add_product_transposed(whole, by_noise, by_noise, 1.0)
    for a in range(6):
        whole[_BG + a, _BG + a] += walks[a // 3] * walks[2]
    return whole, moved, by_noise


@kernel
def _transition(R: np.ndarray, motion: Preintegral) -> tuple[np.ndarray, np.ndarray]:
    times, rotations, velocities, positions, readings, _, _, unmeasured, _ = motion
    F, last = np.zeros((IMU_DIMENSION, IMU_DIMENSION)), len(times) - 1
    by_noise = np.zeros((last, 9, 9))
    for i in range(IMU_DIMENSION):
        F[i, i] = 1.0
    for a in range(3):
        F[_P + a, _V + a] = F[_V + a, _G + a] = times[last]
        F[_P + a, _G + a] = times[last] ** 2 / 2
        axis = row(_IDENTITY, a)
        by_turn = cross(axis, transform(R, row(positions, last)))
        for i, value in enumerate(by_turn + cross(axis, transform(R, row(velocities, last)))):
            F[_P + i, a] = value
    for k in range(last - 1, -1, -1):
        step, remaining = times[k + 1] - times[k], times[last] - (times[k + 1] + times[k]) / 2
        velocity = scale(add(row(velocities, k), row(velocities, k + 1)), 0.5)
        coasted = add(
            scale(add(row(positions, k), row(positions, k + 1)), 0.5), scale(velocity, remaining)
        )
        velocity_to_come = transform(R, subtract(row(velocities, last), velocity))
        position_to_come = transform(R, subtract(row(positions, last), coasted))
        for a in range(3):
            axis = _axis_in_step(R, rotations, k, a)
            by_gyro = axis + cross(axis, position_to_come) + cross(axis, velocity_to_come)
            by_accel = (0.0, 0.0, 0.0) + scale(axis, remaining) + axis
            for i in range(9):
                by_noise[k, i, a], by_noise[k, i, 3 + a] = by_gyro[i], by_accel[i]
                by_noise[k, i, 6 + a] = F[i, _U + a]  # so far, that of the later steps
                F[i, _BG + a] -= step * by_gyro[i]
                F[i, _BG + 3 + a] -= step * by_accel[i]
                F[i, _U + a] += step * unmeasured[k, a] * by_gyro[i]
                for b in range(3):
                    turn = step * (readings[k, b] + readings[k + 1, b]) / 2
                    F[i, _S + SCALE_INDICES[a, b]] -= turn * by_gyro[i]
    return F, by_noise


@inlined
def _axis_in_step(R: np.ndarray, rotations: np.ndarray, k: int, a: int) -> Vector:
    """One of the IMU's axes in the world, in the middle of a step."""
    before = rotations[k, 0, a], rotations[k, 1, a], rotations[k, 2, a]
    after = rotations[k + 1, 0, a], rotations[k + 1, 1, a], rotations[k + 1, 2, a]
    return transform(R, scale(add(before, after), 0.5))


@kernel
def _noise_sigmas(motion: Preintegral, gyro_floor: float, accel_floor: float) -> np.ndarray:
    sigmas = np.empty((len(motion.sample_gaps), 9))
    for k, gap in enumerate(motion.sample_gaps):
        for a in range(3):
            gyro = max(gyro_floor, motion.noise[k, a]) ** 2 + tuning.UNSAMPLED_GYRO**2 * gap**3
            accel = max(accel_floor, motion.noise[k, 3 + a]) ** 2
            accel += tuning.UNSAMPLED_ACCEL**2 * gap**3
            rate = motion.noise[k, 6 + a] ** 2
            for block, density in enumerate((gyro, accel, rate)):
                sigmas[k, 3 * block + a] = (
                    density * (motion.times[k + 1] - motion.times[k])
                ) ** 0.5
    return sigmas


@kernel
def _pose_jacobians(
    times: np.ndarray, motion: Preintegral, start: np.ndarray, sigmas: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    by_state = np.zeros((len(times), 6, IMU_DIMENSION))
    by_noise = np.zeros((len(times), 6, 9 * len(sigmas)))
    axes = np.zeros((len(sigmas), 3, 3))
    for k in range(len(sigmas)):
        for a in range(3):
            store(axes[k, a], _axis_in_step(start, motion.rotations, k, a))
    for m, time in enumerate(times):
        outside = -time  # the seconds back to that time that lie in no step
        for k in range(len(sigmas)):
            step, end = (
                motion.times[k + 1] - motion.times[k],
                motion.times[k + 1] - motion.times[-1],
            )
            within = min(max(end - time, 0.0), step)  # the step's seconds after that time
            share, outside = within / max(step, 1e-12), outside - within
            for i in range(3):
                for a in range(3):
                    axis, column = axes[k, a, i], 9 * k + a
                    by_state[m, i, _U + a] -= within * axis * motion.unmeasured[k, a]
                    for b in range(3):
                        turn = within * motion.readings[k, b]
                        by_state[m, i, _S + SCALE_INDICES[a, b]] += turn * axis
                    by_noise[m, i, column] = -share * axis * sigmas[k, a]
                    lever = share * (end - within / 2 - time)
                    by_noise[m, _P + i, column + 3] = lever * axis * sigmas[k, 3 + a]
                    by_noise[m, i, column + 6] = -by_state[m, i, _U + a] * sigmas[k, 6 + a]
        for i in range(3):
            by_state[m, i, i] = by_state[m, _P + i, _P + i] = 1.0
            by_state[m, _P + i, _V + i] = time
            for a in range(3):
                by_state[m, i, _BG + a] = -time * axes[len(axes) // 2, a, i]
                by_state[m, i, _U + a] -= outside * axes[0, a, i] * motion.unmeasured[0, a]
    return by_state, by_noise
