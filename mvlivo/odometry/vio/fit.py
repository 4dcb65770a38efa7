"""The update that one image's tracks give."""

from typing import NamedTuple

import numpy as np

from mvlivo.odometry.esikf.consider import covariance_by_sensor
from mvlivo.odometry.esikf.state import Belief
from mvlivo.odometry.esikf.update import NormalEquations, Observed, Posterior, iterated_update
from mvlivo.odometry.vio import tuning
from mvlivo.odometry.vio.residuals import (
    ColourResiduals,
    Residuals,
    normal_equations,
    observed_columns,
    robust_sigma,
)


class Fit(NamedTuple):
    posterior: Posterior
    sigma: float  # of the whitened residuals that are left


def fit_tracks(
    prior: Belief,
    camera: str,
    reprojection: Residuals,
    colour: ColourResiduals,
    quality: float,
    noise_scale: float,
    correlated_images: float,
    is_further: bool,
) -> Fit:
    """Minimise Eq. 28 of Wang et al. The iterations weigh the residuals anew.

    A camera `is_further` if the LiDAR holds the pose. It then counts only for what is known of its
    calibration, and cannot pull a good pose toward a wrong one.
    """
    columns = observed_columns(prior.state, camera)
    colour = ColourResiduals(*(quality * part for part in colour))

    def linearise(error: np.ndarray, _: int) -> NormalEquations:
        values = reprojection.after(error)
        width = tuning.CAUCHY_SIGMAS * max(robust_sigma(values), tuning.LEAST_SIGMA_SHARE)
        weights = tuning.LEAST_SIGMA_SHARE**-2 / (1 + (values * values).sum(1) / width**2)
        weights *= quality
        return normal_equations(reprojection.jacobians, values, weights, colour)

    tolerance = np.full(len(columns), np.inf)
    tolerance[-6:] = np.repeat([tuning.SETTLED_RAD, tuning.SETTLED_M], 3)
    cross_covariance = prior.covariance.take(columns, 1)
    by_state = np.eye(len(prior.covariance))[columns]
    observed = Observed(by_state, cross_covariance[columns], cross_covariance, tolerance)
    if is_further:
        doubt = covariance_by_sensor(prior, by_state, camera)
        observed = observed._replace(covariance=observed.covariance + doubt)
    posterior = iterated_update(
        prior, observed, linearise, tuning.MAX_ITERATIONS, noise_scale, correlated_images
    )
    return Fit(posterior, robust_sigma(reprojection.after(posterior.error)))
