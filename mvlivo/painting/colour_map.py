"""The global point map, one point a cell, each with a Gaussian belief about its colour."""

import math
from collections.abc import Callable

import numpy as np

from mvlivo.geometry.camera import Lens
from mvlivo.geometry.vectors import Vector, dot, row, subtract, vector
from mvlivo.geometry.visible_points import VisiblePoints, in_image, in_view, unhidden
from mvlivo.geometry.voxel_table import LOOKAHEAD, cell_key, hashed
from mvlivo.jit import inlined, kernel, prefetch
from mvlivo.measurements import MAP_POINT

BUDGET = 600_000  # points in memory: about 30 MB with their table

# A slot of the table holds a point's index in these bits, and its cell's hash in the others. That
# is half the size of a table with keys, at the cost of about one point in thirty million.
_INDEX_MASK = (1 << 20) - 1
_KEPT_SHARE, _RANKED_POINTS = 0.7, 5000  # of an eviction, and the sample that gives its radius
_INDEXED_AT_ONCE = 4096  # points, so that their tags stay in the processor's cache
_UNIT = 127  # the length of a direction in bytes
_LEVELS = 120  # of a colour's precision, each four times the last


class ColourMap:
    """Past its budget, the points farthest from the rig go to `spill`."""

    def __init__(
        self, spacing: float, spill: Callable[[np.ndarray], object], budget: int = BUDGET
    ) -> None:
        self._last_scan = np.zeros((0, 3), np.float32)
        self._spacing, self._spill = spacing, spill
        self._table = np.zeros(1 << int(budget / 0.6).bit_length(), np.int64)
        self._pool = np.zeros(budget, MAP_POINT)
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
        points = points[::stride].astype(np.float32)
        if self._count + len(points) > len(self._pool):
            self._evict(points[::10].mean(0))
        scan = points, np.ascontiguousarray(intensities[::stride]), tuple(viewpoint), self.scans
        self._last_indices, self._count = _insert(
            self._table, self._pool, self._sides, self._count, scan, self._spacing
        )
        self._last_scan, self.scans = points, self.scans + 1

    def take_changed(self, everything: bool = False) -> np.ndarray:
        """Copies of the points that are new since the last call, or have a far better colour."""
        return _take_changed(self.points, self.sides, everything)

    def visible(self, T_camera_world: np.ndarray, K: np.ndarray, lens: Lens) -> VisiblePoints:
        """The map points that the last scan hit, that lie in the image and that nothing hides."""
        ahead = in_image(self._last_scan, self._last_indices, T_camera_world, K, lens).indices
        return unhidden(in_view(self.points, ahead, T_camera_world, K, lens), lens)

    def _evict(self, centre: np.ndarray) -> None:
        some = self.points["position"][:: self._count // _RANKED_POINTS + 1]
        distances = np.sort(np.linalg.norm(some - centre, axis=1))
        radius = float(distances[int(_KEPT_SHARE * len(some))])
        pools = self.points, self.sides.view("u4"), self.painters
        gone = _remove_beyond(*pools, tuple(centre.tolist()), radius)
        self._spill(gone)
        self._count -= len(gone)
        self._table[:] = self._sides[self._count :] = 0
        _index(self._table, self.points, self._spacing)


def exposure(map_points: np.ndarray, colours: np.ndarray) -> float | None:
    """How much brighter `colours` are than the map remembers those points, if enough are known."""
    ratios = _brightness_ratios(map_points, colours)
    ratios.sort()  # np.median would cost more than all the rest
    return float(ratios[len(ratios) // 2]) if len(ratios) >= 10 else None


@kernel
def _brightness_ratios(map_points: np.ndarray, colours: np.ndarray) -> np.ndarray:
    ratios, count, ones = np.empty(len(colours)), 0, (1.0, 1.0, 1.0)
    for i in range(len(colours)):
        stored, seen = dot(vector(map_points[i].colour), ones), dot(row(colours, i), ones)
        if min(stored, seen) > 30:
            ratios[count] = seen / stored
            count += 1
    return ratios[:count]


@kernel
def _insert(
    table: np.ndarray,
    pool: np.ndarray,
    sides: np.ndarray,
    count: int,
    scan: tuple[np.ndarray, np.ndarray, Vector, int],
    spacing: float,
) -> tuple[np.ndarray, int]:
    """The index of the point in each return's cell, and the new count."""
    points, intensities, viewpoint, step = scan
    indices = np.empty(len(points), np.int64)
    for i in range(len(points)):
        indices[i] = _tag(row(points, i), spacing)
    _claim(table, indices, count)
    for i in range(len(points)):
        if indices[i] == count:
            point, back = pool[count], subtract(viewpoint, row(points, i))
            shrink = _UNIT / (math.sqrt(dot(back, back)) + 1e-6)
            for axis in range(3):
                point.position[axis], point.colour[axis] = points[i, axis], 0.0
                sides[count, axis] = np.rint(shrink * back[axis])
            point.precision, point.step, point.intensity = 0.0, step, intensities[i]
            count += 1
    return indices, count


@kernel
def _index(table: np.ndarray, points: np.ndarray, spacing: float) -> None:
    for first in range(0, len(points), _INDEXED_AT_ONCE):
        tags = np.empty(min(len(points) - first, _INDEXED_AT_ONCE), np.int64)
        for i in range(len(tags)):
            tags[i] = _tag(vector(points[first + i].position), spacing)
        _claim(table, tags, first)


@inlined
def _tag(position: Vector, spacing: float) -> int:
    return hashed(cell_key(position, spacing, 0.0, 0)) | _INDEX_MASK


@inlined
def _claim(table: np.ndarray, tags: np.ndarray, count: int) -> None:
    """Replaces tags by indices, of which new ones count from `count`. A slot holds its tag less its
    index, or 0 if it is free. The tag's upper 20 bits say where its search starts."""
    last = len(table) - 1
    for i, tag in enumerate(tags):
        prefetch(table, tags[min(i + 2 * LOOKAHEAD, len(tags) - 1)] >> 44 & last)
        slot = tag >> 44 & last
        while table[slot] != 0 and table[slot] | _INDEX_MASK != tag:
            slot = slot + 1 & last
        is_new = table[slot] == 0
        table[slot] = tag - count if is_new else table[slot]
        tags[i], count = tag - table[slot], count + is_new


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
