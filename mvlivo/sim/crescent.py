"""The demo's world: a curved street, with gabled houses outside the bend and a park inside."""

import math
from collections.abc import Iterator

import numpy as np

from mvlivo.geometry.vectors import Vector
from mvlivo.sim.world import BOX, make_box

RADIUS = 30.0  # of the street's middle, which starts on the negative y axis
_WALLS = [(245, 125, 95), (255, 215, 120), (130, 190, 245), (250, 240, 220), (135, 215, 185)]
_WHITE, _GLASS, _WOOD, _IRON = (255, 255, 250), (50, 80, 120), (140, 95, 60), (70, 75, 85)
_LEAVES = [(105, 180, 80), (245, 160, 60), (150, 200, 80)]

# The middle of a box's base and its size, both as (along the street, to its left, up), and a tint.
Part = tuple[Vector, Vector, Vector]


def crescent(rng: np.random.Generator) -> np.ndarray:
    boxes = [make_box((0, 0, -1), (160, 160, 1), 0.0, (115, 170, 90))]

    def place(along: float, left: float, parts: Iterator[Part]) -> None:
        angle = along / RADIUS
        ahead = np.array([math.cos(angle), math.sin(angle), 0])
        axes = np.array([ahead, (-ahead[1], ahead[0], 0), (0, 0, 1)])
        for base, size, tint in parts:
            boxes.append(make_box(np.add(base, (0, left - RADIUS, 0)) @ axes, size, angle, tint))

    for k, along in enumerate(np.arange(-12, 62, 4.0)):
        place(along, 0, _road(crossing=k == 8))
        place(along, -6.5, _house(int(rng.integers(2, 4)), _WALLS[k % len(_WALLS)]))
        if k % 3 == 0:
            place(along, -3.6, _lamp())
        if k % 2 == 0:
            place(along, rng.uniform(4, 5), _tree(rng, _LEAVES[k % len(_LEAVES)]))
        if k % 5 == 2:
            place(along, -2.1, _car(_WALLS[k % 3]))
    return np.array(boxes, BOX)


def _road(crossing: bool) -> Iterator[Part]:
    yield (0, 0, 0), (4.6, 6.4, 0.01), (125, 125, 135)
    yield (0, -5.1, 0), (5, 3.8, 0.12), (225, 210, 185)
    if crossing:
        yield from (((0, left, 0), (2.6, 0.5, 0.015), _WHITE) for left in np.arange(-2.5, 3))
    else:
        yield (0, 0.6, 0), (2, 0.2, 0.015), _WHITE


def _house(floors: int, tint: Vector) -> Iterator[Part]:
    eaves = 0.4 + 2.2 * floors
    yield (0, -2, 0), (4.9, 4, eaves), tint
    for step in range(3):
        yield (0, -0.2, eaves + 0.6 * step), (3.7 - 1.2 * step, 0.4, 0.6), tint
    for floor in range(floors):
        for along in (-1.15, 1.15):
            if floor == 0 and along > 0:
                yield (along, 0, 0.1), (1.1, 0.1, 2.1), _WOOD
            else:
                yield (along, 0, 0.8 + 2.2 * floor), (1.4, 0.06, 1.5), _WHITE
                yield (along, 0, 0.95 + 2.2 * floor), (1.1, 0.08, 1.2), _GLASS


def _lamp() -> Iterator[Part]:
    yield (0, 0, 0), (0.14, 0.14, 3.4), _IRON
    yield (0, 0, 3.4), (0.4, 0.4, 0.45), (255, 240, 170)


def _tree(rng: np.random.Generator, tint: Vector) -> Iterator[Part]:
    yield (0, 0, 0), (0.3, 0.3, 2.8), _WOOD
    for direction in rng.normal(size=(30, 3)):
        x, y, z = direction / np.linalg.norm(direction) * rng.uniform(0.5, 1.15)
        yield (x, y, 3 + z), (0.65, 0.65, 0.6), tint


def _car(tint: Vector) -> Iterator[Part]:
    yield (0, 0, 0.25), (3.8, 1.6, 0.65), tint
    yield (-0.2, 0, 0.9), (2, 1.45, 0.42), _GLASS
    yield (-0.2, 0, 1.32), (2.05, 1.5, 0.1), tint
    yield from (((along, 0, 0), (0.65, 1.7, 0.55), _IRON) for along in (-1.2, 1.2))
