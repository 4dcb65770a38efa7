"""The camera's check of a loop: two places of one shape need not look alike."""

from typing import NamedTuple

import cv2
import numpy as np

from mvlivo.geometry import se3
from mvlivo.geometry.camera import Lens, project, scaled_intrinsics
from mvlivo.jit import kernel
from mvlivo.slam import tuning


class Thumbnail(NamedTuple):
    """Small and undistorted. Black marks what the camera did not see."""

    grey: np.ndarray
    K: np.ndarray
    T_body_camera: np.ndarray


def make_thumbnail(
    grey: np.ndarray, lens: Lens, K: np.ndarray, T_body_camera: np.ndarray
) -> Thumbnail:
    factor = max(lens.width // tuning.THUMBNAIL_WIDTH_PX, 1)
    whole = grey[: lens.height // factor * factor, : lens.width // factor * factor]
    small = cv2.resize(whole, None, fx=1 / factor, fy=1 / factor, interpolation=cv2.INTER_AREA)
    K = scaled_intrinsics(K, 1 / factor)
    return Thumbnail(_undistorted(np.ascontiguousarray(small, np.uint8), lens, K), K, T_body_camera)


def correlation(
    ours: Thumbnail, theirs: Thumbnail, T_theirs_ours: np.ndarray, points: np.ndarray
) -> float | None:
    """The correlation of the thumbnails at our `points`; None if they cannot be compared."""
    T_ours_camera = se3.inverse(T_theirs_ours) @ theirs.T_body_camera
    if ours.T_body_camera[:3, 2] @ T_ours_camera[:3, 2] < tuning.APPEARANCE_MIN_COSINE:
        return None
    levels = np.array(
        [
            _grey_levels(ours, points),
            _grey_levels(theirs._replace(T_body_camera=T_ours_camera), points),
        ]
    )
    levels = levels[:, levels.all(0)]
    if (
        levels.shape[1] < tuning.APPEARANCE_MIN_POINTS
        or levels.std(1).min() < tuning.APPEARANCE_MIN_CONTRAST
    ):
        return None
    return float(np.corrcoef(levels)[0, 1])


def _grey_levels(thumbnail: Thumbnail, points: np.ndarray) -> np.ndarray:
    """Each point's grey level, or 0 if it is out of view or hidden."""
    local = se3.apply(se3.inverse(thumbnail.T_body_camera), points)
    depths = np.maximum(local[:, 2], 1e-3)
    pixels = np.rint(local[:, :2] / depths[:, None] * thumbnail.K[:2] + thumbnail.K[2:])
    inside = (local[:, 2] > 0.3) & ((pixels >= 0) & (pixels < thumbnail.grey.shape[::-1])).all(1)
    (x, y), depths = pixels[inside].astype(int).T, depths[inside]
    nearest, cells = (
        np.full(thumbnail.grey.shape, np.inf),
        (y // tuning.OCCLUSION_CELL_PX, x // tuning.OCCLUSION_CELL_PX),
    )
    np.minimum.at(nearest, cells, depths)
    levels = np.zeros(len(points))
    levels[inside] = thumbnail.grey[y, x] * (depths < tuning.OCCLUSION_DEPTH_RATIO * nearest[cells])
    return levels


@kernel
def _undistorted(grey: np.ndarray, lens: Lens, K: np.ndarray) -> np.ndarray:
    result = np.zeros_like(grey)
    for line in range(grey.shape[0]):
        for column in range(grey.shape[1]):
            x, y = project(lens, K, ((column - K[2]) / K[0], (line - K[3]) / K[1], 1.0))
            if 0 <= x <= grey.shape[1] - 1 and 0 <= y <= grey.shape[0] - 1:
                result[line, column] = max(grey[int(y + 0.5), int(x + 0.5)], 1)
    return result
