"""The plane map as something to look at."""

import numpy as np

from mvlivo.measurements import ColouredCloud
from mvlivo.odometry.lio.plane_map import PlaneMap
from mvlivo.odometry.lio.voxels import PLANAR

_MOST_VOXELS = 12_000
_PATCH = np.mgrid[-1:2, -1:2].reshape(2, -1).T / 3  # in voxel edges
_ALONE = (110, 110, 110)


def plane_patches(plane_map: PlaneMap, centre: np.ndarray) -> ColouredCloud:
    """Nine points for each voxel near `centre`: one colour a merged plane, else grey."""
    _, voxels, links, _, planes = plane_map.pools
    voxels = voxels[: plane_map.count]
    # The faster the rig moves, the coarser the grid in which voxels get to converge and merge.
    merged = voxels["grid"][links["root"][: plane_map.count] != np.arange(plane_map.count)]
    edges = np.array([grid.edge for grid in plane_map.grids])
    areas = np.bincount(merged, minlength=len(edges)) * edges**1.6  # with a bias to the finer
    grid = plane_map.grids[np.argmax(areas)]
    shown = np.flatnonzero((voxels["status"] >= PLANAR) & (voxels["grid"] == grid.number))
    offsets = planes["centre"][shown] - centre
    shown = shown[np.argsort(np.einsum("ij,ij->i", offsets, offsets))[:_MOST_VOXELS]]
    axes = np.stack([planes["tilt_u"][shown], planes["tilt_v"][shown]], axis=1)
    axes *= grid.edge / np.linalg.norm(axes, axis=2, keepdims=True)
    points = planes["centre"][shown, None] + _PATCH @ axes
    roots = links["root"][shown]
    colours = np.where(
        (roots != shown)[:, None], 60 + roots[:, None] * (67, 131, 173) % 195, _ALONE
    )
    return ColouredCloud(
        points.reshape(-1, 3).astype(np.float32),
        np.repeat(colours, len(_PATCH), 0).astype(np.uint8),
    )
