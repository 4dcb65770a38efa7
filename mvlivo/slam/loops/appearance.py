"""The camera as a second witness: two places of one shape need not look alike."""

from typing import NamedTuple

import cv2
import numpy as np

from mvlivo.geometry import se3
from mvlivo.geometry.camera import Lens, project, scaled_intrinsics
from mvlivo.jit import kernel

_WIDTH = 128
_SAME_WAY = np.cos(np.radians(35))
_DEPTH_CELL = 4  # pixels
_FEWEST_POINTS = 150
_LEAST_CONTRAST = 6.0  # grey levels


class Picture(NamedTuple):
    """Small and undistorted. Black marks what the camera did not see."""

    grey: np.ndarray
    K: np.ndarray
    T_body_camera: np.ndarray


def take_picture(grey: np.ndarray, lens: Lens, K: np.ndarray, T_body_camera: np.ndarray) -> Picture:
    factor = max(lens.width // _WIDTH, 1)
    whole = grey[: lens.height // factor * factor, : lens.width // factor * factor]
    small = cv2.resize(whole, None, fx=1 / factor, fy=1 / factor, interpolation=cv2.INTER_AREA)
    K = scaled_intrinsics(K, 1 / factor)
    return Picture(_undistorted(np.ascontiguousarray(small, np.uint8), lens, K), K, T_body_camera)


def likeness(
    ours: Picture, theirs: Picture, T_theirs_ours: np.ndarray, points: np.ndarray
) -> float | None:
    """The correlation of the pictures at our `points`; None if they cannot be compared."""
    T_ours_camera = se3.inverse(T_theirs_ours) @ theirs.T_body_camera
    if ours.T_body_camera[:3, 2] @ T_ours_camera[:3, 2] < _SAME_WAY:
        return None
    shades = np.array(
        [_shades(ours, points), _shades(theirs._replace(T_body_camera=T_ours_camera), points)]
    )
    shades = shades[:, shades.all(0)]
    if shades.shape[1] < _FEWEST_POINTS or shades.std(1).min() < _LEAST_CONTRAST:
        return None
    return float(np.corrcoef(shades)[0, 1])


def _shades(picture: Picture, points: np.ndarray) -> np.ndarray:
    """Each point's grey level, or 0 if it is out of view or hidden."""
    local = se3.apply(se3.inverse(picture.T_body_camera), points)
    depths = np.maximum(local[:, 2], 1e-3)
    pixels = np.rint(local[:, :2] / depths[:, None] * picture.K[:2] + picture.K[2:])
    inside = (local[:, 2] > 0.3) & ((pixels >= 0) & (pixels < picture.grey.shape[::-1])).all(1)
    (x, y), depths = pixels[inside].astype(int).T, depths[inside]
    nearest, cells = np.full(picture.grey.shape, np.inf), (y // _DEPTH_CELL, x // _DEPTH_CELL)
    np.minimum.at(nearest, cells, depths)
    shades = np.zeros(len(points))
    shades[inside] = picture.grey[y, x] * (depths < 1.25 * nearest[cells])
    return shades


@kernel
def _undistorted(grey: np.ndarray, lens: Lens, K: np.ndarray) -> np.ndarray:
    result = np.zeros_like(grey)
    for line in range(grey.shape[0]):
        for column in range(grey.shape[1]):
            x, y = project(lens, K, ((column - K[2]) / K[0], (line - K[3]) / K[1], 1.0))
            if 0 <= x <= grey.shape[1] - 1 and 0 <= y <= grey.shape[0] - 1:
                result[line, column] = max(grey[int(y + 0.5), int(x + 0.5)], 1)
    return result
