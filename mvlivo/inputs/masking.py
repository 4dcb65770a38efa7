"""The masks that the settings ask for, where the input can wait: a fixed one, and a detector's."""

from functools import cache, partial

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.inputs.detector import Detector
from mvlivo.inputs.masks import read_mask_file
from mvlivo.inputs.recording import Recording, Stream
from mvlivo.journal import Journal
from mvlivo.measurements import Image, Mask, Measurement, resolved


def fixed_masks(config: Config, journal: Journal) -> list[Mask]:
    files = _by_camera(config, "mask_file")
    return [read_mask_file(path, journal, camera) for camera, path in files.items()]


def detector_names(config: Config) -> dict[str, str]:
    return _by_camera(config, "detector")


class Masking:
    def __init__(self, config: Config, journal: Journal) -> None:
        self.fixed, load = fixed_masks(config, journal), cache(Detector)
        self._detectors = {camera: load(name) for camera, name in detector_names(config).items()}

    def detected(self, measurement: Measurement) -> list[Mask]:
        """An image's mask. The detector runs only if the image comes to be used."""
        if not isinstance(measurement, Image) or measurement.camera not in self._detectors:
            return []
        detect = partial(_detect, self._detectors[measurement.camera], measurement)
        return [Mask(measurement.stamp_ns, detect, "detector", measurement.camera)]


def with_masks(recording: Recording, journal: Journal) -> Recording:
    masking = Masking(recording.config, journal)

    def read() -> Stream:
        yield from ((0.0, mask) for mask in masking.fixed)
        for seconds, measurement in recording.read():
            for mask in masking.detected(measurement):
                yield seconds, mask
            yield seconds, measurement

    return recording._replace(read=read)


def _by_camera(config: Config, key: str) -> dict[str, str]:
    cameras = config.named_cameras if config.mode == "livo" else {}
    return {name: value for name, each in cameras.items() if (value := getattr(each, key))}


def _detect(detector: Detector, image: Image) -> np.ndarray:
    return detector.mask(resolved(image.pixels))
