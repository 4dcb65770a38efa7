"""The iterated update, with the gain in the state's dimension."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvlivo.geometry import so3
from mvlivo.odometry.esikf.state import (
    CAMERA_ROTATION,
    DIMENSION,
    POSITION,
    ROTATION,
    Belief,
    State,
)

_SETTLED_RAD, _SETTLED_M = 1e-4, 1e-3


class NormalEquations(NamedTuple):
    """For residuals r with Jacobian H and covariance R."""

    information: np.ndarray  # H' R^-1 H
    gradient: np.ndarray  # H' R^-1 r


def iterated_update(
    prior: Belief,
    start: State,
    linearise: Callable[[State, int], NormalEquations],
    max_iterations: int,
) -> Belief:
    """Minimise the prior's and the residuals' costs by Gauss-Newton, from `start`.

    `linearise` gets the current state and the iteration's number, from 0.
    """
    state, covariance = start, prior.covariance
    for iteration in range(max_iterations):
        information, gradient = linearise(state, iteration)
        offset = state.minus(prior.state)
        transport = prior_transport(offset)
        P = transport @ prior.covariance @ transport.T
        # (P^-1 + information)^-1, written so that a state may be held fixed with zero variance.
        covariance = np.linalg.solve(np.eye(DIMENSION) + P @ information, P)
        step = covariance @ (information @ offset - gradient) - offset
        state = state.plus(step)
        if max(abs(step[ROTATION])) < _SETTLED_RAD and max(abs(step[POSITION])) < _SETTLED_M:
            break
    return Belief(prior.stamp_ns, state, (covariance + covariance.T) / 2)


def prior_transport(offset: np.ndarray) -> np.ndarray:
    """Maps errors about the prior to errors about the state that lies `offset` from it."""
    transport = np.eye(DIMENSION)
    for block in (ROTATION, CAMERA_ROTATION):
        transport[block, block] = so3.left_jacobian(offset[block])
    return transport
