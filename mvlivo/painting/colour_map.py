"""The global point map, one point a cell, each with a Gaussian belief about its colour."""

from collections.abc import Callable

import numpy as np

from mvlivo.geometry.camera import Lens
from mvlivo.geometry.vectors import Vector, dot, row, subtract
from mvlivo.geometry.visible_points import VisiblePoints, in_image, in_view, unhidden
from mvlivo.geometry.voxel_table import ABSENT, cell_keys, claim_all, find_all, new_table
from mvlivo.jit import kernel
from mvlivo.measurements import MAP_POINT

BUDGET = 600_000  # points in memory: about 40 MB with their table

_UNIT = 127  # the length of a direction in bytes
_LEVELS = 120  # of a colour's precision, each four times the last


class ColourMap:
    """Past its budget, the points farthest from the rig go to `spill`."""

    def __init__(
        self, spacing: float, spill: Callable[[np.ndarray], None], budget: int = BUDGET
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
        precisions, taken = self.points["precision"], self.sides[:, 3]
        levels = np.where(precisions > 0, np.frexp(precisions)[1] // 2 + _LEVELS // 2, 1)
        is_changed = (levels > taken) | everything
        taken[is_changed] = levels[is_changed].clip(1, _LEVELS)
        return _chosen(self.points, is_changed)

    def visible(self, T_camera_world: np.ndarray, K: np.ndarray, lens: Lens) -> VisiblePoints:
        """The map points that the last scan hit, that lie in the image and that nothing hides."""
        ahead = in_image(self.last_scan, self._last_indices, T_camera_world, K, lens).indices
        return unhidden(in_view(self.points, ahead, T_camera_world, K, lens), lens)

    def _keys(self, positions: np.ndarray) -> np.ndarray:
        return cell_keys(np.ascontiguousarray(positions), self._spacing, 0.0, 0)

    def _evict(self, centre: np.ndarray) -> None:
        some = np.linalg.norm(self.points["position"][::16] - centre, axis=1)
        far = _beyond(self.points, tuple(centre), np.quantile(some, 0.7))
        self._spill(_chosen(self.points, far))
        self._painters[: np.count_nonzero(~far)] = self.painters[~far]
        self._count = _remove(self.points, self.sides.view("u4"), far)
        self._table[:] = self._sides[self._count :] = 0
        claim_all(self._table, self._keys(self.points["position"]), 0)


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
def _beyond(points: np.ndarray, centre: Vector, radius: float) -> np.ndarray:
    far = np.empty(len(points), np.bool_)
    for i in range(len(points)):
        offset = subtract(points[i].position, centre)
        far[i] = dot(offset, offset) >= radius**2
    return far


@kernel
def _chosen(points: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """`points[mask]`, at which NumPy is slow for records."""
    return points[mask]


@kernel
def _remove(points: np.ndarray, sides: np.ndarray, gone: np.ndarray) -> int:
    """Close up the others in place, and count them."""
    count = 0
    for i in range(len(points)):
        points[count], sides[count, 0] = points[i], sides[i, 0]
        count += not gone[i]
    return count
