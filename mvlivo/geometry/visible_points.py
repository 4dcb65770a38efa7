"""Which map points lie in an image, and where."""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry.camera import Lens, depth_of, project, ray_at
from mvlivo.geometry.vectors import add, carry, cross, dot, row, scale, subtract
from mvlivo.geometry.voxel_table import ABSENT, LOOKAHEAD
from mvlivo.jit import inlined, kernel, prefetch

_DEPTH_CELL = 8  # pixels
_LEAST_SKEW = 0.1  # pixels, as at the axis; less is not worth inverting a fisheye for


class VisiblePoints(NamedTuple):
    indices: np.ndarray  # (N,) into the map's points
    pixels: np.ndarray  # (N, 2)
    depths: np.ndarray  # (N,)


@kernel
def in_view(
    points: np.ndarray, indices: np.ndarray, T_camera_world: np.ndarray, K: np.ndarray, lens: Lens
) -> VisiblePoints:
    """Those of the indexed map points that lie in the image, hidden or not."""
    distinct, positions = _positions(points, indices)
    return in_image(positions, distinct, T_camera_world, K, lens)


@kernel
def in_image(
    positions: np.ndarray,
    indices: np.ndarray,
    T_camera_world: np.ndarray,
    K: np.ndarray,
    lens: Lens,
) -> VisiblePoints:
    kept, pixels = np.empty(len(indices), np.int64), np.empty((len(indices), 2))
    depths, count = np.empty(len(indices)), 0
    for i in range(len(indices)):
        point = carry(T_camera_world, row(positions, i))
        u, v = project(lens, K, point)
        if 0 <= u <= lens.width - 1 and 0 <= v <= lens.height - 1:
            kept[count], pixels[count, 0], pixels[count, 1], depths[count] = (
                indices[i],
                u,
                v,
                depth_of(lens, point),
            )
            count += 1
    return VisiblePoints(kept[:count], pixels[:count], depths[:count])


@kernel
def skewed(visible: VisiblePoints, motion: np.ndarray, K: np.ndarray, lens: Lens) -> VisiblePoints:
    """Move the pixels, in place, to where a rolling shutter puts them.

    `motion` holds the camera's rotation and translation from the top row to the bottom. The shift
    is a few pixels, so but for a fisheye, the flow of a lens without distortion will do.
    """
    _, pixels, depths = visible
    turn, way = np.sqrt(dot(motion[0], motion[0])), np.sqrt(dot(motion[1], motion[1]))
    for i in range(len(depths)):
        u, v = pixels[i, 0], pixels[i, 1]
        ray = (u - K[2]) / K[0], (v - K[3]) / K[1], 1.0
        if lens.is_fisheye:
            if K[0] * (turn + way / depths[i]) * abs(v / (lens.height - 1) - 0.5) < _LEAST_SKEW:
                continue
            ray = ray_at(lens, K, u, v)
        move = add(cross(row(motion, 0), ray), scale(row(motion, 1), 1 / depths[i]))
        move = scale(move, v / (lens.height - 1) - 0.5)
        if lens.is_fisheye:
            moved = project(lens, K, subtract(ray, move))
            if not np.isnan(moved[0]):
                u, v = moved
        else:
            u -= K[0] * (move[0] - ray[0] * move[2])
            v -= K[1] * (move[1] - ray[1] * move[2])
        pixels[i, 0] = min(u, lens.width - 1) if u > 0 else 0.0
        pixels[i, 1] = min(v, lens.height - 1) if v > 0 else 0.0
    return visible


@kernel
def unhidden(visible: VisiblePoints, lens: Lens) -> VisiblePoints:
    """Keep, in place, those that pass a coarse depth buffer."""
    indices, pixels, depths = visible
    nearness = np.zeros((lens.height // _DEPTH_CELL + 1, lens.width // _DEPTH_CELL + 1))
    for i in range(len(indices)):
        cell = int(pixels[i, 1]) // _DEPTH_CELL, int(pixels[i, 0]) // _DEPTH_CELL
        nearness[cell] = max(nearness[cell], 1 / depths[i])
    count = 0
    for i in range(len(indices)):
        cell = int(pixels[i, 1]) // _DEPTH_CELL, int(pixels[i, 0]) // _DEPTH_CELL
        if depths[i] < 1.15 / nearness[cell] + 0.2:  # slack for surfaces seen at a slant
            indices[count], depths[count] = indices[i], depths[i]
            pixels[count, 0], pixels[count, 1] = pixels[i, 0], pixels[i, 1]
            count += 1
    return VisiblePoints(indices[:count], pixels[:count], depths[:count])


@inlined
def _positions(points: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices, less most repeats, and their points' positions."""
    kept, positions = np.empty(len(indices), np.int64), np.empty((len(indices), 3), np.float32)
    recent, count = np.full(4096, ABSENT), 0
    for i, index in enumerate(indices):
        prefetch(points, indices[min(i + LOOKAHEAD, len(indices) - 1)])
        if recent[index % len(recent)] != index:
            recent[index % len(recent)] = kept[count] = index
            for axis in range(3):
                positions[count, axis] = points[index].position[axis]
            count += 1
    return kept[:count], positions[:count]
