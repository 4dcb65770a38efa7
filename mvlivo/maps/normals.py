"""Normals that point out of the surface, although the map does not say whence a point was seen."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from mvlivo.geometry.vectors import dot, row, scale, store
from mvlivo.jit import kernel
from mvlivo.maps import tuning

_POINTS_AT_ONCE = 200_000


def outward_normals(open3d: Any, points: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Each flat patch faces the side on which most of its points have the path.

    Point by point, a wall that stands square to the path would face both ways at random.
    """
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
    cloud.estimate_normals(open3d.geometry.KDTreeSearchParamKNN(tuning.NORMAL_NEIGHBOURS))
    normals = np.array(cloud.normals)
    patches = _grow_patches(normals, _neighbours(points))
    to_path = path[KDTree(path).query(points, workers=-1, eps=0.1)[1]] - points
    facing = (normals * to_path).sum(1) / (np.linalg.norm(to_path, axis=1) + 1e-9)
    normals[np.bincount(patches, facing)[patches] < 0] *= -1
    return normals


def _neighbours(points: np.ndarray) -> np.ndarray:
    tree, count = KDTree(points), min(tuning.PATCH_NEIGHBOURS, len(points))
    parts = np.array_split(points, 1 + len(points) // _POINTS_AT_ONCE)
    return np.vstack([tree.query(part, count, workers=-1)[1].astype(np.int32) for part in parts])


@kernel
def _grow_patches(normals: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Each point's patch, named by its seed. Turns the normals to agree with their seeds'."""
    patches, pending = np.full(len(normals), -1), np.empty(len(normals), np.int64)
    for seed in range(len(normals)):
        if patches[seed] >= 0:
            continue
        patches[seed], pending[0], waiting = seed, seed, 1
        while waiting:
            waiting -= 1
            for other in neighbours[pending[waiting]]:
                agreement = dot(row(normals, seed), row(normals, other))
                if patches[other] < 0 and abs(agreement) > tuning.PATCH_MIN_COSINE:
                    store(normals[other], scale(row(normals, other), np.sign(agreement)))
                    patches[other], pending[waiting] = seed, other
                    waiting += 1
    return patches
