"""A return's reflectance less the map's, as a function of a few motions of the scan.

A motion is a row of rotation about the origin and translation, and moves points by about a metre.
"""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import Vector, add, cross, dot, row, subtract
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
        for k in range(len(motions)):
            terms[k] = dot(cell.gradient, _shift(motions[k], point))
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
    for (_, i), index in np.ndenumerate(indices):
        if index == ABSENT or dot(cells[index].gradient, cells[index].gradient) == 0:
            continue
        cell, point = cells[index], row(points, i)
        shift = _shift(motion, point)
        along = dot(shift, subtract(point, cell.mean)) / (dot(shift, shift) + 1e-12)
        contrast, weight = dot(cell.gradient, shift) * along, 1 / cell.variance
        product = weight * contrast * (contrast + reflectances[i] - reflectance_at(cell, point))
        mean = cell.mean[3]
        whole += weight * (reflectance_at(cell, point) - mean) * (reflectances[i] - mean)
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
def _shift(motion: np.ndarray, point: Vector) -> Vector:
    turn, translation = (motion[0], motion[1], motion[2]), (motion[3], motion[4], motion[5])
    return add(cross(turn, point), translation)
