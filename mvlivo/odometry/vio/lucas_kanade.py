"""Pyramidal Lucas-Kanade against warped reference patches, invariant to gain and offset.

Aligning to a track's reference patch, not to the last frame, keeps the track from drifting.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

from mvlivo.jit import inlined, kernel
from mvlivo.odometry.vio import tuning
from mvlivo.odometry.vio.sampling import grey_at, store_window

LEVELS = 3
WINDOW_RADIUS = 5
_PATCH_RADIUS = 10  # room for the window to turn and shrink
PATCH_SHAPE = (LEVELS, 2 * _PATCH_RADIUS + 1, 2 * _PATCH_RADIUS + 1)
_WINDOW = 2 * WINDOW_RADIUS + 1
_MAX_STEPS = 8

Pyramid = tuple[np.ndarray, ...]


class Flow(NamedTuple):
    pixels: np.ndarray  # (N, 2)
    covariances: np.ndarray  # (N, 2, 2), from the texture and the misfit
    correlations: np.ndarray  # (N,) of the window with its reference


def build_pyramid(rgb: np.ndarray) -> Pyramid:
    levels = [cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)]
    while len(levels) < LEVELS:
        levels.append(cv2.pyrDown(levels[-1]))
    return tuple(levels)


@kernel
def cut_patches(pyramid: Pyramid, pixels: np.ndarray) -> np.ndarray:
    patches = np.empty((len(pixels), *PATCH_SHAPE), np.float32)
    for i in range(len(pixels)):
        for level in range(LEVELS):
            x, y = pixels[i, 0] / (1 << level), pixels[i, 1] / (1 << level)
            store_window(patches[i, level], pyramid[level], x, y)
    return patches


@kernel
def corner_strengths(image: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The root-mean-square gradient in the weaker direction, around each pixel. 0 on an edge."""
    strengths, radius = np.zeros(len(pixels)), WINDOW_RADIUS - 1
    for i in range(len(pixels)):
        column, line = int(pixels[i, 0]), int(pixels[i, 1])
        xx = xy = yy = 0.0
        for y in range(max(line - radius, 1), min(line + radius + 1, image.shape[0] - 1)):
            for x in range(max(column - radius, 1), min(column + radius + 1, image.shape[1] - 1)):
                dx = float(image[y, x + 1]) - float(image[y, x - 1])
                dy = float(image[y + 1, x]) - float(image[y - 1, x])
                xx, xy, yy = xx + dx * dx, xy + dx * dy, yy + dy * dy
        least = (xx + yy) / 2 - math.sqrt((xx - yy) ** 2 / 4 + xy * xy)
        if least > tuning.LEAST_CORNER_SHARE * (xx + yy):
            strengths[i] = math.sqrt(least) / (2 * (2 * radius + 1))
    return strengths


@kernel
def track_patches(
    pyramid: Pyramid, patches: np.ndarray, unwarps: np.ndarray, seeds: np.ndarray
) -> Flow:
    """`unwarps` are 2x2 maps from offsets in this image to offsets in each reference."""
    count = len(seeds)
    flow = Flow(np.empty((count, 2)), np.empty((count, 2, 2)), np.empty(count))
    framed, template = np.empty((_WINDOW + 2, _WINDOW + 2)), np.empty((3, _WINDOW**2))
    for i in range(count):
        for coarsest in (0, LEVELS - 1):  # most seeds are so near that the finest level will do
            x, y = seeds[i, 0], seeds[i, 1]
            for level in range(coarsest, -1, -1):
                _warp(patches[i, level], unwarps[i], framed)
                _make_template(framed, template)
                size, settled = 1 << level, 0.02 if level == 0 else 0.3
                new_x, new_y, correlation = _align(
                    pyramid[level], template, x / size, y / size, settled, flow.covariances[i]
                )
                if (
                    correlation > 0.7
                ):  # a coarse level may be blank; the finer ones then start afresh
                    x, y = new_x * size, new_y * size
            flow.pixels[i, 0], flow.pixels[i, 1], flow.correlations[i] = x, y, correlation
            if correlation > 0.9 and abs(x - seeds[i, 0]) + abs(y - seeds[i, 1]) < 2:
                break
    return flow


@inlined
def _warp(patch: np.ndarray, unwarp: np.ndarray, framed: np.ndarray) -> None:
    for line in range(_WINDOW + 2):
        for column in range(_WINDOW + 2):
            dx, dy = column - WINDOW_RADIUS - 1, line - WINDOW_RADIUS - 1
            x = _PATCH_RADIUS + unwarp[0, 0] * dx + unwarp[0, 1] * dy
            y = _PATCH_RADIUS + unwarp[1, 0] * dx + unwarp[1, 1] * dy
            framed[line, column] = grey_at(patch, x, y)


@inlined
def _make_template(framed: np.ndarray, template: np.ndarray) -> None:
    """Rows of values and of their x and y gradients, with offset and gain projected out."""
    for y in range(_WINDOW):
        for x in range(_WINDOW):
            template[0, y * _WINDOW + x] = framed[y + 1, x + 1]
            template[1, y * _WINDOW + x] = (framed[y + 1, x + 2] - framed[y + 1, x]) / 2
            template[2, y * _WINDOW + x] = (framed[y + 2, x + 1] - framed[y, x + 1]) / 2
    for line in range(3):
        mean = 0.0
        for k in range(_WINDOW**2):
            mean += template[line, k] / _WINDOW**2
        overlap = _inner(template, 0, line) / (_inner(template, 0, 0) + 1e-9) if line else 0.0
        for k in range(_WINDOW**2):
            template[line, k] -= mean + overlap * template[0, k]


@inlined
def _inner(template: np.ndarray, a: int, b: int) -> float:
    total = 0.0
    for k in range(_WINDOW**2):
        total += template[a, k] * template[b, k]
    return total


@inlined
def _align(
    image: np.ndarray,
    template: np.ndarray,
    x: float,
    y: float,
    settled: float,
    covariance: np.ndarray,
) -> tuple[float, float, float]:
    """Inverse compositional steps. The correlation returned is 0 if they do not settle."""
    energy = _inner(template, 0, 0) + 1e-9
    xx, xy, yy = _inner(template, 1, 1), _inner(template, 1, 2), _inner(template, 2, 2)
    determinant, window = xx * yy - xy * xy + 1e-9, np.empty((_WINDOW, _WINDOW))
    for _ in range(_MAX_STEPS):
        total = squares = overlap = along_x = along_y = 0.0
        store_window(window, image, x, y)
        for k, value in enumerate(window.ravel()):
            total, squares = total + value, squares + value * value
            overlap += value * template[0, k]
            along_x, along_y = along_x + value * template[1, k], along_y + value * template[2, k]
        if overlap <= 1e-6:
            break
        gain = overlap / energy
        step_x = (yy * along_x - xy * along_y) / (determinant * gain)
        step_y = (xx * along_y - xy * along_x) / (determinant * gain)
        x, y = x - step_x, y - step_y
        if abs(step_x) < settled and abs(step_y) < settled:
            explained = gain * overlap / (squares - total * total / _WINDOW**2 + 1e-9)
            misfit = energy * max(1 / explained - 1, 0.0) / (_WINDOW**2 * determinant)
            covariance[0, 0], covariance[1, 1] = misfit * yy, misfit * xx
            covariance[0, 1] = covariance[1, 0] = -misfit * xy
            return x, y, math.sqrt(explained)
    return x, y, 0.0
