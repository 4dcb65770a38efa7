"""Point clusters: all that a plane factor needs to know of many points."""

import numpy as np

from mvlivo.geometry.vectors import (
    Record,
    carry,
    dot,
    principal_axes,
    row,
    store,
    transform,
    vector,
)
from mvlivo.geometry.voxel_table import LOOKAHEAD, cell_key, cells_of, numbered
from mvlivo.jit import inlined, kernel, prefetch

CLUSTER = np.dtype([("mean", "<f8", 3), ("weight", "<f4"), ("covariance", "<f4", (3, 3))])
_ROW = f"V{CLUSTER.itemsize}"  # NumPy copies plain bytes far faster than records


def cluster_points(points: np.ndarray, voxel_size: float) -> np.ndarray:
    """One cluster for each occupied cell, weighing as much as it has points."""
    return _gather(points, *cells_of(points, voxel_size))


def merged_by_cell(clusters: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    """One cluster for each cell that holds a mean, and the cell of each given one."""
    cells, count = numbered(cluster_keys(clusters, size, 0))
    return merged_by_group(clusters, cells, count), cells


@kernel
def cluster_keys(clusters: np.ndarray, size: float, grid: int) -> np.ndarray:
    keys = np.empty(len(clusters), np.int64)
    for i in range(len(clusters)):
        keys[i] = cell_key(vector(clusters[i].mean), size, 0.0, grid)
    return keys


def with_weight_limit(clusters: np.ndarray, most: float) -> np.ndarray:
    """Neighbouring points share their errors, so no cluster may weigh more than `most`."""
    result = concatenated([clusters])
    result["weight"] /= 1 + result["weight"] / most
    return result


def merged_by_group(clusters: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """The union of each group. A cluster whose group is negative is left out."""
    result = np.zeros(count, CLUSTER)
    accumulate(result, clusters, groups)
    return result


def concatenated(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([part.view(_ROW) for part in parts]).view(CLUSTER)


def select(clusters: np.ndarray, which: np.ndarray) -> np.ndarray:
    """By indices, or by a mask."""
    return clusters.take(np.flatnonzero(which) if which.dtype == bool else which)


@kernel
def transformed(clusters: np.ndarray, T: np.ndarray) -> np.ndarray:
    result = np.empty_like(clusters)
    for i in range(len(clusters)):
        transform_into(clusters[i], T, result[i])
    return result


@inlined
def transform_into(cluster: Record, T: np.ndarray, result: Record) -> None:
    x, y, z = cluster.mean
    store(result.mean, carry(T, (x, y, z)))
    result.weight = cluster.weight
    for line in range(3):
        half = transform(cluster.covariance, row(T, line))
        for column in range(3):
            result.covariance[line, column] = dot(half, row(T, column))


@inlined
def merge(total: Record, cluster: Record, weight: float) -> None:
    """Add a cluster to `total`, as if it had this weight."""
    share = weight / (total.weight + weight + 1e-30)
    gap = (
        cluster.mean[0] - total.mean[0],
        cluster.mean[1] - total.mean[1],
        cluster.mean[2] - total.mean[2],
    )
    total.weight += weight
    for i in range(3):
        total.mean[i] += share * gap[i]
        for j in range(3):
            spread = total.covariance[i, j] + share * gap[i] * gap[j]
            total.covariance[i, j] = (1 - share) * spread + share * cluster.covariance[i, j]


@kernel
def accumulate(totals: np.ndarray, clusters: np.ndarray, groups: np.ndarray) -> None:
    for i in range(len(clusters)):
        prefetch(totals, max(groups[min(i + LOOKAHEAD, len(clusters) - 1)], 0))
        if groups[i] >= 0:
            merge(totals[groups[i]], clusters[i], clusters[i].weight)


@kernel
def normals(clusters: np.ndarray) -> np.ndarray:
    result = np.empty((len(clusters), 3))
    for i in range(len(clusters)):
        store(result[i], principal_axes(clusters[i].covariance.astype(np.float64))[1])
    return result


@kernel
def _gather(points: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    result, single = np.zeros(count, CLUSTER), np.zeros(1, CLUSTER)[0]
    for i in range(len(points)):
        store(single.mean, row(points, i))
        merge(result[cells[i]], single, 1.0)
    return result
