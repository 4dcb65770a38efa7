"""The iterated update: Eqs. 15 and 18 to 22 of Wang et al., with no covariance inverted."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dgetrf, dgetri, dgetrs

from mvlivo.odometry.esikf import tuning
from mvlivo.odometry.esikf.state import POSE, Belief, Consider

_RIDGE = 1e-9
_identity = functools.lru_cache(16)(np.eye)
_Factors = tuple[np.ndarray, np.ndarray]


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
    by_state, S, cross_covariance, tolerance = observed
    error, identity = np.zeros(len(S)), _identity(len(S))
    for iteration in range(max_iterations):
        information, gradient = linearise(error, iteration)
        information, gradient = information / noise_scale, gradient / noise_scale
        measured = information @ error - gradient  # the information times the measurement
        system = information @ S
        factors = _factorised(identity + system)
        weighted = _solved(factors, measured)  # the innovation, by the inverse of its covariance
        error, before = S @ weighted, error
        if np.count_nonzero(abs(error - before) < tolerance) == len(S):
            break

    weight = _inverse(factors) @ information
    innovation = _innovation(prior, observed, information, weight, weighted, noise_scale)
    if (factor := max(innovation.noise_scale / noise_scale, 1.0) * correlated_updates) > 1:
        inverse = _inverse(_factorised(factor * identity + system))
        weight, weighted = inverse @ information, inverse @ measured
    gain = cross_covariance @ weight
    covariance = prior.covariance - gain @ cross_covariance.T
    if (consider := prior.consider) is not None:
        by_calibration = by_state @ consider.sensitivity
        consider = Consider(
            consider.sensitivity - gain @ by_calibration,
            consider.mean,
            consider.covariance,
            consider.information + by_calibration.T @ weight @ by_calibration,
            consider.information_vector + weighted @ by_calibration,
        )
    state = prior.state.plus(cross_covariance @ weighted)
    belief = Belief(prior.stamp_ns, state, (covariance + covariance.T) / 2, consider)
    return Posterior(belief, S @ weighted, innovation)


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


def _innovation(
    prior: Belief,
    observed: Observed,
    information: np.ndarray,
    weight: np.ndarray,
    weighted: np.ndarray,
    noise_scale: float,
) -> Innovation:
    """Splits the NIS into the prior's part and the sensor's, as variance component estimation does.

    The observed quantities are few, such as the poses that six sectors of a scan give. Errors that
    a sector's points share do not average out there, so the sensor's part counts them in full.
    """
    by_state, S, _, _ = observed
    priors_part, priors_freedom = 0.0, float(np.vdot(weight, S))
    if (consider := prior.consider) is not None:
        by_calibration, C = by_state @ consider.sensitivity, consider.covariance
        weighted_jacobian = weight @ by_calibration
        weighted = weighted - weighted_jacobian @ consider.mean
        system = _identity(len(C)) + by_calibration.T @ weighted_jacobian @ C
        explained = _solved(_factorised(system), weighted @ by_calibration)
        weighted, priors_part = (
            weighted - weighted_jacobian @ (C @ explained),
            explained @ C @ explained,
        )
    priors_part += weighted @ S @ weighted

    # The ridge stands in for a pseudo-inverse, where some directions are not observed.
    ridge = _RIDGE * information.diagonal() + _RIDGE
    inverse = _inverse(_factorised(information + _identity(len(S)) * ridge))
    freedom = max(len(S) - float(ridge @ inverse.diagonal()), 0.0)
    sensors_part, sensors_freedom = weighted @ inverse @ weighted, max(freedom - priors_freedom, 0)
    trust = tuning.NOISE_SCALE_FREEDOM
    noise_scale *= (trust + sensors_part) / (trust + sensors_freedom)

    by_pose = by_state[:, POSE]
    of_pose = weighted @ by_pose / np.sqrt(abs((by_pose.T @ weight @ by_pose).diagonal()) + _RIDGE)
    return Innovation(float(priors_part + sensors_part), freedom, noise_scale, of_pose)


def _factorised(matrix: np.ndarray) -> _Factors:
    """LU, straight from LAPACK: at this size, NumPy's checks cost as much as the algebra. Values
    that are not finite come out as such, and the consistency test rejects them."""
    return dgetrf(matrix)[:2]


def _solved(factors: _Factors, vector: np.ndarray) -> np.ndarray:
    return dgetrs(*factors, vector)[0]


def _inverse(factors: _Factors) -> np.ndarray:
    return dgetri(*factors)[0]
