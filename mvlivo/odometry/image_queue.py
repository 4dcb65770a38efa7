"""One camera's images wait here for the poses to which they lie nearest."""

from collections import deque

from mvlivo.journal import Journal
from mvlivo.measurements import Image, image_cause
from mvlivo.odometry import tuning

_NS = 10**9
_MOST_WAITING = 100  # they are large


class ImageQueue:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._images: deque[Image] = deque()

    def append(self, image: Image) -> None:
        while self._images and self._images[-1].stamp_ns >= image.stamp_ns:
            self._drop(self._images.pop())
        self._images.append(image)
        if len(self._images) > _MOST_WAITING:
            self._drop(self._images.popleft())

    def take(self, wanted_ns: int, first_ns: float, last_ns: int) -> Image | None:
        """Of those between these stamps, the nearest to the wanted one. All up to the last go."""
        near = []
        while self._images and self._images[0].stamp_ns <= last_ns:
            image = self._images.popleft()
            if wanted_ns - image.stamp_ns > tuning.LATEST_IMAGE_S * _NS:
                self._drop(image)
            elif image.stamp_ns >= first_ns:
                near.append(image)
        return min(near, key=lambda image: abs(image.stamp_ns - wanted_ns), default=None)

    def nearest(self, wanted_ns: int) -> Image | None:
        """None while a later arrival could be nearer."""
        if not self._images or self._images[-1].stamp_ns < wanted_ns:
            return None
        return min(self._images, key=lambda image: abs(image.stamp_ns - wanted_ns))

    def _drop(self, image: Image) -> None:
        self._journal.drop(
            f"{image_cause(image.camera)}_without_scan",
            f"Dropped the image at {image.stamp_ns / _NS:.3f} s: no pose lay within a second of it "
            f"when it came. Either it came that late, or its clock needs a "
            f"{image.camera}.time_offset_s.",
        )
