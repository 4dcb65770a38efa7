"""The update that one image's tracks give, weighted by the residuals that they really have."""

from typing import NamedTuple

import numpy as np

from mvlivo.odometry.esikf.state import Belief
from mvlivo.odometry.esikf.update import NormalEquations, Observed, iterated_update
from mvlivo.odometry.vio import tuning
from mvlivo.odometry.vio.residuals import (
    ColourResiduals,
    Residuals,
    normal_equations,
    observed_columns,
    spread,
)


class Fit(NamedTuple):
    belief: Belief
    innovation: float
    spread: float  # of the whitened residuals that are left
    view_information: np.ndarray  # (6, 6), given the keyframes and the depths

    @property
    def is_credible(self) -> bool:
        return self.innovation < tuning.INNOVATION_GATE and self.spread < tuning.WORST_SPREAD

    @property
    def constrains_pose(self) -> bool:
        """Whether the view is placed in all directions, even with its rotation left free."""
        floor = np.diag(np.repeat([0, tuning.AIDING_SIGMA_M**-2], 3))
        return bool(np.linalg.eigvalsh(self.view_information - floor)[0] > 0)


def fit_tracks(
    prior: Belief,
    reprojection: Residuals,
    colour: ColourResiduals,
    usual_spread: float,
    quality: float,
) -> Fit:
    """Minimise Eq. 28 of Wang et al. The iterations weigh the residuals anew.

    An image that cannot agree with the prior keeps a wide spread, and so weakens itself.
    """
    columns = observed_columns(prior.state)
    share = quality / tuning.CORRELATED_IMAGES
    colour = ColourResiduals(*(share * tuning.USE_COLOUR_RESIDUAL * part for part in colour))
    view_information = np.zeros((6, 6))

    def linearise(error: np.ndarray, _: int) -> NormalEquations:
        values = reprojection.after(error)
        variance = max(spread(values), usual_spread, tuning.LEAST_SPREAD) ** 2
        weights = 1 / (variance + (values * values).sum(1) / tuning.CAUCHY_SPREADS**2)
        weights *= share * tuning.USE_REPROJECTION
        found = normal_equations(reprojection.jacobians, values, weights, colour)
        view_information[:] = found.information[-6:, -6:]
        return found

    tolerance = np.full(len(columns), np.inf)
    tolerance[-6:] = np.repeat([tuning.SETTLED_RAD, tuning.SETTLED_M], 3)
    cross_covariance = prior.covariance.take(columns, 1)
    by_state = np.eye(len(prior.covariance))[columns]
    observed = Observed(by_state, cross_covariance[columns], cross_covariance, tolerance)
    belief, error, innovation = iterated_update(prior, observed, linearise, tuning.MAX_ITERATIONS)
    return Fit(belief, innovation, spread(reprojection.after(error)), view_information)
