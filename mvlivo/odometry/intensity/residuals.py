"""A return's reflectance less the map's, as a function of a few motions of the scan.

A motion is a row of rotation about the origin and translation, and moves points by about a metre.
"""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import Vector, add, cross, dot, row, scale, subtract
from mvlivo.geometry.voxel_table import ABSENT
from mvlivo.jit import inlined, kernel
from mvlivo.odometry.intensity import tuning
from mvlivo.odometry.intensity.texture import reflectance_at


class Located(NamedTuple):
    points: np.ndarray  # (N, 3) in the texture map, in the order of their times
    reflectances: np.ndarray
    indices: np.ndarray  # (grids, N) of their cells, or ABSENT


@kernel
def normal_equations(
    cells: np.ndarray, scan: Located, motions: np.ndarray, pose_variance: float
) -> np.ndarray:
    """(sectors, K, K + 1): each sector's information, with its gradient as the last column."""
    points, reflectances, indices = scan
    sums, terms = np.zeros((tuning.SECTORS, len(motions), len(motions) + 1)), np.empty(7)
    for (grid, i), index in np.ndenumerate(indices):
        if index == ABSENT:
            continue
        cell, point = cells[index], row(points, i)
        gradient, is_faced = _detail(cells, indices, grid, i), False
        for k in range(len(motions)):
            shift = _shift(motions[k], point)
            terms[k] = dot(gradient, shift)
            is_faced |= _faces(gradient, shift)
        if not is_faced:
            continue
        terms[len(motions)] = misfit = reflectance_at(cell, point) - reflectances[i]
        # A point that may belong to another cell would only hold the scan where it is.
        reach = 1 + (pose_variance * 16 / tuning.CELL_EDGES_M[grid] ** 2) ** 2
        weight = 1 / (len(indices) * reach * (cell.variance + (misfit / tuning.CAUCHY_SIGMAS) ** 2))
        for a in range(len(motions)):
            for b in range(len(motions) + 1):
                sums[i * tuning.SECTORS // len(points), a, b] += weight * terms[a] * terms[b]
    return sums


@kernel
def is_textured(cells: np.ndarray, scan: Located, motion: np.ndarray) -> bool:
    """Whether the map's gradients along a motion predict the reflectances of a new scan.

    Noise gives cells a gradient too, and with it a false hold on the pose. But it predicts nothing.
    """
    points, reflectances, indices = scan
    weights = predicted = shared = scatter = whole = 0.0
    for (grid, i), index in np.ndenumerate(indices):
        if index == ABSENT:
            continue
        cell, point, gradient = cells[index], row(points, i), _detail(cells, indices, grid, i)
        shift, arm = _shift(motion, point), subtract(point, cell.mean)
        misfit = reflectances[i] - reflectance_at(cell, point)
        # The edges of a few things, which are steep, must not outvote a faint texture.
        weight = 1 / (cell.variance + dot(gradient, gradient) * tuning.CELL_EDGES_M[grid] ** 2)
        whole += weight * dot(gradient, arm) * (dot(gradient, arm) + misfit)
        if _faces(gradient, shift):
            contrast = dot(gradient, shift) * dot(shift, arm) / dot(shift, shift)
            product = weight * contrast * (contrast + misfit)
            weights, predicted = weights + weight, predicted + weight * contrast**2
            shared, scatter = shared + product, scatter + product**2
    return shared > max(
        tuning.LEAST_SIGMAS * scatter**0.5,
        tuning.LEAST_PREDICTED_SHARE * predicted,
        tuning.LEAST_SHARE_ALONG * whole,
        tuning.LEAST_CONTRAST**2 * weights,
    )


@kernel
def expected_reflectances(cells: np.ndarray, scan: Located) -> np.ndarray:
    """By each point's surest cell, or 0 without one."""
    expected, variances = np.zeros(len(scan.points)), np.full(len(scan.points), np.inf)
    for (_, i), index in np.ndenumerate(scan.indices):
        if index != ABSENT and cells[index].variance < variances[i]:
            expected[i] = reflectance_at(cells[index], row(scan.points, i))
            variances[i] = cells[index].variance
    return expected


@inlined
def _detail(cells: np.ndarray, indices: np.ndarray, grid: int, i: int) -> Vector:
    """The gradient of a point's cell, less that of its coarsest cell.

    An error of the response is smooth and rides along with the LiDAR, so it would hold the pose
    back. It cancels here. It is slight far away, where only the coarsest cells have a gradient.
    """
    own, finer = scale(cells[indices[grid, i]].gradient, 1.0), cells[indices[-2, i]].gradient
    is_far = grid == len(indices) - 1 and (indices[-2, i] == ABSENT or dot(finer, finer) == 0)
    if is_far or indices[-1, i] == ABSENT or dot(own, own) == 0:
        return own
    return subtract(own, cells[indices[-1, i]].gradient)


@inlined
def _faces(gradient: Vector, shift: Vector) -> bool:
    """A steep gradient across the motion seems to have a part along it, by its error alone."""
    least2 = tuning.LEAST_GRADIENT_FACING**2 * dot(gradient, gradient) * dot(shift, shift)
    return dot(gradient, shift) ** 2 > least2


@inlined
def _shift(motion: np.ndarray, point: Vector) -> Vector:
    turn, translation = (motion[0], motion[1], motion[2]), (motion[3], motion[4], motion[5])
    return add(cross(turn, point), translation)
