"""What the parallax between a track's first view and its latest says about its depth."""

import numpy as np

from mvlivo.odometry.vio.tracks import TRIANGULATED, UNKNOWN, Prediction

UNKNOWN_DEPTH_NOISE = 10.0  # times the depth: only the epipolar line constrains such a track
_TRACKING_NOISE_PX = 0.5
_SETTLED = 0.02  # the deviation, as a share of the depth, at which triangulation is done
_NEAREST_M, _FARTHEST_M = 0.3, 300.0


def check_depths(tracks: np.ndarray, prediction: Prediction) -> np.ndarray:
    """Triangulate the tracks of unknown depth, in place. Returns whether each depth is credible."""
    slide = prediction.by_plane_offset
    parallax2 = (slide * slide).sum(1) + 1e-12  # squared pixels for each metre of the plane's shift
    along = (slide * (tracks["pixel"] - prediction.pixels)).sum(1)
    noise = _TRACKING_NOISE_PX / np.sqrt(parallax2)
    unknown = tracks["depth_source"] == UNKNOWN
    credible = unknown | (np.abs(along / parallax2) < 3 * np.hypot(noise, tracks["plane_noise"]))

    # Their planes face the first camera, so a shift of the plane is a change of range.
    origins, rays = tracks["first_origin"][unknown], tracks["normal"][unknown]
    ranges = np.linalg.norm(tracks["point"][unknown] - origins, axis=1)
    shifts = along[unknown] / (parallax2[unknown] + (_TRACKING_NOISE_PX / ranges) ** 2)
    # The pixel is nearly linear in inverse range, so step in that.
    new_ranges = 1 / np.clip((1 - shifts / ranges) / ranges, 1 / _FARTHEST_M, 1 / _NEAREST_M)
    settled = (noise[unknown] < _SETTLED * ranges) & (np.abs(shifts) < 3 * _SETTLED * ranges)
    tracks["point"][unknown] = origins + rays * new_ranges[:, None]
    tracks["plane_noise"][unknown] = (
        np.where(settled, 2 * _SETTLED, UNKNOWN_DEPTH_NOISE) * new_ranges
    )
    tracks["depth_source"][unknown] = np.where(settled, TRIANGULATED, UNKNOWN)
    return credible
