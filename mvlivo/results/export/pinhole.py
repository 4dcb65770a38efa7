"""Images as an ideal pinhole camera would have taken them."""

import math

import cv2
import numpy as np

from mvlivo.config.sections import CameraConfig
from mvlivo.errors import InputError
from mvlivo.geometry.camera import Lens, focal_lengths, make_lens, project
from mvlivo.jit import kernel

_WIDEST_HALF_ANGLE = math.radians(60)  # beyond it, a fisheye's rim is stretched to a blur
_MOST_GROWTH = 1.5  # of an image's sides


class Pinhole:
    """With the lens's focal lengths, and the largest image that has no blank margin.

    Its axis meets the image's exact centre, since some splatting programs assume so.
    """

    def __init__(self, camera: CameraConfig, name: str = "camera") -> None:
        self._source_size = width, height = int(camera.size[0]), int(camera.size[1])
        lens, K = make_lens(camera.model, camera.distortion, width, height), np.array(camera.K)
        fx, fy = focal_lengths(lens, K)
        self._name = name
        reach = np.minimum(
            np.multiply((fx, fy), math.tan(_WIDEST_HALF_ANGLE)),
            np.multiply(camera.size, _MOST_GROWTH / 2),
        )
        sources = np.empty((2 * int(reach[1]), 2 * int(reach[0]), 2), np.float32)
        _trace(lens, K, sources)
        x, y = sources[..., 0], sources[..., 1]
        box = _largest_centred_box((x >= 0) & (x <= width - 1) & (y >= 0) & (y <= height - 1))
        self._x, self._y = x[box].copy(), y[box].copy()
        if not self._x.size:
            raise InputError(
                f"{name}.K is {list(camera.K)}, whose centre lies outside the {width}x{height} "
                "image. Correct it, and repeat the run."
            )
        self.height, self.width = self._x.shape
        # For COLMAP, whole numbers are the pixels' corners.
        self.K = (fx, fy, self.width / 2, self.height / 2)

    def undistort(self, pixels: np.ndarray) -> np.ndarray:
        if (size := pixels.shape[1::-1]) != self._source_size:
            raise InputError(f"Its size is {size}, but {self._name}.K is for {self._source_size}.")
        return cv2.remap(pixels, self._x, self._y, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)


def _largest_centred_box(allowed: np.ndarray) -> tuple[slice, slice]:
    """In a mask with even sides."""
    y, x = np.array(allowed.shape) // 2
    quadrant = (allowed & allowed[::-1] & allowed[:, ::-1] & allowed[::-1, ::-1])[y:, x:]
    half_widths = np.minimum.accumulate(np.logical_and.accumulate(quadrant, 1).sum(1))
    half_height = 1 + np.argmax(half_widths * np.arange(1, y + 1))
    half_width = half_widths[half_height - 1]
    return slice(y - half_height, y + half_height), slice(x - half_width, x + half_width)


@kernel
def _trace(lens: Lens, K: np.ndarray, sources: np.ndarray) -> None:
    """For each pixel of the pinhole, where its ray meets the real image."""
    (height, width), (fx, fy) = sources.shape[:2], focal_lengths(lens, K)
    for line in range(height):
        for column in range(width):
            ray = (column + 0.5 - width / 2) / fx, (line + 0.5 - height / 2) / fy, 1.0
            sources[line, column, 0], sources[line, column, 1] = project(lens, K, ray)
