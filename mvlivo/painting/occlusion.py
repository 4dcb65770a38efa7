"""What stands in front, in each part of an image: a coarse depth buffer without holes."""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry.camera import Lens, depth_of, focal_lengths, project
from mvlivo.geometry.vectors import Vector, add, scale
from mvlivo.geometry.visible_points import VisiblePoints
from mvlivo.geometry.voxel_table import ABSENT
from mvlivo.jit import inlined, kernel
from mvlivo.painting import tuning


class DepthBuffer(NamedTuple):
    cells: np.ndarray  # (rows, columns): the number of each cell's occluder, or ABSENT
    indices: np.ndarray  # (N,) into the map's points
    depths: np.ndarray  # (N,)


@kernel
def fill_depth_buffer(
    scanned: VisiblePoints, others: VisiblePoints, lens: Lens, focal_length: float
) -> DepthBuffer:
    """The last scan's points show what is there now. Other map points only fill the gaps, for
    they may be the trail of something that has moved on."""
    indices = np.concatenate((scanned.indices, others.indices))
    depths = np.concatenate((scanned.depths, others.depths))
    of_scan, of_map = _nearest(scanned, lens, focal_length), _nearest(others, lens, focal_length)
    cells, numbers = np.full_like(of_scan, ABSENT), np.full(len(indices), ABSENT)
    buffer, count = DepthBuffer(cells, np.empty_like(indices), np.empty_like(depths)), 0
    for cell, i in np.ndenumerate(of_scan):
        if i == ABSENT:
            if of_map[cell] == ABSENT:
                continue
            i = len(scanned.indices) + of_map[cell]
        if numbers[i] == ABSENT:
            numbers[i], buffer.indices[count], buffer.depths[count] = count, indices[i], depths[i]
            count += 1
        cells[cell] = numbers[i]
    return DepthBuffer(cells, buffer.indices[:count], buffer.depths[:count])


@inlined
def depth_above(buffer: DepthBuffer, lens: Lens, K: np.ndarray, point: Vector, up: Vector) -> float:
    """The occluder's depth a little `up` from a point in the camera's frame; 0 outside the image.

    On a slanted plane, a point's own occluder is a nearer part of that plane, which says nothing.
    But whatever stands on the plane and hides the point also hides the air above it.
    """
    cell_angle = lens.width / (buffer.cells.shape[1] * focal_lengths(lens, K)[0])
    height = tuning.OCCLUDER_REACH_M + 1.5 * cell_angle * depth_of(lens, point)
    u, v = project(lens, K, add(point, scale(up, height)))
    if not (0 <= u < lens.width - 1 and 0 <= v < lens.height - 1):
        return 0.0
    occluder = buffer.cells[cell_at(buffer.cells, lens, u, v)]
    return np.inf if occluder == ABSENT else buffer.depths[occluder]


@inlined
def cell_at(cells: np.ndarray, lens: Lens, u: float, v: float) -> tuple[int, int]:
    return int(v * (cells.shape[0] / lens.height)), int(u * (cells.shape[1] / lens.width))


@inlined
def _nearest(visible: VisiblePoints, lens: Lens, focal_length: float) -> np.ndarray:
    """For each cell, the nearest point that lies in it or reaches it, or ABSENT."""
    _, pixels, depths = visible
    shrink = (tuning.DEPTH_BUFFER_CELLS / (lens.width * lens.height)) ** 0.5
    cells = np.full((int(lens.height * shrink) + 1, int(lens.width * shrink) + 1), ABSENT)
    least = np.full(cells.shape, np.inf)
    for i in range(len(depths)):
        cell = cell_at(cells, lens, pixels[i, 0], pixels[i, 1])
        if depths[i] < least[cell]:
            cells[cell], least[cell] = i, depths[i]
    for _ in range(2):
        cells, least = _grown_and_transposed(
            cells, least, tuning.OCCLUDER_REACH_M * focal_length * shrink
        )
    return cells


@inlined
def _grown_and_transposed(
    cells: np.ndarray, depths: np.ndarray, reach_at_a_metre: float
) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = cells.shape
    grown, least = np.full((columns, rows), ABSENT), np.full((columns, rows), np.inf)
    for (row, column), depth in np.ndenumerate(depths):
        reach = round(reach_at_a_metre / depth)
        for other in range(max(column - reach, 0), min(column + reach + 1, columns)):
            if depth < least[other, row]:
                grown[other, row], least[other, row] = cells[row, column], depth
    return grown, least
