"""The iterated update: Eqs. 15 and 18 to 22 of Wang et al., with no covariance inverted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mvlivo.odometry.esikf import tuning
from mvlivo.odometry.esikf.state import POSE, Belief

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
    by_state, S, cross_covariance, tolerance = observed
    error, identity = np.zeros(len(S)), np.eye(len(S))
    for iteration in range(max_iterations):
        information, gradient = (part / noise_scale for part in linearise(error, iteration))
        measured = information @ error - gradient  # the information times the measurement
        error, before = S @ np.linalg.solve(identity + information @ S, measured), error
        if (np.abs(error - before) < tolerance).all():
            break

    def solved(factor: float) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of the innovation's covariance, and the innovation weighted by that."""
        both = np.linalg.solve(factor * identity + information @ S, np.c_[information, measured])
        return both[:, :-1], both[:, -1]

    weight, weighted = solved(1.0)
    innovation = _innovation(prior, observed, information, weight, weighted, noise_scale)
    if (factor := max(innovation.noise_scale / noise_scale, 1.0) * correlated_updates) > 1:
        weight, weighted = solved(factor)
    gain = cross_covariance @ weight
    covariance = prior.covariance - gain @ cross_covariance.T
    if (consider := prior.consider) is not None:
        by_calibration = by_state @ consider.sensitivity
        consider = consider._replace(
            sensitivity=consider.sensitivity - gain @ by_calibration,
            information=consider.information + by_calibration.T @ weight @ by_calibration,
            information_vector=consider.information_vector + by_calibration.T @ weighted,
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
    priors_part, priors_freedom = 0.0, float((weight * S).sum())
    if (consider := prior.consider) is not None:
        by_calibration, C = by_state @ consider.sensitivity, consider.covariance
        weighted_jacobian = weight @ by_calibration
        weighted = weighted - weighted_jacobian @ consider.mean
        system = np.eye(len(C)) + by_calibration.T @ weighted_jacobian @ C
        explained = np.linalg.solve(system, by_calibration.T @ weighted)
        weighted, priors_part = (
            weighted - weighted_jacobian @ (C @ explained),
            explained @ C @ explained,
        )
    priors_part += weighted @ S @ weighted

    # The ridge stands in for a pseudo-inverse, where some directions are not observed.
    ridge = _RIDGE * information.diagonal() + _RIDGE
    inverse = np.linalg.inv(information + np.diag(ridge))
    freedom = max(len(S) - float(ridge @ inverse.diagonal()), 0.0)
    sensors_part, sensors_freedom = weighted @ inverse @ weighted, max(freedom - priors_freedom, 0)
    trust = tuning.NOISE_SCALE_FREEDOM
    noise_scale *= (trust + sensors_part) / (trust + sensors_freedom)

    by_pose = by_state[:, POSE]
    of_pose = weighted @ by_pose / np.sqrt(np.abs((weight @ by_pose * by_pose).sum(0)) + _RIDGE)
    return Innovation(float(priors_part + sensors_part), freedom, noise_scale, of_pose)
