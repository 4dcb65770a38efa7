"""The poses at a few even steps through a scan, on which all its points' places depend."""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry.matrices import add_product, add_product_transposed
from mvlivo.geometry.vectors import cross, row, transform
from mvlivo.jit import kernel
from mvlivo.odometry.esikf.imu import Preintegral
from mvlivo.odometry.esikf.propagation import Prior
from mvlivo.odometry.esikf.state import IMU_DIMENSION
from mvlivo.odometry.esikf.update import Observed
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.calibration import DELAY, ELEVATION

_TOLERANCE = np.array(
    ([tuning.SETTLED_RAD] * 3 + [tuning.SETTLED_M] * 3) * tuning.KNOTS + [tuning.SETTLED_RAD]
)


class Knots(NamedTuple):
    """The IMU's motion at even steps back through a scan, as it was assumed in deskewing."""

    times: np.ndarray  # (M,) seconds after the scan's end, descending from 0
    end: float  # the scan's end, in seconds after the filter's instant
    poses: np.ndarray  # (M, 4, 4) T_world_imu
    twists: np.ndarray  # (M, 6) angular and linear velocity, in the world's axes
    time_sigma: float  # of the scan's stamp


@kernel
def knots_along(
    backwards: Preintegral,
    path: tuple[np.ndarray, np.ndarray],
    span: float,
    end: float,
    time_sigma: float,
) -> Knots:
    """`path` is what `path_along` gives for that motion."""
    (poses, velocities), step = path, span / (tuning.KNOTS - 1)
    times, twists = np.zeros(tuning.KNOTS), np.zeros((tuning.KNOTS, 6))
    chosen = np.zeros((tuning.KNOTS, 4, 4))
    for m in range(tuning.KNOTS):
        times[m], nearest, total = -m * step, 0, 0.0
        for k, time in enumerate(backwards.times):
            if abs(time - times[m]) < abs(backwards.times[nearest] - times[m]):
                nearest = k
            # Averaged over a knot's span, since the gyro's noise would pass for motion.
            weight = max(1 - abs(time - times[m]) / step, 1e-9)
            total += weight
            twist = transform(poses[k], row(backwards.rates, k)) + row(velocities, k)
            for a in range(6):
                twists[m, a] += weight / total * (twist[a] - twists[m, a])
        for a in range(16):
            chosen[m, a // 4, a % 4] = poses[nearest, a // 4, a % 4]
    return Knots(times, end, chosen, twists, time_sigma)


def observed_at(knots: Knots, prior: Prior, lidar: str) -> Observed:
    """The errors of the knots' poses, with the IMU's noise in the scan, and of the elevation."""
    state = prior.belief.state
    jacobians = (
        *prior.pose_jacobians(knots.end + knots.times),
        state.blocks[lidar].pose_jacobians(knots.poses[:, :3, :3], knots.twists),
    )
    covariance, first = np.ascontiguousarray(prior.belief.covariance), state.columns(lidar).start
    levers = knots.poses[:, :3, 3] - state.position
    found = _observed(jacobians, first, levers, covariance, prior.by_noise, knots.time_sigma)
    return Observed(*found, _TOLERANCE)


@kernel
def _observed(
    jacobians: tuple[np.ndarray, np.ndarray, np.ndarray],
    first: int,
    levers: np.ndarray,
    P: np.ndarray,
    state_by_noise: np.ndarray,
    time_sigma: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `jacobians` are by the IMU's block, by its noise, and by the LiDAR's block, which starts
    at the column `first`."""
    size, (of_imu, of_noise, of_lidar) = 6 * len(levers) + 1, jacobians
    by_state, by_noise = np.zeros((size, len(P))), np.zeros((size, of_noise.shape[2]))
    for part, whole, start in (
        (of_imu, by_state, 0),
        (of_noise, by_noise, 0),
        (of_lidar, by_state, first),
    ):
        for m in range(len(levers)):
            for j in range(part.shape[2]):
                turn = part[m, 0, j], part[m, 1, j], part[m, 2, j]
                shift = cross(row(levers, m), turn)  # all turn about the one pivot
                for a in range(3):
                    whole[6 * m + a, start + j] = turn[a]
                    whole[6 * m + 3 + a, start + j] = part[m, 3 + a, j] + shift[a]
    by_state[-1, first + ELEVATION] = 1.0

    # That same noise has made the state uncertain.
    shared, cross_covariance = np.zeros((IMU_DIMENSION, size)), np.zeros((len(P), size))
    add_product_transposed(shared, state_by_noise, by_noise)
    add_product_transposed(cross_covariance, P, by_state)
    covariance = np.zeros((size, size))
    add_product_transposed(covariance, by_noise, by_noise)
    for i in range(size):
        for k in range(IMU_DIMENSION):
            cross_covariance[k, i] += shared[k, i]
            for j in range(size * (by_state[i, k] != 0)):
                covariance[j, i] += by_state[i, k] * shared[k, j]
        for j in range(size):
            delays = by_state[i, first + DELAY] * by_state[j, first + DELAY]
            covariance[i, j] += time_sigma**2 * delays
    add_product(covariance, by_state, cross_covariance)
    return by_state, covariance, cross_covariance
