"""The global point map, one point a cell, each with a Gaussian belief about its colour."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvlivo.geometry.camera import Lens, project
from mvlivo.geometry.vectors import carry, row
from mvlivo.geometry.voxel_table import ABSENT, LOOKAHEAD, cell_keys, claim_all, find_all, new_table
from mvlivo.jit import kernel, prefetch
from mvlivo.measurements import MAP_POINT

BUDGET = 1_250_000  # points in memory: about 70 MB with their table

_PIXEL_NOISE = 10.0  # grey levels
_BLUR_DISTANCE = 10.0  # m; from here, blur and misalignment weigh as much as pixel noise
_COLOUR_WALK = 0.5  # grey levels for each sighting, as the light and the viewpoint change
_DEPTH_CELL = 8  # pixels


class Sightings(NamedTuple):
    indices: np.ndarray  # (N,) into the map's points
    pixels: np.ndarray  # (N, 2)
    depths: np.ndarray  # (N,)


class ColourMap:
    """Past its budget, the points farthest from the rig go to `spill`."""

    def __init__(
        self, spacing: float, spill: Callable[[np.ndarray], None], budget: int = BUDGET
    ) -> None:
        self.last_scan = np.zeros((0, 3), np.float32)
        self._spacing, self._spill = spacing, spill
        self._table, self._pool = new_table(budget), np.zeros(budget, MAP_POINT)
        self.scans = self._count = 0
        self._last_indices = np.zeros(0, np.int64)

    @property
    def points(self) -> np.ndarray:
        return self._pool[: self._count]

    def insert(self, points: np.ndarray) -> None:
        """Add a scan's world points where their cells are still empty."""
        points = points[:: 4 * len(points) // len(self._pool) + 1].astype(np.float32)
        if self._count + len(points) > len(self._pool):
            self._evict(points[::10].mean(0))
        indices, count = claim_all(self._table, self._keys(points), self._count)
        _fill(self._pool, self._count, indices, points, self.scans)
        self.scans += 1
        self.last_scan, self._last_indices, self._count = points, indices, count

    def at(self, positions: np.ndarray) -> np.ndarray:
        """The map points in the cells of these positions; one without colour where none is."""
        indices = find_all(self._table, self._keys(positions))
        points = self._pool[indices]
        points[indices == ABSENT] = 0
        return points

    def visible(self, T_camera_world: np.ndarray, K: np.ndarray, lens: Lens) -> Sightings:
        """The map points that the last scan hit, that lie in the image and that nothing hides."""
        ahead = _in_image(self.last_scan, self._last_indices, T_camera_world, K, lens).indices
        indices, positions = _positions(self._pool, ahead)
        return _unhidden(_in_image(positions, indices, T_camera_world, K, lens), lens)

    def fuse(self, sightings: Sightings, colours: np.ndarray, quality: float) -> None:
        """`colours` are at unit exposure. A `quality` below 1 makes them count less."""
        _fuse(self._pool, sightings, colours, quality)

    def _keys(self, positions: np.ndarray) -> np.ndarray:
        return cell_keys(np.ascontiguousarray(positions), self._spacing, 0.0, 0)

    def _evict(self, centre: np.ndarray) -> None:
        offsets = self.points["position"] - centre
        distances = np.einsum("ij,ij->i", offsets, offsets)
        near = distances < np.quantile(distances[::16], 0.6)
        rows = self.points.view(f"V{MAP_POINT.itemsize}")  # NumPy copies plain bytes far faster
        self._spill(rows[~near].view(MAP_POINT))
        rows[: near.sum()] = rows[near]
        self._count = int(near.sum())
        self._table[:] = 0
        claim_all(self._table, self._keys(self.points["position"]), 0)


def exposure(map_points: np.ndarray, colours: np.ndarray) -> float | None:
    """How much brighter `colours` are than the map remembers those points, if enough are known."""
    stored, seen = map_points["colour"].sum(1), colours.sum(1)
    known = (stored > 30) & (seen > 30)
    return float(np.median(seen[known] / stored[known])) if known.sum() >= 10 else None


@kernel
def _fill(pool: np.ndarray, count: int, indices: np.ndarray, points: np.ndarray, step: int) -> None:
    for i in range(len(points)):
        if indices[i] == count:
            for axis in range(3):
                pool[count].position[axis], pool[count].colour[axis] = points[i, axis], 0.0
            pool[count].precision, pool[count].step = 0.0, step
            count += 1


@kernel
def _positions(pool: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices, less most repeats, and their points' positions."""
    kept, positions = np.empty(len(indices), np.int64), np.empty((len(indices), 3), np.float32)
    recent, count = np.full(4096, ABSENT), 0
    for i, index in enumerate(indices):
        prefetch(pool, indices[min(i + LOOKAHEAD, len(indices) - 1)])
        if recent[index % len(recent)] != index:
            recent[index % len(recent)] = kept[count] = index
            for axis in range(3):
                positions[count, axis] = pool[index].position[axis]
            count += 1
    return kept[:count], positions[:count]


@kernel
def _in_image(
    positions: np.ndarray,
    indices: np.ndarray,
    T_camera_world: np.ndarray,
    K: np.ndarray,
    lens: Lens,
) -> Sightings:
    kept, pixels = np.empty(len(indices), np.int64), np.empty((len(indices), 2))
    depths, count = np.empty(len(indices)), 0
    for i in range(len(indices)):
        point = carry(T_camera_world, row(positions, i))
        u, v = project(lens, K, point)
        if 0 <= u <= lens.width - 1 and 0 <= v <= lens.height - 1:
            kept[count], pixels[count, 0], pixels[count, 1], depths[count] = (
                indices[i],
                u,
                v,
                point[2],
            )
            count += 1
    return Sightings(kept[:count], pixels[:count], depths[:count])


@kernel
def _unhidden(sightings: Sightings, lens: Lens) -> Sightings:
    """Keep, in place, those that pass a coarse depth buffer."""
    indices, pixels, depths = sightings
    nearness = np.zeros((lens.height // _DEPTH_CELL + 1, lens.width // _DEPTH_CELL + 1))
    for i in range(len(indices)):
        cell = int(pixels[i, 1]) // _DEPTH_CELL, int(pixels[i, 0]) // _DEPTH_CELL
        nearness[cell] = max(nearness[cell], 1 / depths[i])
    count = 0
    for i in range(len(indices)):
        cell = int(pixels[i, 1]) // _DEPTH_CELL, int(pixels[i, 0]) // _DEPTH_CELL
        if depths[i] < 1.15 / nearness[cell] + 0.2:  # slack for surfaces seen at a slant
            indices[count], depths[count] = indices[i], depths[i]
            pixels[count, 0], pixels[count, 1] = pixels[i, 0], pixels[i, 1]
            count += 1
    return Sightings(indices[:count], pixels[:count], depths[:count])


@kernel
def _fuse(pool: np.ndarray, sightings: Sightings, colours: np.ndarray, quality: float) -> None:
    for i in range(len(colours)):
        point = pool[sightings.indices[i]]
        prior = point.precision / (1 + point.precision * _COLOUR_WALK**2)
        seen = quality / (_PIXEL_NOISE**2 * (1 + (sightings.depths[i] / _BLUR_DISTANCE) ** 2))
        point.precision = prior + seen
        for channel in range(3):
            point.colour[channel] += (
                seen / (prior + seen) * (colours[i, channel] - point.colour[channel])
            )
