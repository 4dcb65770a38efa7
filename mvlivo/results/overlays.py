"""Marks drawn over a camera image. Images go in and come out as RGB."""

from collections import deque

import cv2
import numpy as np

from mvlivo.geometry import se3
from mvlivo.geometry.visible_points import VisiblePoints, in_image, skewed, unhidden
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.lio.deskew import world_points
from mvlivo.odometry.vio.updater import CameraFrame

_OVERLAY_SCANS = 15
_PIXELS_A_POINT = 14  # more points would hide the image
_FADE = 0.995  # for each scan; a later image shows the calibration as it has been refined
_MASK_TINT = np.array([127, 0, 127], np.uint8)
_TRACK_COLOURS = ((60, 255, 60), (60, 170, 255), (255, 220, 40))  # by the source of the depth


def _depth_overlay(rgb: np.ndarray, pixels: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """LiDAR points from red for near to blue for far. Their edges should meet the image's."""
    zoom = 2 if rgb.shape[1] < 900 else 1
    canvas = cv2.resize(rgb, None, fx=zoom, fy=zoom)
    if len(depths):
        stride = len(depths) * _PIXELS_A_POINT // (canvas.size // 3) + 1
        order = np.random.default_rng(0).permutation(len(depths))[::stride]
        order = order[np.argsort(-depths[order])]
        ranks = (np.arange(len(order)) * 255 // len(order)).astype(np.uint8)
        colours = cv2.applyColorMap(ranks[:, None], cv2.COLORMAP_TURBO)[:, 0, ::-1]
        x, y = np.minimum((pixels[order] + 0.25) * zoom, np.subtract(canvas.shape[1::-1], 2)).T
        for right, down in np.ndindex(2, 2):
            canvas[y.astype(int) + down, x.astype(int) + right] = colours
    return canvas


def track_overlay(rgb: np.ndarray, pixels: np.ndarray, depth_sources: np.ndarray) -> np.ndarray:
    canvas = rgb.copy()
    for pixel, source in zip(pixels.round().astype(int).tolist(), depth_sources, strict=True):
        cv2.circle(canvas, pixel, 3, _TRACK_COLOURS[source], 1, cv2.LINE_AA)
    return canvas


def stacked(pictures: list[np.ndarray]) -> np.ndarray:
    """One below the other, as wide as the widest."""
    width = max(each.shape[1] for each in pictures)
    return np.vstack(
        [np.pad(each, ((0, 0), (0, width - each.shape[1]), (0, 0))) for each in pictures]
    )


class OverlayPicker:
    """Keeps a run's image that suits an overlay best, and the last scans before it."""

    def __init__(self, camera: str = "") -> None:
        """Of this camera, or else of any."""
        self._camera = camera
        self.frame: OdometryFrame | None = None
        self._recent: deque[OdometryFrame] = deque(maxlen=_OVERLAY_SCANS)
        self._scans: list[OdometryFrame] = []
        self._best_merit = 0.0

    def add(self, frame: OdometryFrame) -> None:
        self._recent.append(frame._replace(images={}))
        self._best_merit *= _FADE
        if self._camera:
            own = {name: each for name, each in frame.images.items() if name == self._camera}
            frame = frame._replace(images=own)
        if (image := frame.image) is not None:
            merit = len(image.tracks) * image.frame.quality * len(self._recent)
            if merit >= self._best_merit:
                self.frame, self._scans, self._best_merit = frame, list(self._recent), merit

    def draw(self, *other_view: np.ndarray) -> np.ndarray:
        """Under the run's calibration, or from another view: its pose in the run's, and its K."""
        image, (_, pixels, depths) = self._image, self._visible(*other_view)
        rgb, mask = image.frame.rgb, image.frame.mask
        if mask is not None:
            rgb = np.where(mask[..., None] > 0, rgb // 2 + _MASK_TINT, rgb)
        return _depth_overlay(rgb, pixels, depths)

    def shift(self, *other_view: np.ndarray) -> float:
        """By how many pixels another view moves the points, in the median."""
        own, other = self._visible(), self._visible(*other_view)
        _, here, there = np.intersect1d(own.indices, other.indices, return_indices=True)
        shifts = np.linalg.norm(own.pixels[here] - other.pixels[there], axis=1)
        return float(np.median(shifts)) if len(shifts) else np.inf

    @property
    def _image(self) -> CameraFrame:
        assert self.frame is not None and self.frame.image is not None
        return self.frame.image

    def _visible(self, *other_view: np.ndarray) -> VisiblePoints:
        image = self._image
        T_own_other, K = other_view or (np.eye(4), image.K)
        points = np.vstack([world_points(each.dense, each.belief.state) for each in self._scans])
        T_camera_world = se3.inverse(image.T_world_camera @ T_own_other)
        indices = np.arange(len(points))
        visible = in_image(points.astype(np.float32), indices, T_camera_world, K, image.lens)
        return unhidden(skewed(visible, image.readout_motion, K, image.lens), image.lens)
