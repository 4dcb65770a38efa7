"""The plane map as something to look at."""

import numpy as np

from mvlivo.geometry.voxel_table import cell_centres, grid_of
from mvlivo.measurements import ColouredCloud
from mvlivo.odometry.lio.plane_map import PlaneMap
from mvlivo.odometry.lio.voxels import PLANAR

_MOST_VOXELS = 12_000
_PATCH = np.mgrid[-1:2, -1:2].reshape(2, -1).T / 3  # in voxel edges
_ALONE = (110, 110, 110)


def plane_patches(plane_map: PlaneMap, centre: np.ndarray) -> ColouredCloud:
    """Nine points for each voxel near `centre`: one colour a merged plane, else grey."""
    voxels, planes = plane_map.pools.voxels[: plane_map.count], plane_map.pools.planes
    flat = np.flatnonzero(voxels["status"] >= PLANAR)
    keys, roots = voxels["key"][flat], plane_map.roots(flat)
    grids, is_merged = grid_of(keys), planes["members"][roots] > 1
    # The faster the rig moves, the coarser the grid in which voxels get to converge and merge.
    edges = plane_map.grids[:, 0]
    areas = np.bincount(grids[is_merged], minlength=len(edges)) * edges**1.6  # biased to the finer
    shown = np.flatnonzero(grids == np.argmax(areas))
    edge, shift = plane_map.grids[np.argmax(areas)]
    middles = cell_centres(keys[shown], edge, shift)
    nearest = np.argsort(np.linalg.norm(middles - centre, axis=1))[:_MOST_VOXELS]
    middles, roots, is_merged = middles[nearest], roots[shown][nearest], is_merged[shown][nearest]
    normals = planes["normal"][roots]
    middles -= normals * ((middles - planes["centre"][roots]) * normals).sum(1, keepdims=True)
    axes = np.stack([planes["tilt_u"][roots], planes["tilt_v"][roots]], axis=1)
    points = middles[:, None] + _PATCH @ (axes * edge / np.linalg.norm(axes, axis=2, keepdims=True))
    colours = np.where(is_merged[:, None], 60 + roots[:, None] * (67, 131, 173) % 195, _ALONE)
    return ColouredCloud(
        points.reshape(-1, 3).astype(np.float32),
        np.repeat(colours, len(_PATCH), 0).astype(np.uint8),
    )
