"""Moving the coloured map's points with the poses of the scans that placed them."""

from collections.abc import Iterator

import numpy as np

from mvlivo.geometry.vectors import carry, store
from mvlivo.jit import kernel
from mvlivo.results.atlas import Atlas
from mvlivo.slam.corrections import Corrections
from mvlivo.slam.graph import Graph
from mvlivo.slam.mapper import MappingResult


def corrected(points: np.ndarray, corrections: Corrections) -> np.ndarray:
    """The odometry's points in the map's frame."""
    return moved(points, corrections.T_map_odom, corrections.rows_of_frames(points["step"]))


def in_keyframe_frames(chunks: Iterator[np.ndarray], mapped: MappingResult) -> Iterator[np.ndarray]:
    """The odometry's points as an atlas keeps them."""
    corrections, graph = mapped.corrections, mapped.graph
    nodes = corrections.anchors
    T_keyframe_odom = np.linalg.inv(graph.poses[nodes]) @ corrections.T_map_odom
    for points in chunks:
        rows = corrections.rows_of_frames(points["step"])
        local = moved(points, T_keyframe_odom, rows)
        local["step"] = nodes[rows]
        yield local


def stored(atlas: Atlas, graph: Graph, which: int) -> Iterator[np.ndarray]:
    """The earlier runs' points in one of the graph's maps."""
    maps, poses = graph.maps(), graph.poses.copy()
    for points in atlas.points():
        points = points[maps[points["step"]] == which]
        yield moved(points, poses, points["step"].astype(np.int64))


@kernel
def moved(points: np.ndarray, poses: np.ndarray, rows: np.ndarray) -> np.ndarray:
    result = points.copy()
    for i in range(len(points)):
        x, y, z = points[i].position
        position = np.float64(x), np.float64(y), np.float64(z)
        store(result[i].position, carry(poses[rows[i]], position))
    return result
