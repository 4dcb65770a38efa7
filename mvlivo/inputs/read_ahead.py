"""Reading and decoding on a second thread, while the first estimates. The order is untouched."""

import contextlib
import functools
from collections import defaultdict, deque
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.inputs.recording import Stream
from mvlivo.journal import Journal
from mvlivo.measurements import Image, Measurement, Scan

_BATCHES_AHEAD = 3
_LONGEST_BATCH = 500
_TIME_STRIDE = 101

_Batch = list[tuple[float, Measurement]]
# From an image and the stamp of its camera's last, to whether its pixels will be asked for.
Wants = Callable[[Image, int], bool]


def read_ahead(
    stream: Stream, config: Config, journal: Journal, wants: Wants
) -> Generator[tuple[float, Measurement], None, None]:
    """An error in the stream is raised here, after all that came before it."""
    reader = _Reader(stream, config, journal, wants)
    with ThreadPoolExecutor(1, "mvlivo-read") as pool:
        batches = deque(pool.submit(reader.next_batch) for _ in range(_BATCHES_AHEAD))
        while batch := batches.popleft().result():
            batches.append(pool.submit(reader.next_batch))
            yield from batch
    if reader.error is not None:
        raise reader.error


class _Reader:
    def __init__(self, stream: Stream, config: Config, journal: Journal, wants: Wants) -> None:
        self.error: InputError | None = None
        self._stream, self._journal = stream, journal
        self._offsets_s = {
            name: config.lidar.time_offset_s - camera.time_offset_s
            for name, camera in config.cameras.items()
        }
        self._images = defaultdict[str, deque[Image]](lambda: deque(maxlen=20))
        self._end_s: float | None = None  # of the last scan
        self._wants, self._last_ns = wants, defaultdict[str, int](int)

    def next_batch(self) -> _Batch:
        """Everything up to the next scan."""
        batch: _Batch = []
        try:
            with self._journal.stage("read"):
                for seconds, item in self._stream:
                    if isinstance(item, Image) and callable(item.pixels):
                        item = item._replace(pixels=functools.cache(item.pixels))
                        self._images[item.camera].append(item)
                    batch.append((seconds, item))
                    if isinstance(item, Scan) or len(batch) == _LONGEST_BATCH:
                        break
        except InputError as error:
            self.error = error
        if batch and isinstance(scan := batch[-1][1], Scan) and scan.lidar == "lidar":
            for camera, offset_s in self._offsets_s.items():
                if self._end_s is not None and self._images[camera]:
                    self._decode_likely_image(camera, self._end_s + offset_s)
            some = scan.times[::-_TIME_STRIDE]
            self._end_s = scan.stamp_ns * 1e-9 + float(np.fmax.reduce(some, initial=-1.0))
        return batch

    def _decode_likely_image(self, camera: str, wanted_s: float) -> None:
        """A scan's step uses the images nearest the last one's end. A miss costs only time."""
        images = self._images[camera]
        likely = min(images, key=lambda image: abs(image.stamp_ns * 1e-9 - wanted_s))
        with self._journal.stage("decode_image"), contextlib.suppress(InputError):
            if callable(likely.pixels) and self._wants(likely, self._last_ns[camera]):
                likely.pixels()
        self._last_ns[camera] = likely.stamp_ns
        while images and images[0].stamp_ns <= likely.stamp_ns:
            images.popleft()
