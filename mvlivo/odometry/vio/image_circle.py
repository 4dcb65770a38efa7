"""Many a fisheye lights only a circle of its sensor, and no calibration says how far."""

import math

import numpy as np

from mvlivo.geometry.camera import Lens, unproject
from mvlivo.odometry.vio import tuning

_STRIDE = 4  # pixels between the samples


class ImageCircle:
    """It ends at the first ring about the axis that has been far darker than the middle."""

    def __init__(self, lens: Lens, K: np.ndarray) -> None:
        rows, columns = np.mgrid[: lens.height : _STRIDE, : lens.width : _STRIDE]
        rays = unproject(lens, K, np.column_stack([columns.ravel(), rows.ravel()]).astype(float))
        degrees = np.degrees(np.arccos(np.nan_to_num(rays[:, 2], nan=-1.0).clip(-1, 1)))
        self._rings = np.maximum(degrees - tuning.SMALLEST_CIRCLE_DEG + 1, 0).astype(int)
        self._counts = np.bincount(self._rings)
        self._light = np.zeros(len(self._counts))  # of each ring, summed over all images
        self._lens, self._shape = lens, rows.shape
        self.outside: np.ndarray | None = None  # (H, W) uint8, non-zero beyond the circle
        self._end = math.inf

    def follow(self, rgb: np.ndarray) -> bool:
        """Take an image in. Returns whether `outside` has changed."""
        if len(self._counts) == 1:  # all of it lies within the smallest circle
            return False
        self._light += np.bincount(self._rings, rgb[::_STRIDE, ::_STRIDE, 1].ravel())
        least = tuning.DARK_RING_SHARE * self._light[0] / max(self._counts[0], 1)
        end = min(np.flatnonzero(self._light < least * self._counts).tolist(), default=math.inf)
        if end == self._end:
            return False
        beyond = (self._rings >= end).reshape(self._shape).astype(np.uint8)
        beyond = beyond.repeat(_STRIDE, 0).repeat(_STRIDE, 1)[
            : self._lens.height, : self._lens.width
        ]
        self._end, self.outside = end, beyond if beyond.any() else None
        return True
