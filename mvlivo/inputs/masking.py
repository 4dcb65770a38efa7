"""The masks that the settings ask for, where the input can wait: a fixed one, and a detector's."""

from functools import partial

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.inputs.detector import Detector
from mvlivo.inputs.masks import read_mask_file
from mvlivo.inputs.recording import Recording, Stream
from mvlivo.journal import Journal
from mvlivo.measurements import Image, Mask, Measurement, resolved


def fixed_masks(config: Config, journal: Journal) -> list[Mask]:
    wanted = config.mode == "livo" and config.camera.mask_file
    return [read_mask_file(config.camera.mask_file, journal)] if wanted else []


class Masking:
    def __init__(self, config: Config, journal: Journal) -> None:
        self.fixed = fixed_masks(config, journal)
        wanted = config.mode == "livo" and config.camera.detector
        self._detector = Detector(config.camera.detector) if wanted else None

    def detected(self, measurement: Measurement) -> list[Mask]:
        """An image's mask. The detector runs only if the image comes to be used."""
        if self._detector is None or not isinstance(measurement, Image):
            return []
        detect = partial(_detect, self._detector, measurement)
        return [Mask(measurement.stamp_ns, detect, "detector")]


def with_masks(recording: Recording, journal: Journal) -> Recording:
    masking = Masking(recording.config, journal)

    def read() -> Stream:
        yield from ((0.0, mask) for mask in masking.fixed)
        for seconds, measurement in recording.read():
            for mask in masking.detected(measurement):
                yield seconds, mask
            yield seconds, measurement

    return recording._replace(read=read)


def _detect(detector: Detector, image: Image) -> np.ndarray:
    return detector.mask(resolved(image.pixels))
