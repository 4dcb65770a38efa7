"""An image that is ready for tracking, and how far it can be trusted."""

from typing import NamedTuple

import numpy as np

from mvlivo.jit import kernel
from mvlivo.odometry.vio import tuning
from mvlivo.odometry.vio.lucas_kanade import Pyramid


class Frame(NamedTuple):
    stamp_ns: int
    rgb: np.ndarray
    pyramid: Pyramid
    quality: float  # 1 for a good image; scales the information that it gives
    mask: np.ndarray | None = None  # (H, W) uint8, non-zero on what is to be ignored

    def unmasked(self, pixels: np.ndarray) -> np.ndarray:
        """For pixels in the image."""
        if self.mask is None:
            return np.ones(len(pixels), bool)
        columns, rows = pixels.astype(int).T
        return self.mask[rows, columns] == 0


class QualityMeter:
    """Rates images down when they are dark, or more blurred than this camera's usually are."""

    def __init__(self) -> None:
        self._usual_sharpness = 0.0

    def rate(self, pyramid: Pyramid) -> float:
        # Blur takes fine detail and leaves coarse, so their ratio hardly depends on the scene.
        sharpness = _detail(pyramid[0], 8) / _detail(pyramid[-1], 2)
        usual = self._usual_sharpness or sharpness
        self._usual_sharpness = usual + tuning.SHARPNESS_MEMORY * (sharpness - usual)
        light = float(pyramid[-1].mean()) / tuning.WELL_LIT
        return min(sharpness / (tuning.SHARP_SHARE * usual), 1.0) ** 4 * min(light, 1.0) ** 2


@kernel
def _detail(grey: np.ndarray, stride: int) -> float:
    """The mean step between neighbouring pixels, along every `stride`-th line."""
    total = count = 1.0
    for y in range(0, grey.shape[0] - 1, stride):
        for x in range(grey.shape[1] - 1):
            here = float(grey[y, x])
            total += abs(float(grey[y, x + 1]) - here) + abs(float(grey[y + 1, x]) - here)
        count += grey.shape[1]
    return total / count
