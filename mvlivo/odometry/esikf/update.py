"""The iterated update: Eqs. 15 and 18 to 22 of Wang et al., with no covariance inverted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mvlivo.odometry.esikf import tuning
from mvlivo.odometry.esikf.state import Belief, Held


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


class Posterior(NamedTuple):
    belief: Belief
    error: np.ndarray  # of the observed quantities
    innovation: float  # that error's squared Mahalanobis length under the prior


def iterated_update(
    prior: Belief,
    observed: Observed,
    linearise: Callable[[np.ndarray, int], NormalEquations],
    max_iterations: int,
) -> Posterior:
    """Minimise the prior's and the residuals' costs by Gauss-Newton.

    `linearise` gets the observed quantities' current error, and the iteration's number from 0.
    """
    by_state, S, cross_covariance, tolerance = observed
    error = np.zeros(len(S))
    for iteration in range(max_iterations):
        information, gradient = linearise(error, iteration)
        system = np.eye(len(S)) + information @ S
        pull = np.linalg.solve(system, information @ error - gradient)
        error, before = S @ pull, error
        if (np.abs(error - before) < tolerance).all():
            break
    weight = np.linalg.solve(system, information)  # the inverse of the innovation's covariance
    gain = cross_covariance @ weight
    covariance = prior.covariance - gain @ cross_covariance.T
    if (held := prior.held) is not None:
        seen = by_state @ held.sensitivity
        # What no calibration can explain shows errors that the model lacks, and discounts this.
        left = pull - weight @ seen @ np.linalg.solve(held.information, held.evidence)
        share = 1 / max(left @ S @ left / tuning.USUAL_INNOVATION, 1.0)
        held = Held(
            held.columns,
            held.sensitivity - gain @ seen,
            held.information + share * seen.T @ weight @ seen,
            held.evidence + share * seen.T @ pull,
        )
    state = prior.state.plus(cross_covariance @ pull)
    belief = Belief(prior.stamp_ns, state, (covariance + covariance.T) / 2, held)
    return Posterior(belief, error, float(pull @ error))


def linear_update(
    prior: Belief, by_state: np.ndarray, residuals: ArrayLike, sigmas: ArrayLike
) -> Belief:
    """Given numbers that are linear in the state. A residual is predicted less measured."""
    weights = np.atleast_1d(sigmas) ** -2.0
    observed = Observed.linear(prior, np.atleast_2d(by_state), np.zeros(len(weights)))
    equations = NormalEquations(np.diag(weights), weights * residuals)
    return iterated_update(prior, observed, lambda *_: equations, 1).belief
