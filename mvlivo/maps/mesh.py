"""A coloured mesh: marching cubes over the distance to the points' tangent planes.

Unlike Poisson's method, it costs in step with the surface's area however far the map stretches,
and it closes no gap that the LiDAR left.
"""

import itertools
import math
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from mvlivo.errors import ConfigError, InputError
from mvlivo.extras import load_open3d
from mvlivo.geometry.vectors import dot, row, subtract
from mvlivo.geometry.voxel_table import cell_key, cell_keys, claim_all, find, new_table
from mvlivo.jit import kernel
from mvlivo.maps import tuning
from mvlivo.maps.normals import outward_normals
from mvlivo.measurements import ColouredCloud, MapCloud
from mvlivo.results.export.ply import Mesh
from mvlivo.results.export.result import Result

_BLOCK = 4  # cells along an edge of Open3D's blocks
_UNSEEN = (128, 128, 128)


def build_mesh(result: Result, resolution_m: float | None) -> tuple[Mesh, float]:
    """Also the resolution that it has."""
    open3d = load_open3d("A mesh")
    spacing, cloud = result.spacing, result.thinned_cloud(tuning.MESH_MAX_POINTS)
    if resolution_m is not None and not spacing <= resolution_m < math.inf:
        raise ConfigError(
            f"--resolution is {resolution_m:g}, but must be at least {spacing:g}, the spacing of "
            "the map's points. For a finer mesh, export the dense map, and add --dense."
        )
    cell = resolution_m or 1.5 * spacing
    points = _centroids(cloud.points, cell)
    while resolution_m is None and len(points) > tuning.MESH_MAX_CELLS:
        cell *= 1.05 * math.sqrt(len(points) / tuning.MESH_MAX_CELLS)
        points = _centroids(cloud.points, cell)
    if len(points) >= tuning.MESH_MIN_PIECE_VERTICES:
        normals = outward_normals(open3d, points, result.path)
        vertices, triangles = _without_crumbs(*_zero_level(open3d, points / cell, normals))
        if len(triangles):
            vertices *= cell
            colours = _colours_at(vertices, cloud, tuning.MESH_REACH_CELLS * cell)
            return Mesh(ColouredCloud(vertices, colours), triangles), cell
    raise InputError(
        f"The map's {len(cloud.points)} points make no surface at a resolution of "
        f"{cell:g} m. Try another --resolution."
    )


def _centroids(points: np.ndarray, cell: float) -> np.ndarray:
    cells = np.unique(cell_keys(points, cell, 0.0, 0), return_inverse=True)[1]
    sums = np.column_stack([np.bincount(cells, values) for values in points.T])
    return sums / np.bincount(cells)[:, None]


def _zero_level(
    open3d: Any, points: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and triangles. Lengths are in cells."""
    blocks = _blocks_near(points)
    kinds = [open3d.core.float32] * 2
    grid = open3d.t.geometry.VoxelBlockGrid(
        ["tsdf", "weight"], kinds, [[1], [1]], 1.0, _BLOCK, len(blocks)
    )
    slots = grid.hashmap().activate(open3d.core.Tensor(blocks))[0].numpy()
    table, by_slot = new_table(len(blocks)), np.argsort(slots)
    claim_all(table, cell_keys(blocks[by_slot] + 0.5, 1.0, 0.0, 0), 0)
    # Views of Open3D's own memory.
    distances, weights = (grid.attribute(name).numpy()[..., 0] for name in ("tsdf", "weight"))
    distances[:] = weights[:] = 0
    _add_planes(points, normals, table, slots[by_slot], distances, weights)
    np.divide(distances, weights, out=distances, where=weights > 0)
    surface = grid.extract_triangle_mesh(weight_threshold=0.0)
    return surface.vertex.positions.numpy(), surface.triangle.indices.numpy()


def _blocks_near(points: np.ndarray) -> np.ndarray:
    def distinct(blocks: np.ndarray) -> np.ndarray:
        return blocks[np.unique(cell_keys(blocks + 0.5, 1.0, 0.0, 0), return_index=True)[1]]

    corners = itertools.product((-tuning.MESH_REACH_CELLS, tuning.MESH_REACH_CELLS), repeat=3)
    reached = [distinct(np.floor((points + corner) / _BLOCK)) for corner in corners]
    return distinct(np.vstack(reached)).astype(np.int32)


@kernel
def _add_planes(
    points: np.ndarray,
    normals: np.ndarray,
    table: np.ndarray,
    slots: np.ndarray,
    distances: np.ndarray,
    weights: np.ndarray,
) -> None:
    """At the cells' corners near each point, add the weighted distance to its tangent plane."""
    reach = tuning.MESH_REACH_CELLS
    for i in range(len(points)):
        point, normal = row(points, i), row(normals, i)
        for z in range(math.ceil(point[2] - reach), math.floor(point[2] + reach) + 1):
            for y in range(math.ceil(point[1] - reach), math.floor(point[1] + reach) + 1):
                for x in range(math.ceil(point[0] - reach), math.floor(point[0] + reach) + 1):
                    offset = subtract((float(x), float(y), float(z)), point)
                    nearness = 1 - dot(offset, offset) / reach**2
                    if nearness > 0:
                        block = find(table, cell_key((x + 0.5, y + 0.5, z + 0.5), _BLOCK, 0.0, 0))
                        corner = slots[block], z % _BLOCK, y % _BLOCK, x % _BLOCK
                        distances[corner] += nearness**3 * dot(offset, normal)
                        weights[corner] += nearness**3


def _without_crumbs(vertices: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Open3D's own clustering would take several times the memory of all the rest."""
    ends = triangles[:, :2].ravel(), triangles[:, 1:].ravel()
    edges = coo_matrix((np.ones(len(ends[0]), bool), ends), shape=(len(vertices),) * 2)
    pieces = connected_components(edges, directed=False)[1]
    kept = np.bincount(pieces)[pieces] >= tuning.MESH_MIN_PIECE_VERTICES
    new_index = np.cumsum(kept, dtype=np.int32) - 1
    return vertices[kept], new_index[triangles[kept[triangles[:, 0]]]]


def _colours_at(vertices: np.ndarray, cloud: MapCloud, reach: float) -> np.ndarray:
    """Those of the nearest points that an image saw."""
    seen = cloud.colours.any(1)
    nearest = KDTree(cloud.points[seen]).query(vertices, distance_upper_bound=reach, workers=-1)[1]
    return np.vstack([cloud.colours[seen], _UNSEEN]).astype(np.uint8)[nearest]
