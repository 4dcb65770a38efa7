"""What each match is worth, given that the points of one region share much of their error.

A region is a cube of a few metres. All its points are off together if it moves, or if the beams or
the map are biased there. So a bus alongside counts as a few regions, and not as a thousand points.
"""

import numpy as np

from mvlivo.geometry.vectors import dot, row, scale, subtract, transform
from mvlivo.geometry.voxel_table import ABSENT, LOOKAHEAD, cells_of
from mvlivo.jit import kernel, prefetch
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.point_to_plane import Matches


def regions_of(points: np.ndarray, voxel_size: float) -> tuple[np.ndarray, int]:
    """Numbers from 0 on, the same for the points of one region, and how many there are."""
    return cells_of(points, tuning.REGION_EDGE * voxel_size)


@kernel
def match_weights(
    planes: np.ndarray,
    matches: Matches,
    points: np.ndarray,
    numbered: tuple[np.ndarray, int],
    pivot: np.ndarray,
) -> np.ndarray:
    """The inverse variances. They are Cauchy's twice: for a point, and for its whole region."""
    weights = np.zeros(len(points))
    # The normal equations for a shift of each region: three rows of information, and the gradient.
    regions, count = numbered
    sums = np.zeros((count, 4, 3))
    for i in range(len(points)):
        prefetch(planes, max(matches.planes[min(i + LOOKAHEAD, len(points) - 1)], 0))
        if matches.planes[i] == ABSENT:
            continue
        plane = planes[matches.planes[i]]
        normal = scale(plane.normal, 1.0)
        height = dot(normal, subtract(row(points, i), plane.centre))
        # The pose's share is in the weight, so that points whose plane is surest lead the way.
        weights[i] = 1 / (matches.total_variances[i] + (height / tuning.CAUCHY_SIGMAS) ** 2)
        for a, term in enumerate(normal + (height,)):
            for b in range(3):
                sums[regions[i], a, b] += weights[i] * term * normal[b]
    for i in range(len(points)):
        if matches.planes[i] == ABSENT:
            continue
        plane, own = planes[matches.planes[i]], sums[regions[i]]
        normal, ray = scale(plane.normal, 1.0), subtract(row(points, i), pivot)
        information = dot(normal, transform(own, normal))
        offset = dot(normal, row(own, 3)) / information
        explained = 1 / information + matches.total_variances[i] - matches.variances[i]
        shared = min(tuning.SHARED_SIGMA_M**2, tuning.SHARED_SIGMA_RAD**2 * dot(ray, ray))
        shared += max(offset**2 - explained, 0.0) / tuning.CAUCHY_SIGMAS**2
        shared += plane.is_distribution * tuning.SHARED_THICKNESS**2 * plane.thickness2
        weights[i] /= 1 + shared * information
    return weights
