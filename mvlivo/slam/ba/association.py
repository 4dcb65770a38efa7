"""Which clusters lie on one plane: voxels are tried from the largest to the smallest.

This is Voxel-SLAM's adaptive voxel map (Sec. III-C), and its marginalisation (Sec. VII-C).
"""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import principal_axes
from mvlivo.geometry.voxel_table import ABSENT, claim_all, find_all, new_table, numbered
from mvlivo.jit import kernel
from mvlivo.slam import tuning
from mvlivo.slam.ba.clusters import (
    CLUSTER,
    accumulate,
    cluster_keys,
    concatenated,
    merged_by_cell,
    merged_by_group,
    select,
)


class Planes(NamedTuple):
    of_cluster: np.ndarray  # each cluster's plane, or ABSENT
    fixed: np.ndarray  # for each plane, the cluster of its marginalised points


class FixedClusters:
    """The points of scans that have left the window, summed in voxels of every size."""

    def __init__(self, voxel_size: float) -> None:
        self._voxel_size = voxel_size
        self._table, self._count = new_table(tuning.FIXED_CLUSTER_BUDGET), 0
        self._clusters = np.zeros(
            tuning.FIXED_CLUSTER_BUDGET + 1, CLUSTER
        )  # the last stays empty, for ABSENT
        self._keys, self._seen_at = (
            np.zeros(tuning.FIXED_CLUSTER_BUDGET, np.int64),
            np.zeros(tuning.FIXED_CLUSTER_BUDGET),
        )
        self._swept_at = 0.0

    def add(self, clusters: np.ndarray, travel: float) -> None:
        clusters, _ = merged_by_cell(clusters, self._voxel_size)
        full = (
            self._count + len(tuning.PLANE_SIZES_VOXELS) * len(clusters)
            > tuning.FIXED_CLUSTER_BUDGET
        )
        if full or travel > self._swept_at + tuning.FIXED_CLUSTER_MEMORY_M:
            self._forget(travel)
        for level in range(len(tuning.PLANE_SIZES_VOXELS)):
            keys = _keys(clusters, self._voxel_size, level)
            indices, self._count = claim_all(self._table, keys, self._count)
            accumulate(self._clusters, clusters, indices)
            self._keys[indices], self._seen_at[indices] = keys, travel

    def clear(self) -> None:
        if self._count:
            self._forget(np.inf)
            self._swept_at = 0.0

    def at(self, keys: np.ndarray) -> np.ndarray:
        return select(self._clusters, find_all(self._table, keys))

    def _forget(self, travel: float) -> None:
        kept = np.flatnonzero(self._seen_at[: self._count] > travel - tuning.FIXED_CLUSTER_MEMORY_M)
        kept = kept[
            np.argsort(self._seen_at[kept], kind="stable")[-tuning.FIXED_CLUSTER_BUDGET // 2 :]
        ]
        for column in (self._clusters.view(f"V{CLUSTER.itemsize}"), self._keys, self._seen_at):
            column[: len(kept)] = column[kept]
        self._clusters[len(kept) : self._count].view(np.uint8)[:] = self._table[:] = 0
        self._count, self._swept_at = claim_all(self._table, self._keys[: len(kept)], 0)[1], travel


def find_planes(
    clusters: np.ndarray, voxel_size: float, thickness: float, fixed: FixedClusters | None = None
) -> Planes:
    """`clusters` share a frame. A plane's points deviate from it by at most `thickness`."""
    clusters, cells = merged_by_cell(clusters, voxel_size)  # larger voxels never part a small one
    of_cluster, waiting = np.full(len(clusters), ABSENT), np.arange(len(clusters))
    fixed_parts, found = [], 0
    for level, size in enumerate(tuning.PLANE_SIZES_VOXELS):
        keys = _keys(clusters, voxel_size, level)
        voxels, count = numbered(keys.copy())
        voxel_keys = np.empty(count, np.int64)
        voxel_keys[voxels] = keys
        held = fixed.at(voxel_keys) if fixed else np.zeros(count, CLUSTER)
        totals = concatenated([held])
        accumulate(totals, clusters, voxels)
        flat = _are_flat(totals, thickness, tuning.PLANE_MIN_SPREAD * size * voxel_size)
        placed = flat[voxels]
        of_cluster[waiting[placed]] = (found + np.cumsum(flat) - 1)[voxels[placed]]
        fixed_parts.append(select(held, flat))
        found += int(flat.sum())
        clusters, waiting = select(clusters, ~placed), waiting[~placed]
    return Planes(of_cluster[cells], concatenated(fixed_parts))


def planar_parts(clusters: np.ndarray, voxel_size: float, thickness: float) -> np.ndarray:
    """One cluster for each plane among these."""
    planes = find_planes(clusters, voxel_size, thickness)
    return merged_by_group(clusters, planes.of_cluster, len(planes.fixed))


def _keys(clusters: np.ndarray, voxel_size: float, level: int) -> np.ndarray:
    return cluster_keys(clusters, tuning.PLANE_SIZES_VOXELS[level] * voxel_size, level)


@kernel
def _are_flat(clusters: np.ndarray, thickness: float, spread: float) -> np.ndarray:
    flat, covariance = np.zeros(len(clusters), np.bool_), np.empty((3, 3))
    for i in range(len(clusters)):
        if clusters[i].weight >= tuning.PLANE_MIN_WEIGHT:
            for j in range(9):
                covariance[j // 3, j % 3] = clusters[i].covariance[j // 3, j % 3]
            least, middle, _ = principal_axes(covariance)[0]
            flat[i] = middle > spread**2 and least < min(
                thickness**2, tuning.PLANE_FLATNESS * middle
            )
    return flat
