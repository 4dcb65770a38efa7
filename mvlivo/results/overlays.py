"""Marks drawn over a camera image. Images go in and come out as RGB."""

import cv2
import numpy as np

_TRACK_COLOURS = ((60, 255, 60), (60, 170, 255), (255, 220, 40))  # by the source of the depth


def depth_overlay(rgb: np.ndarray, pixels: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """LiDAR points from red for near to blue for far. Their edges should meet the image's."""
    zoom = 2 if rgb.shape[1] < 900 else 1
    canvas = cv2.resize(rgb, None, fx=zoom, fy=zoom)
    if len(depths):
        ranks = np.argsort(np.argsort(-depths)) * 255 // len(depths)
        colours = cv2.applyColorMap(ranks.astype(np.uint8)[:, None], cv2.COLORMAP_TURBO)[:, 0, ::-1]
        for pixel, colour in zip(
            ((pixels + 0.5) * zoom).astype(int).tolist(), colours.tolist(), strict=True
        ):
            cv2.circle(canvas, pixel, zoom, colour, cv2.FILLED)
    return canvas


def track_overlay(rgb: np.ndarray, pixels: np.ndarray, depth_sources: np.ndarray) -> np.ndarray:
    canvas = rgb.copy()
    for pixel, source in zip(pixels.round().astype(int).tolist(), depth_sources, strict=True):
        cv2.circle(canvas, pixel, 3, _TRACK_COLOURS[source], 1, cv2.LINE_AA)
    return canvas
