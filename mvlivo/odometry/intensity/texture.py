"""Hashed cells of several sizes, in each of which the reflectance is linear in the position.

This is the colour model of Park, Zhou and Koltun (ICCV 2017), fitted from running sums. It needs
no image of the scan, so it serves any pattern of beams.
"""

import numpy as np

from mvlivo.geometry.vectors import (
    Record,
    add,
    cross,
    dot,
    principal_axes,
    row,
    scale,
    store,
    subtract,
)
from mvlivo.geometry.voxel_table import cell_keys, claim_all, find_all, new_table
from mvlivo.jit import inlined, kernel
from mvlivo.odometry.intensity import tuning

CELL = np.dtype(
    [
        ("key", "i8"),
        ("last_scan", "i8"),
        ("count", "f8"),
        ("mean", "f8", 4),  # of the position and the reflectance
        ("scatter", "f4", (4, 4)),  # about that mean
        ("gradient", "f4", 3),
        ("variance", "f4"),  # of a new reflectance about the fit
    ]
)


class TextureMap:
    def __init__(self, budget: int = tuning.CELL_BUDGET) -> None:
        self.cells, self._table = np.zeros(budget, CELL), new_table(budget)
        self._count = self._scans = 0

    def locate(self, points: np.ndarray) -> np.ndarray:
        """(grids, N): each point's cell in each grid, or ABSENT."""
        return find_all(self._table, _keys(points)).reshape(len(tuning.CELL_EDGES_M), -1)

    def insert(self, points: np.ndarray, reflectances: np.ndarray) -> float:
        """Returns the share that these points now have in the cells that they fell in."""
        if self._count + len(keys := _keys(points)) > len(self.cells):
            self._keep_newest((len(self.cells) - len(keys)) // 2)
        indices, self._count = claim_all(self._table, keys, self._count)
        self._scans += 1
        return _add(self.cells, keys, indices, points, reflectances, self._scans)

    def clear(self) -> None:
        self._keep_newest(0)

    def _keep_newest(self, most: int) -> None:
        kept = np.argsort(-self.cells["last_scan"][: self._count], kind="stable")[:most]
        self.cells[: len(kept)] = self.cells[kept]
        self.cells[len(kept) : self._count].view(np.uint8)[:] = self._table[:] = 0
        _, self._count = claim_all(self._table, self.cells["key"][: len(kept)].copy(), 0)


def _keys(points: np.ndarray) -> np.ndarray:
    grids = enumerate(tuning.CELL_EDGES_M)
    return np.concatenate([cell_keys(points, edge, 0.37 * edge, k) for k, edge in grids])


@inlined
def reflectance_at(cell: Record, point: tuple[float, float, float]) -> float:
    return cell.mean[3] + dot(cell.gradient, subtract(point, cell.mean))


@kernel
def _add(
    cells: np.ndarray,
    keys: np.ndarray,
    indices: np.ndarray,
    points: np.ndarray,
    reflectances: np.ndarray,
    scan: int,
) -> float:
    before, renewed = np.empty(len(indices)), 0.0
    for k, index in enumerate(indices):
        before[k] = cells[index].count
    for k, index in enumerate(indices):  # Welford's update
        cell, i = cells[index], k % len(points)
        step = subtract(row(points, i), cell.mean) + (reflectances[i] - cell.mean[3],)
        cell.count += 1
        for a in range(4):
            cell.mean[a] += step[a] / cell.count
            for b in range(4):
                cell.scatter[a, b] += (1 - 1 / cell.count) * step[a] * step[b]
    for k, index in enumerate(indices):
        renewed += 1 - before[k] / cells[index].count
        if cells[index].last_scan != scan:
            cells[index].key, cells[index].last_scan = keys[k], scan
            _fit(cells[index], tuning.CELL_EDGES_M[k // len(points)])
    return renewed / len(indices)


@inlined
def _fit(cell: Record, edge: float) -> None:
    """Ridge regression, so the gradient is zero across the surface."""
    ridge, S = tuning.PRIOR_RETURNS * edge**2 / 12, cell.scatter
    x, y = add(row(S, 0), (ridge, 0.0, 0.0)), add(row(S, 1), (0.0, ridge, 0.0))
    z, moments = add(row(S, 2), (0.0, 0.0, ridge)), row(S, 3)
    cramer = dot(moments, cross(y, z)), dot(moments, cross(z, x)), dot(moments, cross(x, y))
    gradient = scale(cramer, 1 / dot(x, cross(y, z)))
    # One scan line cannot tell a pattern that it crosses aslant from one that lies along it.
    if principal_axes(S)[0][1] < cell.count * (tuning.LEAST_WIDTH * edge) ** 2:
        gradient = 0.0, 0.0, 0.0
    store(cell.gradient, gradient)
    left = S[3, 3] - dot(gradient, moments) + tuning.PRIOR_RETURNS * tuning.PRIOR_SIGMA**2
    cell.variance = left / (cell.count - 1 + tuning.PRIOR_RETURNS) * (1 + 3 / cell.count)
