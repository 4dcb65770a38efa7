"""Points that are followed from image to image."""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry.camera import Lens
from mvlivo.odometry.esikf.state import State
from mvlivo.odometry.vio.lucas_kanade import PATCH_SHAPE, WINDOW_RADIUS
from mvlivo.odometry.vio.projection import VIEW, project_points

# Where a track's depth comes from.
FROM_LIDAR, TRIANGULATED, UNKNOWN = range(3)

TRACK = np.dtype(
    [
        ("depth_source", "u1"),
        ("map_point", "f4", 3),  # if FROM_LIDAR
        ("point", "f8", 3),  # where the first ray meets the plane
        ("normal", "f8", 3),
        ("plane_noise", "f8"),  # deviation along the normal, m
        ("first_view", VIEW),
        ("first_origin", "f8", 3),
        ("first_pixel", "f8", 2),
        ("pixel", "f8", 2),  # in the latest image
        ("covariance", "f8", (2, 2)),  # of that pixel
        ("patches", "f4", PATCH_SHAPE),  # around the first pixel
    ],
    align=True,
)
_BORDER = WINDOW_RADIUS + 2


class Prediction(NamedTuple):
    """Where tracks should be in a view."""

    pixels: np.ndarray  # (N, 2)
    by_pose: np.ndarray  # (N, 2, 6)
    by_calibration: np.ndarray  # (N, 2, 11)
    by_plane_offset: np.ndarray  # (N, 2): by the plane's shift along its normal
    warps: np.ndarray  # (N, 2, 2): from offsets in the first image to offsets in this one
    shifts: np.ndarray  # (N, 2): how far `pixels` lie from the points' own projections


def predict(tracks: np.ndarray, view: np.ndarray, state: State, lens: Lens) -> Prediction:
    """Carry each first pixel over its plane into `view`.

    A patch shows what lay at the first pixel, which is the map point only if the calibration was
    right. So the calibration acts through both views; through this one alone, it would merely
    confirm itself.
    """
    first = project_points(tracks["point"], tracks["first_view"], state, lens)
    now = project_points(tracks["point"], view, state, lens)
    # Invert (first pixel, height over the plane) as a function of the point.
    lift = np.linalg.inv(np.concatenate([first.by_point, tracks["normal"][:, None]], axis=1))
    moves = now.by_point @ lift
    warps = moves[..., :2]
    shifts = (warps @ (tracks["first_pixel"] - first.pixels)[..., None])[..., 0]
    by_calibration = now.by_calibration - warps @ first.by_calibration
    return Prediction(
        now.pixels + shifts, now.by_pose, by_calibration, moves[..., 2], warps, shifts
    )


def inside(pixels: np.ndarray, lens: Lens) -> np.ndarray:
    x, y = pixels.T
    return (np.minimum(x, y) >= _BORDER) & (x < lens.width - _BORDER) & (y < lens.height - _BORDER)


def select(tracks: np.ndarray, which: np.ndarray) -> np.ndarray:
    """tracks[which], but copied as plain bytes, which NumPy does many times faster."""
    return tracks.view(f"V{TRACK.itemsize}")[which].view(TRACK)
