"""Which clusters lie on one plane: voxels are tried from the largest to the smallest."""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import principal_axes
from mvlivo.geometry.voxel_table import ABSENT, cell_keys, claim_all, find_all, new_table
from mvlivo.jit import kernel
from mvlivo.slam.ba.clusters import CLUSTER, joined, pooled, pour, select

_SIZES = (4, 2, 1)  # voxel edges, in the finest
_LEAST_WEIGHT = 6.0
_LEAST_SPREAD = 0.1  # in edges; a single scan line fixes no plane
_FLATNESS = 1 / 9  # the least variance over the middle one
_FIXED_BUDGET = 500_000
_FIXED_MEMORY_M = 40.0  # of travel; what was last seen earlier is a matter for loop closure


class Planes(NamedTuple):
    of_cluster: np.ndarray  # each cluster's plane, or ABSENT
    fixed: np.ndarray  # for each plane, the cluster of its marginalised points


class FixedClusters:
    """The points of scans that have left the window, summed in voxels of every size."""

    def __init__(self, edge: float) -> None:
        self._edge = edge
        self._table, self._count = new_table(_FIXED_BUDGET), 0
        self._clusters = np.zeros(_FIXED_BUDGET + 1, CLUSTER)  # the last stays empty, for ABSENT
        self._keys, self._seen_at = np.zeros(_FIXED_BUDGET, np.int64), np.zeros(_FIXED_BUDGET)
        self._swept_at = 0.0

    def add(self, clusters: np.ndarray, travel: float) -> None:
        full = self._count + len(_SIZES) * len(clusters) > _FIXED_BUDGET
        if full or travel > self._swept_at + _FIXED_MEMORY_M:
            self._forget(travel)
        for level in range(len(_SIZES)):
            keys = _keys(clusters, self._edge, level)
            indices, self._count = claim_all(self._table, keys, self._count)
            pour(self._clusters, clusters, indices)
            self._keys[indices], self._seen_at[indices] = keys, travel

    def at(self, keys: np.ndarray) -> np.ndarray:
        return select(self._clusters, find_all(self._table, keys))

    def _forget(self, travel: float) -> None:
        kept = np.flatnonzero(self._seen_at[: self._count] > travel - _FIXED_MEMORY_M)
        kept = kept[np.argsort(self._seen_at[kept], kind="stable")[-_FIXED_BUDGET // 2 :]]
        for column in (self._clusters.view(f"V{CLUSTER.itemsize}"), self._keys, self._seen_at):
            column[: len(kept)] = column[kept]
        self._clusters.view(np.uint8)[len(kept) * CLUSTER.itemsize :] = self._table[:] = 0
        self._count, self._swept_at = claim_all(self._table, self._keys[: len(kept)], 0)[1], travel


def find_planes(
    clusters: np.ndarray, edge: float, thickness: float, fixed: FixedClusters | None = None
) -> Planes:
    """`clusters` share a frame. A plane's points deviate from it by at most `thickness`."""
    of_cluster, waiting = np.full(len(clusters), ABSENT), np.arange(len(clusters))
    fixed_parts, found = [], 0
    for level, size in enumerate(_SIZES):
        keys = _keys(clusters, edge, level)
        voxels, count = claim_all(new_table(len(keys)), keys, 0)
        voxel_keys = np.empty(count, np.int64)
        voxel_keys[voxels] = keys
        held = fixed.at(voxel_keys) if fixed else np.zeros(count, CLUSTER)
        totals = joined([held])
        pour(totals, clusters, voxels)
        flat = _are_flat(totals, thickness, _LEAST_SPREAD * size * edge)
        placed = flat[voxels]
        of_cluster[waiting[placed]] = (found + np.cumsum(flat) - 1)[voxels[placed]]
        fixed_parts.append(select(held, flat))
        found += int(flat.sum())
        clusters, waiting = select(clusters, ~placed), waiting[~placed]
    return Planes(of_cluster, joined(fixed_parts))


def planar_parts(clusters: np.ndarray, edge: float, thickness: float) -> np.ndarray:
    """One cluster for each plane among these."""
    planes = find_planes(clusters, edge, thickness)
    return pooled(clusters, planes.of_cluster, len(planes.fixed))


def _keys(clusters: np.ndarray, edge: float, level: int) -> np.ndarray:
    return cell_keys(clusters["mean"].copy(), _SIZES[level] * edge, 0.0, level)


@kernel
def _are_flat(clusters: np.ndarray, thickness: float, spread: float) -> np.ndarray:
    flat, covariance = np.zeros(len(clusters), np.bool_), np.empty((3, 3))
    for i in range(len(clusters)):
        if clusters[i].weight >= _LEAST_WEIGHT:
            for j in range(9):
                covariance[j // 3, j % 3] = clusters[i].covariance[j // 3, j % 3]
            least, middle, _ = principal_axes(covariance)[0]
            flat[i] = middle > spread**2 and least < min(thickness**2, _FLATNESS * middle)
    return flat
