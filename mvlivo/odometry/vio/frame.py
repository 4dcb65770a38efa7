"""An image that is ready for tracking, and how far it can be trusted."""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.jit import kernel
from mvlivo.odometry.esikf.imu import Preintegral
from mvlivo.odometry.esikf.state import State
from mvlivo.odometry.vio.calibration import camera_state
from mvlivo.odometry.vio.lucas_kanade import Pyramid
from mvlivo.odometry.vio.projection import view_after

_WELL_LIT = 40.0  # mean grey level
_SHARPNESS_MEMORY = 0.05  # the share of each image in the usual sharpness


class Frame(NamedTuple):
    stamp_ns: int
    rgb: np.ndarray
    pyramid: Pyramid
    quality: float  # 1 for a good image; scales the information that it gives
    motion: Preintegral  # from the filter's instant to the exposure
    time_offset: float  # the one that placed the exposure
    mask: np.ndarray | None = None  # (H, W) uint8, non-zero on what is to be ignored

    def unmasked(self, pixels: np.ndarray) -> np.ndarray:
        """For pixels in the image."""
        if self.mask is None:
            return np.ones(len(pixels), bool)
        columns, rows = pixels.astype(int).T
        return self.mask[rows, columns] == 0

    def view(self, state: State) -> np.ndarray:
        return view_after(state, self.motion, self.time_offset)

    def T_world_camera(self, state: State) -> np.ndarray:
        view, delay = self.view(state)[0], camera_state(state).time_offset - self.time_offset
        R_world_imu = so3.exp(view["angular_velocity"] * delay) @ view["R_world_imu"]
        return (
            se3.pose(R_world_imu, view["position"] + view["velocity"] * delay)
            @ camera_state(state).T_imu_camera
        )


class QualityMeter:
    """Rates images down when they are dark, or more blurred than this camera's usually are."""

    def __init__(self) -> None:
        self._usual_sharpness = 0.0

    def rate(self, pyramid: Pyramid) -> float:
        # Blur takes fine detail and leaves coarse, so their ratio hardly depends on the scene.
        sharpness = _detail(pyramid[0], 8) / _detail(pyramid[-1], 2)
        usual = self._usual_sharpness or sharpness
        self._usual_sharpness = usual + _SHARPNESS_MEMORY * (sharpness - usual)
        light = float(pyramid[-1].mean()) / _WELL_LIT
        return min(sharpness / (0.85 * usual), 1.0) ** 4 * min(light, 1.0) ** 2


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
