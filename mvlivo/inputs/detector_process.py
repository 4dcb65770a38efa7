"""The detector for live input: in a process of its own, so that it cannot delay a pose."""

import functools
from concurrent.futures import BrokenExecutor, Future

from mvlivo.errors import ConfigError, InputError
from mvlivo.inputs.detector import Detector
from mvlivo.inputs.images import pixels_of
from mvlivo.inputs.messages import RawMessage, deserialise, stamp_ns
from mvlivo.measurements import Mask
from mvlivo.process import process_apart

_LOWEST_PRIORITY = 19
_DIED = "The process of camera.detector has died, perhaps for lack of memory. Free some."


class DetectorProcess:
    """Works on one image at a time. Those that come meanwhile are passed over."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._pool = process_apart(_LOWEST_PRIORITY)
        self._job: Future[Mask] | None = None
        try:
            self._pool.submit(_load, name).result()
        except BrokenExecutor:
            raise ConfigError(_DIED) from None

    def exchange(self, image: RawMessage) -> Mask | None:
        """Take the last image's mask if it is done, and start on this one. It never waits."""
        job = self._job
        if job is not None and not job.done():
            return None
        try:
            self._job = self._pool.submit(_detect, self._name, image)
            return None if job is None else job.result()
        except BrokenExecutor:
            raise InputError(_DIED) from None

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


_detector = functools.cache(Detector)


def _load(name: str) -> None:
    _detector(name)


def _detect(name: str, image: RawMessage) -> Mask:
    message = deserialise(image)
    return Mask(stamp_ns(message), _detector(name).mask(pixels_of(message)), "detector")
