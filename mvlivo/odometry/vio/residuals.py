"""Reprojection and RGB residuals. Both depend on the state through a track's predicted pixel."""

from typing import NamedTuple

import numpy as np

from mvlivo.odometry.esikf.state import BIASES, IMU, POSE, UNMEASURED_RATE, State
from mvlivo.odometry.esikf.update import NormalEquations
from mvlivo.odometry.vio.calibration import CAMERA
from mvlivo.odometry.vio.sampling import colours_and_gradients
from mvlivo.odometry.vio.tracks import Prediction

# Far above LK's own error: tracks share their first view's error and meet it again in each image.
_PIXEL_NOISE = 1.0
_COLOUR_NOISE = 15.0  # grey levels: vignetting, shading and the map's blur


class Residuals(NamedTuple):
    values: np.ndarray  # (N, D)
    by_pixel: np.ndarray  # (N, D, 2)
    covariances: np.ndarray  # (N, D, D)


def reprojection_residuals(prediction: Prediction, tracks: np.ndarray) -> Residuals:
    covariances = _pixel_covariances(prediction, tracks) + 4 * tracks["covariance"]
    by_pixel = np.broadcast_to(np.eye(2), covariances.shape)
    return Residuals(prediction.pixels - tracks["pixel"], by_pixel, covariances)


def colour_residuals(
    prediction: Prediction,
    tracks: np.ndarray,
    rgb: np.ndarray,
    map_points: np.ndarray,
    exposure: float,
) -> Residuals:
    """The image's colour at each predicted pixel, less the map point's, if that has one."""
    colours, gradients = colours_and_gradients(rgb, prediction.pixels)
    variances = _COLOUR_NOISE**2 + exposure**2 / (map_points["precision"] + np.float64(1e-12))
    # Most of the error is in brightness, which the channels share.
    covariances = variances[:, None, None] * (np.eye(3) + 1)
    covariances += gradients @ _pixel_covariances(prediction, tracks) @ gradients.swapaxes(1, 2)
    return Residuals(colours - exposure * map_points["colour"], gradients, covariances)


def state_jacobians(prediction: Prediction, transition: np.ndarray, state: State) -> np.ndarray:
    """(N, 2, dimension), given the transition from the filter's instant to the exposure."""
    view_by_state = np.zeros((6, state.dimension))
    view_by_state[:, IMU] = transition[POSE]
    # The few IMU samples in between are not integrated again.
    view_by_state[:, BIASES] = view_by_state[:, UNMEASURED_RATE] = 0
    jacobians = prediction.by_pose @ view_by_state
    jacobians[..., state.columns(CAMERA)] = prediction.by_calibration
    return jacobians


def normal_equations(jacobians: np.ndarray, *kinds: Residuals) -> NormalEquations:
    """Sum each track's residuals in its pixel's two dimensions, then lift them to the state."""
    on_pixel = np.zeros((len(jacobians), 2, 3))
    for values, by_pixel, covariances in kinds:
        stacked = np.concatenate([by_pixel, values[..., None]], axis=2)
        products = stacked.swapaxes(1, 2) @ np.linalg.solve(covariances, stacked)
        on_pixel += products[:, :2] / (1 + products[:, 2:, 2:])  # Cauchy weights
    H = jacobians.reshape(-1, jacobians.shape[-1])
    weighted = (on_pixel[..., :2] @ jacobians).reshape(-1, jacobians.shape[-1])
    return NormalEquations(H.T @ weighted, H.T @ on_pixel[..., 2].ravel())


def _pixel_covariances(prediction: Prediction, tracks: np.ndarray) -> np.ndarray:
    slide = tracks["plane_noise"][:, None] * prediction.by_plane_offset
    return _PIXEL_NOISE**2 * np.eye(2) + slide[:, :, None] * slide[:, None]
