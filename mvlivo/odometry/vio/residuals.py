"""Reprojection and colour residuals. Both depend on the state through a track's predicted pixel."""

import math
from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import dot, row
from mvlivo.jit import kernel
from mvlivo.odometry.esikf.state import State
from mvlivo.odometry.esikf.update import NormalEquations
from mvlivo.odometry.vio import tuning
from mvlivo.odometry.vio.tracks import Prediction
from mvlivo.odometry.vio.window import window_of, window_values

_MEDIAN_CHI_SQUARE = 2 * math.log(2)  # with two degrees of freedom


class Residuals(NamedTuple):
    """Whitened by each track's nominal covariance, and so linear in the observed states' error."""

    values: np.ndarray  # (N, 2)
    jacobians: np.ndarray  # (N, 2, M), by the `observed_columns`
    whiteners: np.ndarray  # (N, 2, 2): from pixels to these units

    def after(self, error: np.ndarray) -> np.ndarray:
        return self.values + self.jacobians @ error


class ColourResiduals(NamedTuple):
    """Each track's three channels, summed in the two dimensions of its whitened residual."""

    information: np.ndarray  # (N, 2, 2)
    gradient: np.ndarray  # (N, 2), where the prediction meets the tracked pixel


def observed_columns(state: State, camera: str) -> np.ndarray:
    """The states on which tracks depend: the LiDAR's, the camera's and the window's."""
    return np.r_[state.columns("lidar"), state.columns(camera), state.columns(window_of(camera))]


def whiteners(prediction: Prediction, tracks: np.ndarray) -> np.ndarray:
    """The inverse roots of the pixels' covariances: Eq. 30 of Wang et al."""
    return _whiteners(tracks, tracks["plane_noise"][:, None] * prediction.by_plane_offset)


def reprojection_residuals(
    prediction: Prediction, tracks: np.ndarray, state: State, camera: str
) -> Residuals:
    """Predicted less tracked pixels: Eqs. 25 and 29 of Wang et al.

    The window's last six states are this image's view.
    """
    roots = whiteners(prediction, tracks)
    values = (roots @ (prediction.pixels - tracks["pixel"])[..., None])[..., 0]
    return Residuals(values, roots @ pixel_jacobians(prediction, tracks, state, camera), roots)


def pixel_jacobians(
    prediction: Prediction, tracks: np.ndarray, state: State, camera: str
) -> np.ndarray:
    """(N, 2, M), by the `observed_columns`."""
    window = window_values(state, camera)
    by_lidar = prediction.by_plane_offset[..., None] * tracks["plane_by_lidar"][:, None]
    by_window = np.zeros((len(tracks), 2, len(window)))
    by_window[..., -6:] = prediction.by_pose
    jacobians = np.concatenate([by_lidar, prediction.by_calibration, by_window], axis=2)
    _scatter(tracks, window, prediction.by_keyframe, prediction.by_plane_offset.copy(), jacobians)
    return jacobians


@kernel
def colour_residuals(
    misfits: np.ndarray, gradients: np.ndarray, variances: np.ndarray, roots: np.ndarray
) -> ColourResiduals:
    """Eqs. 27, 31 and 32 of Wang et al., linearised at the tracked pixels.

    `misfits` (N, 3) are the image's colours there less the tracks' own, `gradients` (N, 3, 2) the
    image's, and `variances` (N,) those of one channel. `roots` are the reprojection's whiteners.
    """
    found = ColourResiduals(np.empty((len(misfits), 2, 2)), np.empty((len(misfits), 2)))
    stacked, products = np.empty((3, 3)), np.empty((3, 3))
    for i in range(len(misfits)):
        for channel in range(3):  # by the whitened pixel, so through the triangle's inverse
            by_y = gradients[i, channel, 1] / roots[i, 1, 1]
            by_x = (gradients[i, channel, 0] - by_y * roots[i, 1, 0]) / roots[i, 0, 0]
            stacked[0, channel], stacked[1, channel] = by_x, by_y
            stacked[2, channel] = misfits[i, channel]
        # Most of the error is in brightness, so the covariance is variance * (I + ones).
        for a in range(3):
            for b in range(3):
                inner = dot(row(stacked, a), row(stacked, b))
                products[a, b] = (inner - stacked[a].sum() * stacked[b].sum() / 4) / variances[i]
        # The pixel's own covariance is the identity here, and passes through the gradient.
        xx, xy, yy = 1 + products[0, 0], products[0, 1], 1 + products[1, 1]
        weight = 1 / ((xx * yy - xy * xy) * (1 + products[2, 2]))  # with Cauchy's
        for b in range(3):
            x = weight * (yy * products[0, b] - xy * products[1, b])
            y = weight * (xx * products[1, b] - xy * products[0, b])
            if b < 2:
                found.information[i, 0, b], found.information[i, 1, b] = x, y
            else:
                found.gradient[i, 0], found.gradient[i, 1] = x, y
    return found


def robust_sigma(values: np.ndarray) -> float:
    """The standard deviation of whitened residuals, by their median."""
    squares = np.sort((values * values).sum(1))
    return math.sqrt(squares[len(squares) // 2] / _MEDIAN_CHI_SQUARE)


def normal_equations(
    jacobians: np.ndarray, values: np.ndarray, weights: np.ndarray, colour: ColourResiduals
) -> NormalEquations:
    """Eqs. 33, 34 and 36 of Wang et al.: both kinds are summed on each pixel, and then lifted."""
    on_pixel = weights[:, None, None] * np.eye(2) + colour.information
    weighted = (on_pixel @ values[..., None])[..., 0] + colour.gradient
    H = jacobians.reshape(-1, jacobians.shape[-1])
    return NormalEquations(H.T @ (on_pixel @ jacobians).reshape(H.shape), H.T @ weighted.ravel())


@kernel
def _whiteners(tracks: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Lower triangles. `shifts` are the pixels' moves at one standard deviation of the plane."""
    roots = np.zeros((len(tracks), 2, 2))
    for i in range(len(tracks)):
        flow, x, y = tracks[i].covariance, shifts[i, 0], shifts[i, 1]
        xx = tuning.PIXEL_SIGMA**2 + tuning.FLOW_COVARIANCE_FACTOR * flow[0, 0] + x * x
        yy = tuning.PIXEL_SIGMA**2 + tuning.FLOW_COVARIANCE_FACTOR * flow[1, 1] + y * y
        xy = tuning.FLOW_COVARIANCE_FACTOR * flow[0, 1] + x * y
        roots[i, 0, 0], roots[i, 1, 1] = xx**-0.5, (yy - xy * xy / xx) ** -0.5
        roots[i, 1, 0] = -xy / xx * roots[i, 1, 1]
    return roots


@kernel
def _scatter(
    tracks: np.ndarray,
    window: np.ndarray,
    by_keyframe: np.ndarray,
    by_plane_offset: np.ndarray,
    jacobians: np.ndarray,
) -> None:
    """Write each track's Jacobians into the columns of its own keyframe and depth."""
    first = jacobians.shape[2] - len(window)
    for i in range(len(tracks)):
        keyframe, depth = tracks[i].keyframe_state, tracks[i].depth_state
        for axis in range(2):
            for k in range(6):
                jacobians[i, axis, first + keyframe + k] = by_keyframe[i, axis, k]
            if depth >= 0:
                jacobians[i, axis, first + depth] = -by_plane_offset[i, axis] / window[depth] ** 2
