"""The poses at a few even steps through a scan, on which all its points' places depend."""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry.matrices import add_product, add_product_transposed, product
from mvlivo.geometry.vectors import cross, row, store, subtract, transform, vector
from mvlivo.jit import kernel
from mvlivo.odometry.esikf.imu import Preintegral
from mvlivo.odometry.esikf.propagation import Prior
from mvlivo.odometry.esikf.state import POSITION_ROW, VELOCITY_ROW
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
    states: np.ndarray  # (M, 5, 3): packed, as from `path_along`
    twists: np.ndarray  # (M, 6) angular and linear velocity, in the world's axes
    time_sigma: float  # of the scan's stamp


@kernel
def knots_along(
    backwards: Preintegral,
    path: np.ndarray,
    span: float,
    end: float,
    time_sigma: float,
) -> Knots:
    """`path` is what `path_along` gives for that motion."""
    step = span / (tuning.KNOTS - 1)
    times, twists = np.zeros(tuning.KNOTS), np.zeros((tuning.KNOTS, 6))
    states = np.zeros((tuning.KNOTS, path.shape[1], 3))
    for m in range(tuning.KNOTS):
        times[m], nearest, total = -m * step, 0, 0.0
        for k, time in enumerate(backwards.times):
            if abs(time - times[m]) < abs(backwards.times[nearest] - times[m]):
                nearest = k
            # Averaged over a knot's span, since the gyro's noise would pass for motion.
            weight = max(1 - abs(time - times[m]) / step, 1e-9)
            total += weight
            twist = transform(path[k], row(backwards.rates, k)) + row(path[k], VELOCITY_ROW)
            for a in range(6):
                twists[m, a] += weight / total * (twist[a] - twists[m, a])
        for a in range(path.shape[1]):
            store(states[m, a], row(path[nearest], a))
    return Knots(times, end, states, twists, time_sigma)


def observed_at(knots: Knots, prior: Prior, lidar: str) -> Observed:
    """The errors of the knots' poses, with the IMU's noise in the scan, and of the elevation."""
    state = prior.belief.state
    jacobians = (
        *prior.pose_jacobians(knots.end + knots.times),
        state.blocks[lidar].pose_jacobians(knots.states, knots.twists),
    )
    first, P = state.columns(lidar).start, prior.belief.covariance
    found = _observed(jacobians, first, knots, state.position, P, prior.by_noise)
    return Observed(*found, _TOLERANCE)


@kernel
def _observed(
    jacobians: tuple[np.ndarray, np.ndarray, np.ndarray],
    first: int,
    knots: Knots,
    pivot: np.ndarray,
    P: np.ndarray,
    state_by_noise: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `jacobians` are by the IMU's block, by its noise, and by the LiDAR's block, which starts
    at the column `first`."""
    size, (of_imu, of_noise, of_lidar) = 6 * len(knots.times) + 1, jacobians
    by_state, by_noise = np.zeros((size, len(P))), np.zeros((size, of_noise.shape[2]))
    for part, whole, start in (
        (of_imu, by_state, 0),
        (of_noise, by_noise, 0),
        (of_lidar, by_state, first),
    ):
        for m in range(len(knots.times)):
            lever = subtract(row(knots.states[m], POSITION_ROW), vector(pivot))
            for j in range(part.shape[2]):
                turn = part[m, 0, j], part[m, 1, j], part[m, 2, j]
                shift = cross(lever, turn)  # all turn about the one pivot
                for a in range(3):
                    whole[6 * m + a, start + j] = turn[a]
                    whole[6 * m + 3 + a, start + j] = part[m, 3 + a, j] + shift[a]
    by_state[-1, first + ELEVATION] = 1.0

    # That same noise has made the state uncertain.
    cross_covariance, covariance = np.zeros((len(P), size)), np.zeros((size, size))
    add_product_transposed(cross_covariance, state_by_noise, by_noise, 1.0)
    shared = product(by_state, cross_covariance)
    add_product_transposed(cross_covariance, P, by_state, 1.0)
    add_product(covariance, by_state, cross_covariance, 1.0)
    add_product_transposed(covariance, by_noise, by_noise, 1.0)
    for i in range(size):
        for j in range(size):
            delays = by_state[i, first + DELAY] * by_state[j, first + DELAY]
            covariance[i, j] += shared[j, i] + knots.time_sigma**2 * delays
    return by_state, covariance, cross_covariance
