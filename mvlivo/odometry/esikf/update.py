"""The iterated update: Eqs. 15 and 18 to 22 of Wang et al., with no covariance inverted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mvlivo.geometry.matrices import (
    add_product,
    add_product_transposed,
    add_times_transposed,
    add_transposed_product,
    eliminate,
    inner,
    product,
    times,
)
from mvlivo.jit import kernel, subroutine
from mvlivo.odometry.esikf import tuning
from mvlivo.odometry.esikf.state import Belief, Consider

_RIDGE = 1e-9


class NormalEquations(NamedTuple):
    """For residuals r with Jacobian H and covariance R."""

    information: np.ndarray  # H' R^-1 H
    gradient: np.ndarray  # H' R^-1 r


class Observed(NamedTuple):
    """The few quantities on which a sensor's residuals depend, as errors about the prior."""

    by_state: np.ndarray  # (M, dimension)
    covariance: np.ndarray  # (M, M)
    cross_covariance: np.ndarray  # (dimension, M), with the state
    tolerance: np.ndarray  # (M,): a step smaller than this ends the iteration

    @classmethod
    def linear(cls, prior: Belief, by_state: np.ndarray, tolerance: np.ndarray) -> "Observed":
        """Quantities that depend on the state alone."""
        cross_covariance = prior.covariance @ by_state.T
        return cls(by_state, by_state @ cross_covariance, cross_covariance, tolerance)


class Innovation(NamedTuple):
    """How far a measurement lies from the prior, less what the calibration's errors explain."""

    nis: float  # the normalised innovation squared
    degrees_of_freedom: float
    noise_scale: float  # the factor on the sensor's nominal variance that this measurement suggests
    of_pose: np.ndarray = np.zeros(6)  # along the IMU's rotation and position, in its sigmas


class Posterior(NamedTuple):
    belief: Belief
    error: np.ndarray  # of the observed quantities
    innovation: Innovation


def iterated_update(
    prior: Belief,
    observed: Observed,
    linearise: Callable[[np.ndarray, int], NormalEquations],
    max_iterations: int,
    noise_scale: float = 1.0,
    correlated_updates: float = 1.0,
) -> Posterior:
    """Minimise the prior's and the residuals' costs by Gauss-Newton.

    `linearise` gets the observed quantities' current error, and the iteration's number from 0.
    The residuals' variance is their nominal one times `noise_scale`, or more if they scatter more.
    If successive updates share their errors, `correlated_updates` of them count as one.
    """
    error, noise_scale = np.zeros(len(observed.tolerance)), float(noise_scale)
    for iteration in range(max_iterations):
        equations = linearise(error, iteration)
        error, measured, is_settled = _step(observed, equations, error, noise_scale)
        if is_settled:
            break
    consider = prior.consider or Consider.none(len(prior.covariance))
    noise = noise_scale, float(correlated_updates)
    correction, covariance, consider, error, innovation = _posterior(
        prior.covariance, consider, observed, equations.information, measured, noise
    )
    state = prior.state.plus(correction)
    belief = Belief(prior.stamp_ns, state, covariance, prior.consider and consider)
    return Posterior(belief, error, innovation)


def linear_update(
    prior: Belief,
    by_state: np.ndarray,
    residuals: ArrayLike,
    sigmas: ArrayLike,
    noise_scale: float = 1.0,
) -> Posterior:
    """Given numbers that are linear in the state. A residual is predicted less measured."""
    weights = np.atleast_1d(sigmas) ** -2.0
    observed = Observed.linear(prior, np.atleast_2d(by_state), np.zeros(len(weights)))
    equations = NormalEquations(np.diag(weights), weights * residuals)
    return iterated_update(prior, observed, lambda *_: equations, 1, noise_scale)


@kernel
def _step(
    observed: Observed, equations: NormalEquations, error: np.ndarray, noise_scale: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The next error, the information times the measurement, and whether the step was small."""
    (information, gradient), S, is_settled = equations, observed.covariance, True
    measured = times(information, error)
    for i in range(len(S)):
        measured[i] -= gradient[i]
    _, weighted = _solved(information, S, information[:0], measured, noise_scale)
    following = times(S, weighted)
    for i in range(len(S)):
        is_settled &= abs(following[i] - error[i]) < observed.tolerance[i]
    return following, measured, is_settled


@kernel
def _posterior(
    P: np.ndarray,
    consider: Consider,
    observed: Observed,
    information: np.ndarray,
    measured: np.ndarray,
    noise: tuple[float, float],
) -> tuple[np.ndarray, np.ndarray, Consider, np.ndarray, Innovation]:
    """The state's correction, its covariance, and the rest of `Posterior`."""
    (by_state, S, cross_covariance, _), (noise_scale, correlated_updates) = observed, noise
    by_calibration = product(by_state, consider.sensitivity)
    # The inverse of the innovation's covariance, and the innovation times that.
    weight, weighted = _solved(information, S, information, measured, noise_scale)
    unexplained = _unexplained(consider, by_calibration, weight, weighted)
    innovation = _innovation(observed, information, weight, unexplained, noise_scale)
    wider = max(innovation.noise_scale, noise_scale) * correlated_updates
    if wider > noise_scale:
        weight, weighted = _solved(information, S, information, measured, wider)

    gain, covariance = product(cross_covariance, weight), P.copy()
    add_product_transposed(covariance, gain, cross_covariance, -1.0)
    for i in range(len(P)):
        for j in range(i):
            covariance[i, j] = covariance[j, i] = (covariance[i, j] + covariance[j, i]) / 2
    sensitivity, matrix = consider.sensitivity.copy(), consider.information.copy()
    vector = consider.information_vector.copy()
    add_product(sensitivity, gain, by_calibration, -1.0)
    add_transposed_product(matrix, by_calibration, product(weight, by_calibration), 1.0)
    add_times_transposed(vector, by_calibration, weighted, 1.0)
    consider = Consider(sensitivity, consider.mean, consider.covariance, matrix, vector)
    return times(cross_covariance, weighted), covariance, consider, times(S, weighted), innovation


@subroutine
def _solved(
    A: np.ndarray, B: np.ndarray, columns: np.ndarray, vector: np.ndarray, diagonal: float
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of diagonal I + A B, times a matrix given by its columns, and times a vector."""
    size, count = len(vector), len(columns)
    rows = np.zeros((size, size + count + 1))
    add_product(rows, A, B, 1.0)
    for i in range(size):
        rows[i, i] += diagonal
        rows[i, -1] = vector[i]
        for j in range(count):
            rows[i, size + j] = columns[j, i]
    eliminate(rows)
    return rows[:, size:-1].copy(), rows[:, -1].copy()


@subroutine
def _unexplained(
    consider: Consider, by_calibration: np.ndarray, weight: np.ndarray, weighted: np.ndarray
) -> tuple[np.ndarray, float]:
    """The weighted innovation less what the calibration explains, and that explanation's NIS."""
    C, weighted_jacobian = consider.covariance, product(weight, by_calibration)
    matrix, vector = np.zeros(C.shape), np.zeros(len(C))
    add_transposed_product(matrix, by_calibration, weighted_jacobian, 1.0)
    add_times_transposed(vector, by_calibration, weighted, 1.0)
    add_times_transposed(vector, matrix, consider.mean, -1.0)
    _, explained = _solved(matrix, C, C[:0], vector, np.float64(1.0))
    errors, left = consider.mean.copy(), weighted.copy()
    add_times_transposed(errors, C, explained, 1.0)
    for i in range(len(left)):
        left[i] -= inner(weighted_jacobian[i], errors)
    return left, inner(explained, times(C, explained))


@subroutine
def _innovation(
    observed: Observed,
    information: np.ndarray,
    weight: np.ndarray,
    unexplained: tuple[np.ndarray, float],
    noise_scale: float,
) -> Innovation:
    """Splits the NIS into the prior's part and the sensor's, as variance component estimation does.

    The observed quantities are few, such as the poses that six sectors of a scan give. Errors that
    a sector's points share do not average out there, so the sensor's part counts them in full.
    """
    (by_state, S, _, _), (weighted, priors_part) = observed, unexplained
    priors_part += inner(weighted, times(S, weighted))
    size, rows = len(S), np.zeros((len(S), 2 * len(S)))
    for i in range(size):
        for j in range(size):
            rows[i, j] = information[i, j] / noise_scale
        # The ridge stands in for a pseudo-inverse, where some directions are not observed.
        rows[i, i] += _RIDGE * rows[i, i] + _RIDGE
        rows[i, size + i] = 1.0
    eliminate(rows)
    freedom = priors_freedom = sensors_part = 0.0
    for i in range(size):
        freedom += 1 - _RIDGE * (information[i, i] / noise_scale + 1) * rows[i, size + i]
        priors_freedom += inner(weight[i], S[i])
        sensors_part += weighted[i] * inner(rows[i][size:], weighted)
    freedom, trust = max(freedom, 0.0), tuning.NOISE_SCALE_FREEDOM
    noise_scale *= (trust + sensors_part) / (trust + max(freedom - priors_freedom, 0.0))

    of_pose = np.zeros(6)
    for a in range(6):
        column = by_state[:, a].copy()
        of_pose[a] = (
            inner(weighted, column) / (abs(inner(column, times(weight, column))) + _RIDGE) ** 0.5
        )
    return Innovation(priors_part + sensors_part, freedom, noise_scale, of_pose)
