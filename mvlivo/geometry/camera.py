"""Camera models. K is always (fx, fy, cx, cy).

Each divides a point's x and y by something of its own, which for a pinhole is z, and distorts the
result by a polynomial. A point's depth is its z before a pinhole, and its range before a fisheye,
which may see more than a half space. A ray is a point of depth 1.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import Vector, add, dot, scale, store, subtract
from mvlivo.jit import inlined, kernel

_NEAREST_DEPTH = 0.1
_WIDEST_PINHOLE, _WIDEST_FISHEYE = math.radians(82), math.radians(140)  # from the axis


class Lens(NamedTuple):
    """The part of a camera that the filter does not refine."""

    is_fisheye: bool
    is_equidistant: bool  # any other fisheye has two spheres
    xi: float  # as in the double-sphere model of Usenko et al., which for alpha = 0 is Mei's
    alpha: float
    radial: tuple[float, ...]  # four coefficients above the line, and three below
    p1: float
    p2: float
    least_cosine: float  # to the axis; past it, distortion folds rays back into the image
    width: int
    height: int


def make_lens(model: str, distortion: Sequence[float], width: int, height: int) -> Lens:
    """The coefficients are as the setting `camera.distortion` lists them."""
    a, b, c, d, e, *below = (float(value) for value in [*distortion, *[0] * 8][:8])
    fisheyes = {
        "equidistant": (0.0, 0.0, (a, b, c, d), 0.0, 0.0),
        "omni": (e, 0.0, (a, b), c, d),
        "double_sphere": (a, b, (), 0.0, 0.0),
    }
    xi, alpha, radial, p1, p2 = fisheyes.get(model, (0.0, 0.0, (a, b, e, 0.0, *below), c, d))
    kind = model in fisheyes, model == "equidistant"
    lens = Lens(*kind, xi, alpha, (*radial, *[0.0] * 7)[:7], p1, p2, -1.0, width, height)
    angles = np.linspace(0, _WIDEST_FISHEYE if lens.is_fisheye else _WIDEST_PINHOLE, 400)
    folds = np.flatnonzero(~(np.diff(_image_radii(lens, angles)) > 0))
    widest = angles[folds[0]] if len(folds) else angles[-1]
    if len(folds):
        widest = 0.95 * widest if lens.is_fisheye else math.atan(0.95 * math.tan(widest))
    return lens._replace(least_cosine=math.cos(widest))


def scaled_intrinsics(K: np.ndarray, factor: float) -> np.ndarray:
    """K for an image resized by `factor`. Pixel centres, not corners, are the whole numbers."""
    return (K + (0, 0, 0.5, 0.5)) * factor - (0, 0, 0.5, 0.5)


@kernel
def focal_lengths(lens: Lens, K: np.ndarray) -> tuple[float, float]:
    """Pixels for a radian, at the axis."""
    return K[0] / (1 + lens.xi), K[1] / (1 + lens.xi)


@inlined
def depth_of(lens: Lens, point: Vector) -> float:
    return math.sqrt(dot(point, point)) if lens.is_fisheye else point[2]


@inlined
def project(lens: Lens, K: np.ndarray, point: Vector) -> tuple[float, float]:
    """The pixel of a point in the camera frame; NaN outside the lens's field."""
    if not (depth_of(lens, point) > _NEAREST_DEPTH and _is_in_field(lens, point)):
        return np.nan, np.nan
    divisor = _divisor(lens, point)[0]
    x, y = distort(lens, point[0] / divisor, point[1] / divisor)
    return K[0] * x + K[2], K[1] * y + K[3]


@inlined
def projection_jacobian(lens: Lens, K: np.ndarray, point: Vector) -> tuple[Vector, Vector]:
    """The rows of the pixel's derivative by the point."""
    divisor, slope = _divisor(lens, point)
    x, y = point[0] / divisor, point[1] / divisor
    xx, xy, yy = distortion_jacobian(lens, x, y)
    return (
        scale(subtract((xx, xy, 0.0), scale(slope, xx * x + xy * y)), K[0] / divisor),
        scale(subtract((xy, yy, 0.0), scale(slope, xy * x + yy * y)), K[1] / divisor),
    )


@kernel
def unproject(lens: Lens, K: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The pixels' (N, 3) rays."""
    rays = np.empty((len(pixels), 3))
    for i in range(len(pixels)):
        store(rays[i], ray_at(lens, K, pixels[i, 0], pixels[i, 1]))
    return rays


@inlined
def ray_at(lens: Lens, K: np.ndarray, u: float, v: float) -> Vector:
    """NaN where there is none. Newton's method undoes the distortion."""
    goal_x, goal_y = (u - K[2]) / K[0], (v - K[3]) / K[1]
    x = y = 0.0
    for _ in range(20):
        now_x, now_y = distort(lens, x, y)
        if abs(goal_x - now_x) + abs(goal_y - now_y) < 1e-9:
            ray = _undivided(lens, x, y)
            if _is_in_field(lens, ray):
                return ray
            break
        xx, xy, yy = distortion_jacobian(lens, x, y)
        determinant = xx * yy - xy * xy
        x += (yy * (goal_x - now_x) - xy * (goal_y - now_y)) / determinant
        y += (xx * (goal_y - now_y) - xy * (goal_x - now_x)) / determinant
    return np.nan, np.nan, np.nan


@inlined
def distort(lens: Lens, x: float, y: float) -> tuple[float, float]:
    r2 = x * x + y * y
    factor = _radial(lens, r2)[0]
    return (
        x * factor + 2 * lens.p1 * x * y + lens.p2 * (r2 + 2 * x * x),
        y * factor + 2 * lens.p2 * x * y + lens.p1 * (r2 + 2 * y * y),
    )


@inlined
def distortion_jacobian(lens: Lens, x: float, y: float) -> Vector:
    """The xx, xy and yy entries of the symmetric Jacobian of `distort`."""
    factor, slope = _radial(lens, x * x + y * y)
    return (
        factor + 2 * (slope * x * x + lens.p1 * y + 3 * lens.p2 * x),
        2 * (slope * x * y + lens.p1 * x + lens.p2 * y),
        factor + 2 * (slope * y * y + lens.p2 * x + 3 * lens.p1 * y),
    )


@inlined
def _radial(lens: Lens, r2: float) -> tuple[float, float]:
    """The factor by which a radius grows, and its derivative by the squared radius."""
    k1, k2, k3, k4, b1, b2, b3 = lens.radial
    below = 1 + r2 * (b1 + r2 * (b2 + r2 * b3))
    factor = (1 + r2 * (k1 + r2 * (k2 + r2 * (k3 + r2 * k4)))) / below
    slope = k1 + r2 * (2 * k2 + r2 * (3 * k3 + r2 * 4 * k4))
    return factor, (slope - factor * (b1 + r2 * (2 * b2 + 3 * r2 * b3))) / below


@inlined
def _is_in_field(lens: Lens, point: Vector) -> bool:
    cosine = lens.least_cosine
    return point[2] * abs(point[2]) > cosine * abs(cosine) * dot(point, point)


@inlined
def _divisor(lens: Lens, point: Vector) -> tuple[float, Vector]:
    """What x and y are divided by, and its gradient."""
    x, y, z = point
    if not lens.is_fisheye:
        return z, (0.0, 0.0, 1.0)
    range2 = dot(point, point)
    if lens.is_equidistant:
        aside2 = max(x * x + y * y, 1e-10 * range2)
        divisor = math.sqrt(aside2) / math.atan2(math.sqrt(aside2), z)
        outward = divisor * (1 - divisor * z / range2) / aside2
        return divisor, (x * outward, y * outward, divisor * divisor / range2)
    shifted = z + lens.xi * math.sqrt(range2)
    by_shifted = add(scale(point, lens.xi / math.sqrt(range2)), (0.0, 0.0, 1.0))
    second = math.sqrt(x * x + y * y + shifted * shifted)  # the range from the second centre
    share = 1 - lens.alpha + lens.alpha * shifted / second
    slope = add(scale(by_shifted, share), scale((x, y, 0.0), lens.alpha / second))
    return lens.alpha * second + (1 - lens.alpha) * shifted, slope


@inlined
def _undivided(lens: Lens, x: float, y: float) -> Vector:
    if not lens.is_fisheye:
        return x, y, 1.0
    r2, alpha, xi = x * x + y * y, lens.alpha, lens.xi
    if lens.is_equidistant:
        angle = min(max(math.sqrt(r2), 1e-9), math.pi)
        return x * math.sin(angle) / angle, y * math.sin(angle) / angle, math.cos(angle)
    # The direction from the second centre, and then where that meets the first sphere.
    z = (1 - alpha * alpha * r2) / (1 - alpha + alpha * np.sqrt(1 + (1 - 2 * alpha) * r2))
    length = (xi * z + np.sqrt(z * z + (1 - xi * xi) * r2)) / (z * z + r2)
    return length * x, length * y, length * z - xi


@kernel
def _image_radii(lens: Lens, angles: np.ndarray) -> np.ndarray:
    """In focal lengths, for rays at these angles to the axis."""
    radii = np.empty(len(angles))
    for i, angle in enumerate(angles):
        radius = math.sin(angle) / _divisor(lens, (math.sin(angle), 0.0, math.cos(angle)))[0]
        radii[i] = radius * _radial(lens, radius * radius)[0]
    return radii
