"""From an image as it came to the RGB array that the estimator works on."""

import functools
import math
from dataclasses import replace

import cv2
import numpy as np

from mvlivo.config.sections import CameraConfig
from mvlivo.errors import InputError
from mvlivo.geometry.camera import scaled_intrinsics
from mvlivo.journal import Journal
from mvlivo.measurements import MAX_IMAGE_PIXELS, Image, image_cause, resolved
from mvlivo.odometry.vio import tuning

_SMALLEST_SIDE = 32


class ImageIntake:
    def __init__(self, camera: CameraConfig, journal: Journal, name: str = "camera") -> None:
        self.size = tuple(map(int, camera.size))
        self._camera, self._journal, self._name = camera, journal, name
        self._last = np.zeros(0, np.uint8)

    @property
    def factor(self) -> int:
        """By which images shrink. Without camera.size, it is known from the first image on."""
        automatic = math.ceil(math.sqrt(math.prod(self.size) / tuning.WORKING_PIXELS))
        return round(self._camera.downscale) or automatic

    @property
    def given_camera(self) -> CameraConfig:
        """With its size, once an image has been prepared."""
        return replace(self._camera, size=self.size)

    @functools.cached_property
    def working_camera(self) -> CameraConfig:
        """The camera whose images `prepare` returns, once it has returned one."""
        K = scaled_intrinsics(np.array(self._camera.K), 1 / self.factor)
        return replace(
            self._camera, K=tuple(K), size=tuple(side // self.factor for side in self.size)
        )

    def prepare(self, image: Image) -> np.ndarray | None:
        """None for an image that cannot be used, which is counted."""
        try:
            pixels = self._shrunk(resolved(image.pixels))
        except InputError as error:
            self._drop("unusable", f"an image of the {self._name}. {error}")
            return None
        sample, last, self._last = pixels[::7].ravel()[::7].copy(), self._last, pixels
        if np.ptp(sample) < tuning.BLANK_RANGE:
            self._drop("blank", f"a blank image of the {self._name}. Check its lens and exposure.")
        elif np.array_equal(pixels[:1], last[:1]) and np.array_equal(pixels, last):
            self._drop(
                "frozen", f"an image that repeats the last. Check the {self._name}'s driver."
            )
        else:
            return (
                cv2.cvtColor(pixels, cv2.COLOR_GRAY2RGB)
                if pixels.ndim == 2
                else np.require(pixels, None, ["C", "W"])
            )
        return None

    def _drop(self, cause: str, what: str) -> None:
        self._journal.drop(f"{image_cause(self._name)}_{cause}", f"Dropped {what}")

    def _shrunk(self, pixels: np.ndarray) -> np.ndarray:
        if pixels.dtype != np.uint8 or pixels.ndim < 2 or pixels.shape[2:] not in ((), (3,)):
            raise InputError(
                f"It is {pixels.dtype} {pixels.shape}, but must be uint8 (H, W) or (H, W, 3)."
            )
        size = pixels.shape[1::-1]
        if math.prod(size) > MAX_IMAGE_PIXELS or min(size) < _SMALLEST_SIDE * max(
            self._camera.downscale, 1
        ):
            raise InputError(
                f"Its size is {size}, but it may have {MAX_IMAGE_PIXELS} pixels at most and must "
                f"have {_SMALLEST_SIDE} each way after {self._name}.downscale."
            )
        self.size = self.size or size
        if size != self.size:
            raise InputError(
                f"Its size is {size}, but {self._name}.K is for {self.size}. Set both anew."
            )
        if self.factor == 1:
            return pixels
        width, height = (side // self.factor for side in size)
        whole_blocks = pixels[: height * self.factor, : width * self.factor]
        return cv2.resize(whole_blocks, (width, height), interpolation=cv2.INTER_AREA)
