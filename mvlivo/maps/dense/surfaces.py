"""One tile's returns, pulled onto their local planes and thinned to one a cell."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import (
    Vector,
    add,
    dot,
    principal_axes,
    row,
    scale,
    store,
    subtract,
    vector,
)
from mvlivo.geometry.voxel_table import (
    ABSENT,
    cell_key,
    cell_keys,
    claim_all,
    find,
    find_all,
    new_table,
)
from mvlivo.jit import inlined, kernel
from mvlivo.maps import tuning

RETURN = np.dtype([("position", "f4", 3), ("intensity", "f4"), ("to_lidar", "i1", 4)])
# A disc that stands for the returns in one cell. Their points follow one another from `first`.
SURFEL = np.dtype(
    [
        ("position", "f4", 3),
        ("normal", "f4", 3),
        ("radius", "f4"),  # 0 for what is dust, or has moved
        ("is_flat", "i4"),
        ("first", "i4"),
        ("count", "i4"),
    ]
)
POINT = np.dtype([("position", "f4", 3), ("intensity", "f4")])
_COARSE = 4  # cells along the edge of one that serves where the scan lines lie far apart
_SUMS = 13  # a count, then the sums of positions, of their products, and of directions to the LiDAR


class _Cells:
    """Numbers cells as they come, until there are too many."""

    def __init__(self, size: float, most: int) -> None:
        self.size, self.table, self.count, self._most = size, new_table(most), 0, most

    def of(self, points: np.ndarray) -> np.ndarray:
        keys = cell_keys(points, self.size, 0.0, 0)
        if self.count + len(keys) > self._most:
            return find_all(self.table, keys)
        numbers, self.count = claim_all(self.table, keys, self.count)
        return numbers


class _Level(NamedTuple):
    table: np.ndarray
    sums: np.ndarray  # (cells, _SUMS), about the tile's first return
    size: float


def tile_surfaces(
    pieces: Callable[[], Iterator[np.ndarray]], total: int, resolution: float, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The surfels and the points of a tile with `total` returns, which `pieces` reads."""
    size, most = surfel_size(resolution), min(total, tuning.MOST_TILE_POINTS)
    cells, origin = _Cells(size, min(most, tuning.MOST_TILE_POINTS // 2)), None
    sums = np.zeros((most, _SUMS))
    for returns in pieces():
        positions = returns["position"].copy()
        origin = origin or tuple(positions[0].astype(float))
        _gather(sums, cells.of(positions), returns, origin)
    assert origin is not None
    fine = _Level(cells.table, sums[: cells.count], size)
    means = fine.sums[:, 1:4] / fine.sums[:, :1] + origin
    blocks = _Cells(_COARSE * size, cells.count)
    parents = blocks.of(means)
    pooled = np.column_stack([np.bincount(parents, column) for column in fine.sums.T])
    coarse = _Level(blocks.table, pooled, blocks.size)
    surfels = _surfels(fine, _local_planes(coarse, origin, noise), parents, origin, noise)

    thinned = _Cells(resolution, most)
    totals, owners = np.zeros((most, 5), np.float32), np.zeros(most, np.int64)
    for returns in pieces():
        positions = returns["position"].copy()
        own = find_all(cells.table, cell_keys(positions, size, 0.0, 0))
        _pull(positions, own, surfels, tuning.PULL_SIGMAS * noise)
        _average(totals, owners, thinned.of(positions), own, positions, returns)
    return surfels, _by_surfel(totals[: thinned.count], owners, surfels)


def surfel_size(resolution: float) -> float:
    return max(tuning.SURFEL_SIZE_M, 2 * resolution)


@kernel
def _gather(sums: np.ndarray, cells: np.ndarray, returns: np.ndarray, origin: Vector) -> None:
    for i, cell in enumerate(cells):
        if cell != ABSENT:
            (x, y, z), back = subtract(returns[i].position, origin), returns[i].to_lidar
            terms = 1.0, x, y, z, x * x, x * y, x * z, y * y, y * z, z * z
            for k in range(10):
                sums[cell, k] += terms[k]
            for k in range(3):
                sums[cell, 10 + k] += back[k]


@kernel
def _local_planes(level: _Level, origin: Vector, noise: float) -> np.ndarray:
    """For each cell, of its returns and its neighbours': mean, normal, count and flatness."""
    planes, total, scatter = np.empty((len(level.sums), 8)), np.empty(10), np.empty((3, 3))
    for cell in range(len(planes)):
        centre, total[:] = add(_mean(level.sums[cell]), origin), 0.0
        for k in range(27):
            step = scale((k % 3 - 1.0, k // 3 % 3 - 1.0, k // 9 - 1.0), level.size)
            other = find(level.table, cell_key(add(centre, step), level.size, 0.0, 0))
            if other != ABSENT:
                for a in range(10):
                    total[a] += level.sums[other, a]
        mean, k = _mean(total), 4
        for a in range(3):
            for b in range(a, 3):
                scatter[a, b] = scatter[b, a] = total[k] / max(total[0], 1.0) - mean[a] * mean[b]
                k += 1
        (thickness2, width2, _), normal, _, _ = principal_axes(scatter)
        is_wide = width2 > max(4 * thickness2, (tuning.LEAST_WIDTH * level.size) ** 2, 2 * noise**2)
        store(planes[cell, :3], add(mean, origin))
        store(planes[cell, 3:6], normal)
        planes[cell, 6] = total[0]
        planes[cell, 7] = is_wide and total[0] >= 8 and thickness2 < (1.1 * noise) ** 2
    return planes


@kernel
def _surfels(
    fine: _Level, coarse_planes: np.ndarray, parents: np.ndarray, origin: Vector, noise: float
) -> np.ndarray:
    surfels, planes = np.zeros(len(parents), SURFEL), _local_planes(fine, origin, noise)
    for cell in range(len(surfels)):
        surfel, position = surfels[cell], add(_mean(fine.sums[cell]), origin)
        back = fine.sums[cell, 10], fine.sums[cell, 11], fine.sums[cell, 12]
        plane = planes[cell] if planes[cell, 7] else coarse_planes[parents[cell]]
        normal = plane[3], plane[4], plane[5]
        height = dot(normal, subtract(position, plane))
        surfel.is_flat = plane[7] > 0 and abs(height) < tuning.PULL_SIGMAS * noise
        if surfel.is_flat:
            position = subtract(position, scale(normal, height))
            normal = scale(normal, 1.0 if dot(normal, back) > 0 else -1.0)
        else:
            normal = scale(back, 1 / (dot(back, back) ** 0.5 + 1e-9))
        store(surfel.position, position)
        store(surfel.normal, normal)
        if surfel.is_flat:  # on a plane that only the coarse cells show, it must bridge wide gaps
            surfel.radius = fine.size * (0.8 if planes[cell, 7] else 2.0)
        elif coarse_planes[parents[cell], 6] >= tuning.FEWEST_NEIGHBOURS:
            surfel.radius = fine.size * (0.45 if planes[cell, 6] > 2 else 0.1)
    return surfels


@inlined
def _mean(sums: np.ndarray) -> Vector:
    return scale((sums[1], sums[2], sums[3]), 1 / max(sums[0], 1.0))


@kernel
def _pull(positions: np.ndarray, own: np.ndarray, surfels: np.ndarray, reach: float) -> None:
    for i, index in enumerate(own):
        if index != ABSENT and surfels[index].is_flat:
            normal = vector(surfels[index].normal)
            height = dot(normal, subtract(row(positions, i), surfels[index].position))
            if abs(height) < reach:
                store(positions[i], subtract(row(positions, i), scale(normal, height)))
            else:  # a flat surface has no returns there but stray ones
                own[i] = ABSENT


@kernel
def _average(
    totals: np.ndarray,
    owners: np.ndarray,
    cells: np.ndarray,
    own: np.ndarray,
    positions: np.ndarray,
    returns: np.ndarray,
) -> None:
    for i, cell in enumerate(cells):
        if cell != ABSENT and own[i] != ABSENT:
            totals[cell, 4], owners[cell] = totals[cell, 4] + 1, own[i]
            for k in range(3):
                totals[cell, k] += (positions[i, k] - totals[cell, k]) / totals[cell, 4]
            totals[cell, 3] += (returns[i].intensity - totals[cell, 3]) / totals[cell, 4]


@kernel
def _by_surfel(totals: np.ndarray, owners: np.ndarray, surfels: np.ndarray) -> np.ndarray:
    for cell in range(len(totals)):
        surfels[owners[cell]].count += totals[cell, 4] > 0
    count = 0
    for surfel in surfels:
        surfel.first, count, surfel.count = count, count + surfel.count, 0
    points = np.empty(count, POINT)
    for cell in range(len(totals)):
        if totals[cell, 4] > 0:
            surfel = surfels[owners[cell]]
            point = points[surfel.first + surfel.count]
            store(point.position, row(totals, cell))
            point.intensity, surfel.count = totals[cell, 3], surfel.count + 1
    return points
