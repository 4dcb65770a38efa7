"""The global point map, one point a cell, each with a Gaussian belief about its colour."""

import math
from collections.abc import Callable

import numpy as np

from mvlivo.geometry.camera import Lens
from mvlivo.geometry.vectors import Vector, dot, row, subtract
from mvlivo.geometry.visible_points import VisiblePoints, in_image, in_view, unhidden
from mvlivo.geometry.voxel_table import ABSENT, cell_keys, claim_all, find_all, new_table
from mvlivo.jit import kernel
from mvlivo.measurements import MAP_POINT

BUDGET = 600_000  # points in memory: about 40 MB with their table

_INDEXED_AT_ONCE = 50_000  # points; bounds the memory
_UNIT = 127  # the length of a direction in bytes
_LEVELS = 120  # of a colour's precision, each four times the last


class ColourMap:
    """Past its budget, the points farthest from the rig go to `spill`."""

    def __init__(
        self, spacing: float, spill: Callable[[np.ndarray], object], budget: int = BUDGET
    ) -> None:
        self.last_scan = np.zeros((0, 3), np.float32)
        self._spacing, self._spill = spacing, spill
        self._table, self._pool = new_table(budget), np.zeros(budget, MAP_POINT)
        self._sides = np.zeros((budget, 4), np.int8)  # the fourth is for `take_changed`
        self._painters = np.zeros(budget, np.uint8)
        self.scans = self._count = 0
        self._last_indices = np.zeros(0, np.int64)

    @property
    def points(self) -> np.ndarray:
        return self._pool[: self._count]

    @property
    def sides(self) -> np.ndarray:
        """For each point, the direction from which the LiDAR first saw it."""
        return self._sides[: self._count]

    @property
    def painters(self) -> np.ndarray:
        """For each point that has a colour, the number of the camera that gave the most of it."""
        return self._painters[: self._count]

    def brighten(self, factors: np.ndarray) -> None:
        """Multiply each camera's colours by its own factor."""
        self.points["colour"] *= factors.astype(np.float32)[self.painters, None]

    def insert(self, points: np.ndarray, viewpoint: np.ndarray, intensities: np.ndarray) -> None:
        """Add a scan's world points, seen from `viewpoint`, where their cells are still empty."""
        stride = 4 * len(points) // len(self._pool) + 1
        points, intensities = points[::stride].astype(np.float32), intensities[::stride].copy()
        if self._count + len(points) > len(self._pool):
            self._evict(points[::10].mean(0))
        indices, count = claim_all(self._table, self._keys(points), self._count)
        columns = points, intensities
        _fill(self._pool, self._sides, self._count, indices, columns, tuple(viewpoint), self.scans)
        self.scans += 1
        self.last_scan, self._last_indices, self._count = points, indices, count

    def make_room(self) -> None:
        """Evict now if the next scan would, so that its pose need not wait."""
        if self._count + 1.5 * len(self.last_scan) > len(self._pool):
            self._evict(self.last_scan[::10].mean(0))
            indices = find_all(self._table, self._keys(self.last_scan))
            self.last_scan = self.last_scan[indices != ABSENT]
            self._last_indices = indices[indices != ABSENT]

    def take_changed(self, everything: bool = False) -> np.ndarray:
        """Copies of the points that are new since the last call, or have a far better colour."""
        return _take_changed(self.points, self.sides, everything)

    def visible(self, T_camera_world: np.ndarray, K: np.ndarray, lens: Lens) -> VisiblePoints:
        """The map points that the last scan hit, that lie in the image and that nothing hides."""
        ahead = in_image(self.last_scan, self._last_indices, T_camera_world, K, lens).indices
        return unhidden(in_view(self.points, ahead, T_camera_world, K, lens), lens)

    def _keys(self, positions: np.ndarray) -> np.ndarray:
        return cell_keys(np.ascontiguousarray(positions), self._spacing, 0.0, 0)

    def _evict(self, centre: np.ndarray) -> None:
        some = np.linalg.norm(self.points["position"][::16] - centre, axis=1)
        pools = self.points, self.sides.view("u4"), self.painters
        gone = _remove_beyond(*pools, tuple(centre.tolist()), float(np.quantile(some, 0.7)))
        self._spill(gone)
        self._count -= len(gone)
        self._table[:] = self._sides[self._count :] = 0
        for first in range(0, self._count, _INDEXED_AT_ONCE):
            positions = self.points["position"][first : first + _INDEXED_AT_ONCE]
            claim_all(self._table, self._keys(positions), first)


def exposure(map_points: np.ndarray, colours: np.ndarray) -> float | None:
    """How much brighter `colours` are than the map remembers those points, if enough are known."""
    ratios = _brightness_ratios(map_points, colours)
    ratios.sort()  # np.median would cost more than all the rest
    return float(ratios[len(ratios) // 2]) if len(ratios) >= 10 else None


@kernel
def _brightness_ratios(map_points: np.ndarray, colours: np.ndarray) -> np.ndarray:
    ratios, count = np.empty(len(colours)), 0
    for i in range(len(colours)):
        stored, seen = map_points[i].colour.sum(), colours[i].sum()
        if min(stored, seen) > 30:
            ratios[count] = seen / stored
            count += 1
    return ratios[:count]


@kernel
def _fill(
    pool: np.ndarray,
    sides: np.ndarray,
    count: int,
    indices: np.ndarray,
    columns: tuple[np.ndarray, np.ndarray],
    viewpoint: Vector,
    step: int,
) -> None:
    points, intensities = columns
    for i in range(len(points)):
        if indices[i] == count:
            back = subtract(viewpoint, row(points, i))
            shrink = _UNIT / (dot(back, back) ** 0.5 + 1e-6)
            for axis in range(3):
                pool[count].position[axis], pool[count].colour[axis] = points[i, axis], 0.0
                sides[count, axis] = round(shrink * back[axis])
            pool[count].precision, pool[count].step = 0.0, step
            pool[count].intensity = intensities[i]
            count += 1


@kernel
def _take_changed(points: np.ndarray, sides: np.ndarray, everything: bool) -> np.ndarray:
    """Pages that are never written cost nothing, so there is room for all."""
    taken, count = np.empty_like(points), 0
    for i in range(len(points)):
        precision = points[i].precision
        level = math.frexp(precision)[1] // 2 + _LEVELS // 2 if precision > 0 else 1
        if everything or level > sides[i, 3]:
            taken[count], sides[i, 3] = points[i], min(max(level, 1), _LEVELS)
            count += 1
    return taken[:count]


@kernel
def _remove_beyond(
    points: np.ndarray, sides: np.ndarray, painters: np.ndarray, centre: Vector, radius: float
) -> np.ndarray:
    """Returns the points that are gone. The others close up in place."""
    gone, count = np.empty_like(points), 0
    for i in range(len(points)):
        offset = subtract(points[i].position, centre)
        gone[i - count] = points[count] = points[i]
        sides[count, 0], painters[count] = sides[i, 0], painters[i]
        count += dot(offset, offset) < radius**2
    return gone[: len(points) - count]
