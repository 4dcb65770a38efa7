"""Camera models: plumb-bob, rational and equidistant. K is always (fx, fy, cx, cy)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import Vector
from mvlivo.jit import kernel

_NEAREST_DEPTH = 0.1
_WIDEST_ANGLE = math.radians(82)  # from the axis; even a fisheye is read on the plane z = 1


class Lens(NamedTuple):
    """The part of a camera that the filter does not refine. Coefficients are OpenCV's."""

    fisheye: bool
    radial: tuple[float, ...]  # k1 to k6
    p1: float
    p2: float
    max_radius: float  # on the plane z = 1; past it, distortion folds rays back into the image
    width: int
    height: int


def make_lens(model: str, distortion: Sequence[float], width: int, height: int) -> Lens:
    values = [float(value) for value in [*distortion, *[0] * 8][:8]]
    p1, p2 = (0.0, 0.0) if model == "equidistant" else (values.pop(2), values.pop(2))
    lens = Lens(model == "equidistant", tuple(values[:6]), p1, p2, 0.0, width, height)
    radii = np.tan(np.linspace(0, _WIDEST_ANGLE, 400))
    spread = np.diff([radius * _radial(lens, radius**2)[0] for radius in radii])
    folds = np.flatnonzero(~(spread > 0))
    return lens._replace(max_radius=float(0.95 * radii[folds[0]] if len(folds) else radii[-1]))


def scaled_intrinsics(K: np.ndarray, factor: float) -> np.ndarray:
    """K for an image resized by `factor`. Pixel centres, not corners, are the whole numbers."""
    return (K + (0, 0, 0.5, 0.5)) * factor - (0, 0, 0.5, 0.5)


@kernel
def _radial(lens: Lens, r2: float) -> tuple[float, float]:
    """The factor by which a radius grows, and its derivative by the squared radius."""
    k1, k2, k3, k4, k5, k6 = lens.radial
    if lens.fisheye:
        r2 = max(r2, 1e-8)
        radius = math.sqrt(r2)
        angle = math.atan(radius)
        a2 = angle * angle
        factor = angle * (1 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4)))) / radius
        growth = (1 + a2 * (3 * k1 + a2 * (5 * k2 + a2 * (7 * k3 + a2 * 9 * k4)))) / (1 + r2)
        return factor, (growth - factor) / (2 * r2)
    below = 1 + r2 * (k4 + r2 * (k5 + r2 * k6))
    factor = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / below
    slope = k1 + r2 * (2 * k2 + 3 * r2 * k3) - factor * (k4 + r2 * (2 * k5 + 3 * r2 * k6))
    return factor, slope / below


@kernel
def distort(lens: Lens, x: float, y: float) -> tuple[float, float]:
    r2 = x * x + y * y
    factor = _radial(lens, r2)[0]
    return (
        x * factor + 2 * lens.p1 * x * y + lens.p2 * (r2 + 2 * x * x),
        y * factor + 2 * lens.p2 * x * y + lens.p1 * (r2 + 2 * y * y),
    )


@kernel
def distortion_jacobian(lens: Lens, x: float, y: float) -> Vector:
    """The xx, xy and yy entries of the symmetric Jacobian of `distort`."""
    factor, slope = _radial(lens, x * x + y * y)
    return (
        factor + 2 * (slope * x * x + lens.p1 * y + 3 * lens.p2 * x),
        2 * (slope * x * y + lens.p1 * x + lens.p2 * y),
        factor + 2 * (slope * y * y + lens.p2 * x + 3 * lens.p1 * y),
    )


@kernel
def project(lens: Lens, K: np.ndarray, point: Vector) -> tuple[float, float]:
    """The pixel of a point in the camera frame; NaN behind the camera or past the fold."""
    x, y, z = point
    if not (z > _NEAREST_DEPTH and x * x + y * y < (lens.max_radius * z) ** 2):
        return np.nan, np.nan
    x, y = distort(lens, x / z, y / z)
    return K[0] * x + K[2], K[1] * y + K[3]


@kernel
def unproject(lens: Lens, K: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Undistorted coordinates on the plane z = 1, by Newton's method; NaN where there are none."""
    result = np.full((len(pixels), 2), np.nan)
    for i in range(len(pixels)):
        goal_x, goal_y = (pixels[i, 0] - K[2]) / K[0], (pixels[i, 1] - K[3]) / K[1]
        x = y = 0.0
        for _ in range(20):
            now_x, now_y = distort(lens, x, y)
            if abs(goal_x - now_x) + abs(goal_y - now_y) < 1e-9:
                if x * x + y * y < lens.max_radius**2:
                    result[i, 0], result[i, 1] = x, y
                break
            xx, xy, yy = distortion_jacobian(lens, x, y)
            determinant = xx * yy - xy * xy
            x += (yy * (goal_x - now_x) - xy * (goal_y - now_y)) / determinant
            y += (xx * (goal_y - now_y) - xy * (goal_x - now_x)) / determinant
    return result
