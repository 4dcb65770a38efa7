"""Worlds of painted boxes, and rays cast into them."""

import math

import numpy as np

from mvlivo.geometry.vectors import Record, Vector, add, dot, row, scale, store, subtract
from mvlivo.jit import inlined, kernel

BOX = np.dtype([("centre", "f8", 3), ("half", "f8", 3), ("heading", "f8", 2), ("tint", "f8", 3)])
_SKY = (175.0, 200.0, 230.0)
_TINTS = [(215, 110, 80), (230, 195, 120), (110, 160, 205), (130, 180, 115), (200, 200, 195)]
_BUNDLE = 32  # rays in a row that share a list of boxes to try
_PAINT = ((1.3, 0.35), (0.45, 0.45), (0.16, 0.4))  # blotches' size in metres, and their contrast


def courtyard(rng: np.random.Generator) -> np.ndarray:
    """Houses around a square, and crates on either side of a ring of radius 5 m."""
    boxes = [make_box((0, 0, -1), (80, 80, 1), 0.0, (165, 160, 150))]
    for angle in np.arange(12) * math.tau / 12:
        spot = rng.uniform(14, 16) * np.array([math.cos(angle), math.sin(angle), 0])
        size = np.array([4, rng.uniform(7, 9), rng.uniform(4, 8)])
        boxes.append(make_box(spot, size, angle + rng.normal(0, 0.15), _TINTS[rng.integers(5)]))
    for k, angle in enumerate(np.arange(14) * math.tau / 14):
        spot = (rng.uniform(8, 10.5) if k % 4 else 1.6) * np.array(
            [math.cos(angle), math.sin(angle), 0]
        )
        size = rng.uniform([0.9, 0.9, 0.7], [2, 2, 2.6])
        boxes.append(make_box(spot, size, rng.uniform(0, 3), _TINTS[rng.integers(5)]))
    return np.array(boxes, BOX)


def corridor(rng: np.random.Generator) -> np.ndarray:
    """Bare walls along the x axis, with crates behind x = 0: later, only paint tells progress."""
    slabs: list[tuple[Vector, Vector]] = [((0, 0, -1), (900, 9, 1)), ((0, 0, 3.4), (900, 9, 1))]
    slabs += [((0, side, 0), (900, 1, 4)) for side in (-3, 3)]
    slabs += [((x, side, 0), (1, 1.2, rng.uniform(2, 3))) for x, side in ((-3, 1.9), (-1.5, -1.9))]
    return np.array([make_box(*slab, 0.0, _TINTS[k % 5]) for k, slab in enumerate(slabs)], BOX)


def street(rng: np.random.Generator) -> np.ndarray:
    """Seven kilometres of houses along the x axis."""
    boxes = [make_box((0, 0, -1), (15000, 80, 1), 0.0, (165, 160, 150))]
    for k in range(1800):
        spot = 4 * k - 40 + rng.normal(0, 1), (-1) ** k * rng.uniform(8, 13), 0
        size = rng.uniform([3, 3, 3], [6, 5, 9])
        boxes.append(make_box(spot, size, rng.normal(0, 0.3), _TINTS[rng.integers(5)]))
    return np.array(boxes, BOX)


def meadow(rng: np.random.Generator) -> np.ndarray:
    """Bare ground, with a few sheds behind x = 0."""
    boxes = [make_box((0, 0, -1), (900, 900, 1), 0.0, _TINTS[3])]
    for spot in ((-4, 3, 0), (-6, -1, 0), (-3, -4, 0)):
        boxes.append(make_box(spot, rng.uniform(2, 3, 3), rng.uniform(0, 3), _TINTS[0]))
    return np.array(boxes, BOX)


def thicket(rng: np.random.Generator) -> np.ndarray:
    """Thin trunks and small leaves. The ground is the only plane."""
    boxes = [make_box((0, 0, -1), (80, 80, 1), 0.0, _TINTS[3])]
    for angle, radius in rng.uniform((0, 7), (math.tau, 14), (40, 2)):
        spot = radius * np.array([math.cos(angle), math.sin(angle), 0])
        boxes.append(make_box(spot, (0.15, 0.15, 6), rng.uniform(0, 3), _TINTS[0]))
        for leaf in spot + rng.normal((0, 0, 3), 0.4, (12, 3)):
            boxes.append(make_box(leaf, (0.15, 0.15, 0.1), rng.uniform(0, 3), _TINTS[3]))
    return np.array(boxes, BOX)


def cabin(centre: np.ndarray) -> np.ndarray:
    """The six sides of a lift's cabin, which stands on the ground. The last is its door."""
    sides = [((0, 0, -1), (4, 4, 1)), ((0, 0, 2.6), (4, 4, 1))]
    sides += [((x, 0, 0), (1, 4, 3)) for x in (-2, 2)] + [((0, y, 0), (4, 1, 3)) for y in (-2, 2)]
    return np.array(
        [make_box(centre * (1, 1, 0) + base, size, 0.0, _TINTS[4]) for base, size in sides], BOX
    )


def near(boxes: np.ndarray, position: np.ndarray, reach: float) -> np.ndarray:
    gaps = np.linalg.norm(boxes["centre"] - position, axis=1) - np.linalg.norm(
        boxes["half"], axis=1
    )
    return boxes[gaps < reach]


def make_box(base: object, size: object, yaw: float, tint: object) -> tuple[object, ...]:
    half = np.array(size) / 2
    return np.array(base) + half * (0, 0, 1), half, (math.cos(yaw), math.sin(yaw)), tint


@kernel
def cast(
    boxes: np.ndarray, origins: np.ndarray, rays: np.ndarray, pixel_angle: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each unit ray's range (inf for the sky) and colour. One origin may serve all rays."""
    ranges, colours = np.empty(len(rays)), np.empty((len(rays), 3))
    candidates, count = np.empty(len(boxes), np.int64), 0
    for i in range(len(rays)):
        if i % _BUNDLE == 0:
            count = _in_cone(boxes, origins, rays, i, candidates)
        origin, ray = row(origins, i % len(origins)), row(rays, i)
        nearest, hit, face = math.inf, 0, 0
        for k in range(count):
            b = candidates[k]
            distance, axis = _enter(boxes[b], origin, ray)
            if distance < nearest:
                nearest, hit, face = distance, b, axis
        ranges[i] = nearest
        store(colours[i], _SKY)
        if nearest < math.inf:
            box = boxes[hit]
            spot = _unturn(box, subtract(add(origin, scale(ray, nearest)), box.centre))
            footprint = nearest * pixel_angle / abs(_unturn(box, ray)[face])
            paint = _paint(spot[(face + 1) % 3] + 7.3 * hit, spot[(face + 2) % 3], footprint)
            store(colours[i], scale(box.tint, paint * (0.75 + 0.1 * face)))
    return ranges, colours


@inlined
def _in_cone(
    boxes: np.ndarray, origins: np.ndarray, rays: np.ndarray, first: int, found: np.ndarray
) -> int:
    """List the boxes that the bundle from ray `first` on may meet, and return their count."""
    end = min(first + _BUNDLE, len(rays))
    apex, axis = row(origins, first % len(origins)), row(rays, (first + end) // 2)
    cosine, spread = 1.0, 0.0
    for i in range(first, end):
        shift = subtract(row(origins, i % len(origins)), apex)
        cosine, spread = min(cosine, dot(axis, row(rays, i))), max(spread, dot(shift, shift))
    sine, spread, count = math.sqrt(max(1 - cosine**2, 0.0)), math.sqrt(spread), 0
    for b in range(len(boxes)):
        offset = subtract(boxes[b].centre, apex)
        along = dot(offset, axis)
        gap = math.sqrt(max(dot(offset, offset) - along**2, 0.0)) * cosine - along * sine - spread
        found[count] = b
        count += gap < 0 or gap**2 < dot(boxes[b].half, boxes[b].half)
    return count


@inlined
def _unturn(box: Record, a: Vector) -> Vector:
    cosine, sine = box.heading[0], box.heading[1]
    return cosine * a[0] + sine * a[1], cosine * a[1] - sine * a[0], a[2]


@inlined
def _enter(box: Record, origin: Vector, ray: Vector) -> tuple[float, int]:
    """The distance at which a ray enters a box, and the axis of that face."""
    start, direction = _unturn(box, subtract(origin, box.centre)), _unturn(box, ray)
    enter, leave, face = 0.0, math.inf, -1
    for axis in range(3):
        inverse = 1 / (direction[axis] + 1e-12)
        middle, half = -start[axis] * inverse, abs(box.half[axis] * inverse)
        if middle - half > enter:
            enter, face = middle - half, axis
        leave = min(leave, middle + half)
    return (enter, face) if face >= 0 and enter < leave else (math.inf, 0)


@inlined
def _paint(u: float, v: float, footprint: float) -> float:
    """Value noise around 1. Blotches fade as they near a pixel's footprint, so nothing aliases."""
    brightness = 1.0
    for size, contrast in _PAINT:
        column, line = math.floor(u / size), math.floor(v / size)
        across, down = _ease(u / size - column), _ease(v / size - line)
        upper = _hash(column, line) * (1 - across) + _hash(column + 1, line) * across
        lower = _hash(column, line + 1) * (1 - across) + _hash(column + 1, line + 1) * across
        fade = min(max(1.5 - 2.5 * footprint / size, 0.0), 1.0)
        brightness += fade * contrast * (upper * (1 - down) + lower * down)
    return brightness


@inlined
def _ease(share: float) -> float:
    return share * share * (3 - 2 * share)


@inlined
def _hash(column: int, line: int) -> float:
    mixed = (column * 73856093 ^ line * 19349663) & 0x7FFFFFFF
    return ((mixed ^ mixed >> 13) * 1274126177 >> 15 & 1023) / 1023 - 0.5
