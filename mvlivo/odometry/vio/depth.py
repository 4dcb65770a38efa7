"""The depths of tracks that the LiDAR gives none, from their parallax against their keyframes.

Such a track first acts through its epipolar line alone. Once the parallax fixes its inverse range,
that enters the state, with its dependence on both poses and on the calibration.
"""

import numpy as np

from mvlivo.odometry.esikf.state import VELOCITY, Belief, State, summed_variance
from mvlivo.odometry.vio import tuning
from mvlivo.odometry.vio.residuals import observed_columns, pixel_jacobians
from mvlivo.odometry.vio.tracks import TRIANGULATED, UNKNOWN, Prediction, ranges
from mvlivo.odometry.vio.window import extended, window_values


def follow_parallax(tracks: np.ndarray, prediction: Prediction, belief: Belief) -> None:
    """Move the points of unknown depth along their rays, in place, to fit the tracked pixels.

    They move only as far as the speed is known and the image shows parallax. Otherwise a rig at
    rest that seems to move would put them all at infinity, where they say nothing of its speed.
    """
    if not len(unknown := np.flatnonzero(tracks["depth_source"] == UNKNOWN)):
        return
    old, parallax, along = _parallax(tracks, prediction)
    squares, noise2 = (parallax * parallax).sum(1), (2 * tuning.PIXEL_SIGMA) ** 2
    seen = parallax + tracks["pixel"] - prediction.pixels
    near = int(tuning.FAR_SHARE * len(tracks))
    seen2, expected2 = np.sort([(seen * seen).sum(1), squares])[:, near].tolist()
    speed2 = belief.state.velocity @ belief.state.velocity
    doubt = tuning.KNOWN_SPEED_SIGMAS**2 * summed_variance(belief.covariance, VELOCITY)
    trust = speed2 / (speed2 + doubt + 1e-12) * seen2**2 / (seen2**2 + tuning.KNOWN_PARALLAX_PX**4)
    steps = trust * along[unknown] / (squares[unknown] + noise2)
    new = _place(tracks, unknown, (1 + steps) / old[unknown])
    # A wrong range can explain only the parallax that there is, however much was expected.
    guessed, fitted = tuning.UNKNOWN_DEPTH_SIGMAS
    guessed *= min(seen2 / (expected2 + 1e-12), 1.0) ** 0.5
    tracks["plane_noise"][unknown] = guessed * (fitted / (guessed + 1e-12)) ** trust * new


def underweighted(prior: Belief, posterior: Belief, tracks: np.ndarray) -> Belief:
    """The Jacobians of these tracks rest on their ranges. So a large correction gets only part of
    the way, and the filter must stay unsure along it for the next images to do the rest."""
    if not (unknown := np.count_nonzero(tracks["depth_source"] == UNKNOWN)):
        return posterior
    error = posterior.state.minus(prior.state) * tuning.LINEARISATION_ERROR * unknown / len(tracks)
    return posterior.with_noise(slice(None), np.outer(error, error))


def follow_state(tracks: np.ndarray, state: State, camera: str) -> None:
    """Move the triangulated points, in place, to the depths that the filter holds."""
    known = np.flatnonzero(tracks["depth_source"] == TRIANGULATED)
    if len(known):
        _place(tracks, known, window_values(state, camera)[tracks["depth_state"][known]])


def triangulate(
    belief: Belief, camera: str, tracks: np.ndarray, prediction: Prediction, sigma: float
) -> Belief:
    """Put the depths that have become known into the state, and mark their tracks in place.

    `sigma` is the pixels' standard deviation. The update has used only the residual across the
    epipolar line, so the one along it is still free to give the depth.
    """
    sources, state = tracks["depth_source"], belief.state
    room = tuning.MOST_DEPTHS - np.count_nonzero(sources == TRIANGULATED)
    if room <= 0 or not (sources == UNKNOWN).any():
        return belief
    old, parallax, along = _parallax(tracks, prediction)
    squares = (parallax * parallax).sum(1)
    ready = (sources == UNKNOWN) & (squares > (sigma / tuning.TRIANGULATED_SIGMA) ** 2)
    chosen = np.flatnonzero(ready & (np.abs(along) < tuning.TRIANGULATED_SIGMA * squares))
    if not len(chosen):
        return belief

    # Errors are in shares of the inverse range here.
    by_state = np.zeros((len(chosen), len(belief.covariance)))
    by_pixel = parallax[chosen] / squares[chosen, None]
    jacobians = pixel_jacobians(prediction, tracks, state, camera)[chosen]
    by_state[:, observed_columns(state, camera)] = -np.einsum("na,nam->nm", by_pixel, jacobians)
    own = sigma**2 / squares[chosen]
    variances = own + ((by_state @ belief.covariance) * by_state).sum(1)
    best = np.argsort(variances, kind="stable")[:room]
    best = best[variances[best] < tuning.TRIANGULATED_SIGMA**2]
    chosen = chosen[best]

    inverse = 1 / _place(tracks, chosen, (1 + along[chosen] / squares[chosen]) / old[chosen])
    tracks["depth_source"][chosen], tracks["plane_noise"][chosen] = (
        TRIANGULATED,
        tuning.PLANE_SIGMA_M,
    )
    tracks["depth_state"][chosen] = len(window_values(state, camera)) + np.arange(len(chosen))
    noise = np.diag(own[best] * inverse**2)
    return extended(belief, camera, inverse, by_state[best] * inverse[:, None], noise)


def _parallax(
    tracks: np.ndarray, prediction: Prediction
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ranges, the pixels' moves if the inverse ranges doubled, and the misfits along those."""
    old = ranges(tracks)
    parallax = -prediction.by_plane_offset * old[:, None]
    return old, parallax, (parallax * (tracks["pixel"] - prediction.pixels)).sum(1)


def _place(tracks: np.ndarray, which: np.ndarray, inverse_ranges: np.ndarray) -> np.ndarray:
    """Returns the ranges. A plane of unknown tilt faces the keyframe, so its normal is the ray."""
    new = 1 / np.clip(inverse_ranges, 1 / tuning.FARTHEST_M, 1 / tuning.NEAREST_M)
    rays = tracks["normal"][which]
    tracks["point"][which] = tracks["first_origin"][which] + rays * new[:, None]
    return new
