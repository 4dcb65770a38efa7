"""From masks as they came, early, late or seldom, to the one for the image at hand."""

import functools
from collections import deque
from collections.abc import Callable

import cv2
import numpy as np

from mvlivo.config.sections import CameraConfig
from mvlivo.errors import InputError
from mvlivo.geometry import se3, so3
from mvlivo.geometry.camera import Lens, focal_lengths, make_lens
from mvlivo.journal import Journal
from mvlivo.measurements import Mask, resolved
from mvlivo.odometry.vio.image_circle import ImageCircle

_REACH_NS = 10**9  # how far from an image's stamp its mask's may be
_SILENCE_NS = 3 * 10**9
_MOST_MASKS = 200  # of each source
_MARGIN = 7  # pixels: no tracking window reaches into a mask, and its rim may be a little off
_OWN_MOTION = 0.15  # rad/s: someone who walks across the view, 10 m away
_SAME_SHAPE = 0.03  # how much the ratios of width to height may differ

# From another image's stamp to the IMU's attitude then, in its frame at this image's stamp.
Turn = Callable[[int], np.ndarray]


class MaskIntake:
    """Each source gives the mask nearest in stamp that it has. Nothing waits for a better one."""

    def __init__(self, camera: CameraConfig, journal: Journal, name: str = "camera") -> None:
        self._journal, self._name = journal, name
        self._prefix = "" if name == "camera" else f"{name}_"  # of its kinds of warning
        self._file: np.ndarray | None = None
        self._fixed: np.ndarray | None = None  # the file's, once fitted to the images
        self._queues: dict[str, deque[Mask]] = {
            source: deque(maxlen=_MOST_MASKS)
            for source in ("mask_topic", "detector")
            if getattr(camera, source)
        }
        self._matched_ns: dict[str, int] = {}
        self._lens: Lens | None = None
        self._circle: ImageCircle | None = None
        self._rim: np.ndarray | None = None  # what lies beyond that

    def add(self, mask: Mask) -> None:
        if mask.source == "mask_file":
            self._file = resolved(mask.pixels)
            return
        if callable(mask.pixels):  # it may serve several images
            mask = mask._replace(pixels=functools.cache(mask.pixels))
        self._queues.setdefault(mask.source, deque(maxlen=_MOST_MASKS)).append(mask)

    def awaits(self, stamp_ns: int) -> bool:
        """Whether a source has yet to come to this image."""
        return any(not masks or masks[-1].stamp_ns < stamp_ns for masks in self._queues.values())

    def for_image(
        self, stamp_ns: int, rgb: np.ndarray, camera: CameraConfig, turn: Turn
    ) -> np.ndarray | None:
        """Non-zero where an image of `camera` is to be ignored, or None if no mask applies."""
        K = np.array(camera.K, float)
        if (lens := self._lens) is None:
            lens = self._lens = make_lens(camera.model, camera.distortion, *rgb.shape[1::-1])
            self._circle = ImageCircle(lens, K) if lens.is_fisheye else None
        if (circle := self._circle) is not None and circle.follow(rgb):
            self._rim = None if circle.outside is None else _grown(circle.outside, _MARGIN)
        if self._file is not None:
            self._fixed, self._file = self._fit_file(self._file, camera), None
        parts = [each for each in (self._fixed, self._rim) if each is not None]
        for source in self._queues:
            if (mask := self._nearest(source, stamp_ns)) is None:
                continue
            try:
                marked = _resized(resolved(mask.pixels), camera)
            except InputError as error:
                self._journal.drop(f"{self._prefix}mask_unusable", f"Dropped a mask. {error}")
                continue
            reach = _OWN_MOTION * abs(stamp_ns - mask.stamp_ns) * 1e-9  # in radians
            # What stands still has moved with the turn; what travels with the rig has not.
            if reach and lens.is_fisheye:  # no homography turns its image
                reach += float(np.linalg.norm(so3.log(turn(mask.stamp_ns))))
            elif reach:
                marked |= _turned(marked, turn(mask.stamp_ns), camera)
            parts.append(_grown(marked, _MARGIN + round(reach * focal_lengths(lens, K)[0])))
        return functools.reduce(np.bitwise_or, parts) if parts else None

    def _nearest(self, source: str, stamp_ns: int) -> Mask | None:
        masks = self._queues[source]
        nearest = min(masks, key=lambda mask: abs(mask.stamp_ns - stamp_ns), default=None)
        if nearest is not None and abs(nearest.stamp_ns - stamp_ns) <= _REACH_NS:
            self._matched_ns[source] = stamp_ns
            while masks[0].stamp_ns < nearest.stamp_ns:
                masks.popleft()
            return nearest
        if stamp_ns - self._matched_ns.setdefault(source, stamp_ns) > _SILENCE_NS:
            gap = nearest and f"the nearest is {abs(nearest.stamp_ns - stamp_ns) / 1e9:.1f} s off"
            self._journal.warn(
                f"{self._prefix}{source}_silent",
                f"The image at {stamp_ns / 1e9:.3f} s was used without a mask from "
                f"{self._name}.{source}: {gap or 'none has come'}. A mask must carry its image's "
                "stamp, and come within a second.",
            )
        return None

    def _fit_file(self, pixels: np.ndarray, camera: CameraConfig) -> np.ndarray:
        (height, width), (image_width, image_height) = pixels.shape, camera.size
        if abs(width / height * image_height / image_width - 1) > _SAME_SHAPE:
            self._journal.notice(
                f"{self._prefix}mask_file_shape",
                f"{self._name}.mask_file is {width}x{height}, and was stretched to the images' "
                f"shape, {image_width}x{image_height}. Draw it over one of this camera's images.",
            )
        return _grown(_resized(pixels, camera), _MARGIN)


def _resized(pixels: np.ndarray, camera: CameraConfig) -> np.ndarray:
    """By area, so that a thin mark survives shrinking."""
    size = [int(side) for side in camera.size]
    return cv2.resize(pixels * np.uint8(255), size, interpolation=cv2.INTER_AREA)


def _turned(marked: np.ndarray, R_now_then: np.ndarray, camera: CameraConfig) -> np.ndarray:
    """As a pinhole camera would see it after the IMU's turn."""
    fx, fy, cx, cy = camera.K
    K = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    to_pixel = K @ se3.from_values(camera.T_imu_camera)[:3, :3].T
    homography = to_pixel @ R_now_then @ np.linalg.inv(to_pixel)
    return cv2.warpPerspective(marked, homography, marked.shape[::-1], flags=cv2.INTER_NEAREST)


def _grown(marked: np.ndarray, margin: int) -> np.ndarray:
    return cv2.dilate(marked, np.ones((2 * margin + 1, 2 * margin + 1), np.uint8))
