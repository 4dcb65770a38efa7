"""Matching points to planes, and the normal equations of their distances.

The distances depend on the poses at a few knots through the scan. A pose's error is a rotation
about one pivot and a translation, both in the world's axes.
"""

import math
from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import Vector, cross, dot, row, scale, subtract, transform
from mvlivo.geometry.voxel_table import ABSENT, LOOKAHEAD
from mvlivo.jit import kernel, prefetch
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.plane import distance
from mvlivo.odometry.lio.voxels import PLANAR, THICK, Pools, is_stale


class PosePrior(NamedTuple):
    pivot: np.ndarray
    places: np.ndarray  # (N,) each point's time, counted in knots
    covariances: np.ndarray  # (knots, 6, 6); none if the points are exact


class Matches(NamedTuple):
    planes: np.ndarray  # (N,) index into the map's pools, or ABSENT
    variances: np.ndarray  # (N,) of the distance, from the point and the plane
    spreads: np.ndarray  # (N,) the same, plus the pose's share
    nearby: np.ndarray  # (N,) one of the point's voxels that has a plane, or ABSENT


@kernel
def match(
    pools: Pools, located: np.ndarray, points: np.ndarray, sensor_noise: np.ndarray, pose: PosePrior
) -> Matches:
    """Give each world point the most probable of its voxels' planes within the gate.

    Planes are ranked by the likelihood that they give a point on average, which is by variance.
    Ranking by this point's own distance would favour whichever plane agrees with the prior.
    """
    _, voxels, links, _, planes = pools
    count = len(points)
    none, infinite = np.full(count, ABSENT), np.full(count, math.inf)
    found = Matches(none, infinite, infinite.copy(), none.copy())
    for grid in range(len(located)):
        for i in range(count):
            coming = max(located[grid, min(i + LOOKAHEAD, count - 1)], 0)
            prefetch(voxels, coming)
            prefetch(links, coming)
            prefetch(planes, coming)
            voxel = located[grid, i]
            if voxel == ABSENT or voxels[voxel].status < THICK:
                continue
            plane = planes[links[voxel].root]
            normal = scale(plane.normal, 1.0)
            height, variance = distance(plane, row(points, i))
            variance *= tuning.PLANE_UNCERTAINTY_WEIGHT
            variance += dot(normal, transform(sensor_noise[i], normal))
            variance += plane.thickness2 + tuning.LEAST_SIGMA_M**2
            if voxels[voxel].status >= PLANAR:
                found.nearby[i] = voxel
            elif _faces(normal, subtract(row(points, i), pose.pivot)):
                variance *= tuning.THICK_VARIANCE_FACTOR
            else:
                continue
            if variance >= found.variances[i]:
                continue
            spread = variance
            if len(pose.covariances):
                h = _jacobian(row(points, i), pose.pivot, normal)
                spread += _quadratic(pose.covariances[int(pose.places[i] + 0.5)], h)
            if height**2 < tuning.GATE_SIGMAS**2 * spread:
                found.planes[i] = links[voxel].root
                found.variances[i], found.spreads[i] = variance, spread
    return found


@kernel
def accumulate(
    planes: np.ndarray,
    matches: Matches,
    points: np.ndarray,
    by_elevation: np.ndarray,
    pose: PosePrior,
) -> tuple[np.ndarray, np.ndarray]:
    """H' W H and H' W r for the distances of Eq. 14 of Wang et al.

    They are over the knots' poses, and last the beams' elevation, which has moved the map too.
    """
    knots = len(pose.covariances)
    # For each span between two knots: the products of (Jacobian, rise, distance), times the 0th,
    # 1st and 2nd power of the point's place in the span. Rows of 8 fill vector registers.
    moments, terms = np.zeros((knots - 1, 3, 8, 8)), np.empty(8)
    for i in range(len(points)):
        if matches.planes[i] == ABSENT:
            continue
        plane = planes[matches.planes[i]]
        normal = scale(plane.normal, 1.0)
        height = dot(normal, subtract(row(points, i), plane.centre))
        # The pose's share is in the weight, so that points whose plane is surest lead the way.
        weight = 1 / (matches.spreads[i] + (height / tuning.CAUCHY_SIGMAS) ** 2)
        terms[0], terms[1], terms[2] = cross(subtract(row(points, i), pose.pivot), normal)
        terms[3], terms[4], terms[5] = normal
        terms[6], terms[7] = dot(normal, row(by_elevation, i)) - plane.by_elevation, height
        k = min(int(pose.places[i]), knots - 2)
        for power in range(3):
            for a in range(7):
                factor = weight * terms[a]
                for b in range(8):
                    moments[k, power, a, b] += factor * terms[b]
            weight *= pose.places[i] - k
    return _assembled(moments)


@kernel
def agreement(pools: Pools, matches: Matches, points: np.ndarray, scan: int) -> np.ndarray:
    """Sums of n n' for the points on their planes, with no allowance for the pose, and for those
    that are near a plane and miss it. To miss a plane that was last seen long ago is drift."""
    _, voxels, links, _, planes = pools
    sums = np.zeros((2, 3, 3))
    for i in range(len(points)):
        if matches.nearby[i] == ABSENT:
            continue
        matched = matches.planes[i] != ABSENT
        plane = planes[matches.planes[i] if matched else links[matches.nearby[i]].root]
        height, _ = distance(plane, row(points, i))
        fits = matched and height**2 < tuning.GATE_SIGMAS**2 * matches.variances[i]
        if not fits and is_stale(voxels[matches.nearby[i]], scan):
            continue
        for a in range(3):
            for b in range(3):
                sums[0 if fits else 1, a, b] += plane.normal[a] * plane.normal[b]
    return sums


@kernel
def _faces(normal: Vector, ray: Vector) -> bool:
    """A scan line is thin across its rays, which tells nothing of the surface under it."""
    return dot(normal, ray) ** 2 > tuning.THICK_FACING**2 * dot(ray, ray)


@kernel
def _jacobian(point: Vector, pivot: np.ndarray, normal: Vector) -> tuple[float, ...]:
    return cross(subtract(point, pivot), normal) + normal


@kernel
def _quadratic(P: np.ndarray, h: tuple[float, ...]) -> float:
    total = 0.0
    for a in range(6):
        for b in range(6):
            total += h[a] * P[a, b] * h[b]
    return total


@kernel
def _assembled(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A point at the place s in a span depends on its first knot by 1 - s, and on the next by s."""
    size = 6 * len(moments) + 7
    information, gradient = np.zeros((size, size)), np.zeros(size)
    for k in range(len(moments)):
        for a in range(6):
            i = 6 * k + a
            for b in range(6):
                j, plain, once = 6 * k + b, moments[k, 0, a, b], moments[k, 1, a, b]
                twice = moments[k, 2, a, b]
                information[i, j] += plain - 2 * once + twice
                information[i + 6, j + 6] += twice
                information[i + 6, j] = information[i, j + 6] = once - twice
            information[i, -1] += moments[k, 0, a, 6] - moments[k, 1, a, 6]
            information[i + 6, -1] += moments[k, 1, a, 6]
            gradient[i] += moments[k, 0, a, 7] - moments[k, 1, a, 7]
            gradient[i + 6] += moments[k, 1, a, 7]
        information[-1, -1] += moments[k, 0, 6, 6]
        gradient[-1] += moments[k, 0, 6, 7]
    for i in range(size):
        information[-1, i] = information[i, -1]
    return information, gradient
