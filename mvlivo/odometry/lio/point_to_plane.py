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
from mvlivo.odometry.lio.voxels import PLANAR, THICK, Pools


class PosePrior(NamedTuple):
    pivot: np.ndarray
    places: np.ndarray  # (N,) each point's time, counted in knots
    covariances: np.ndarray  # (knots, 6, 6); none if the points are exact


class Matches(NamedTuple):
    planes: np.ndarray  # (N,) index into the map's pools, or ABSENT
    variances: np.ndarray  # (N,) of the distance, from the point and the plane
    spreads: np.ndarray  # (N,) the same, plus the pose's share
    nearby: np.ndarray  # (N,) a plane of one of the point's voxels, matched or not, or ABSENT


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
                found.nearby[i] = links[voxel].root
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
    # For each span between two knots: the sums for the one, the other, and both together.
    sums, gradient = np.zeros((knots - 1, 3, 6, 6)), np.zeros(6 * knots + 1)
    with_elevation = np.zeros(6 * knots + 1)
    for i in range(len(points)):
        if matches.planes[i] == ABSENT:
            continue
        plane = planes[matches.planes[i]]
        normal = scale(plane.normal, 1.0)
        height = dot(normal, subtract(row(points, i), plane.centre))
        outlying = height**2 / (tuning.CAUCHY_SIGMAS**2 * matches.spreads[i])
        weight = 1 / (matches.variances[i] * (1 + outlying))
        h = _jacobian(row(points, i), pose.pivot, normal)
        k = min(int(pose.places[i]), knots - 2)
        second = pose.places[i] - k
        first = 1 - second
        rise = dot(normal, row(by_elevation, i)) - plane.by_elevation
        gradient[-1] += weight * rise * height
        with_elevation[-1] += weight * rise * rise
        for a in range(6):
            gradient[6 * k + a] += first * weight * h[a] * height
            gradient[6 * k + 6 + a] += second * weight * h[a] * height
            with_elevation[6 * k + a] += first * weight * h[a] * rise
            with_elevation[6 * k + 6 + a] += second * weight * h[a] * rise
            for b in range(a + 1):
                product = weight * h[a] * h[b]
                sums[k, 0, a, b] += first * first * product
                sums[k, 1, a, b] += second * second * product
                sums[k, 2, a, b] += first * second * product
    return _assembled(sums, with_elevation), gradient


@kernel
def agreement(planes: np.ndarray, matches: Matches, points: np.ndarray) -> np.ndarray:
    """Sums of n n' for the points on their planes, with no allowance for the pose, and for those
    that are near a plane and miss it."""
    sums = np.zeros((2, 3, 3))
    for i in range(len(points)):
        if matches.nearby[i] == ABSENT:
            continue
        matched = matches.planes[i] != ABSENT
        plane = planes[matches.planes[i] if matched else matches.nearby[i]]
        height, _ = distance(plane, row(points, i))
        fits = matched and height**2 < tuning.GATE_SIGMAS**2 * matches.variances[i]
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
def _assembled(sums: np.ndarray, last_row: np.ndarray) -> np.ndarray:
    information = np.zeros((len(last_row), len(last_row)))
    for i, value in enumerate(last_row):
        information[i, -1] = information[-1, i] = value
    for k in range(len(sums)):
        for a in range(6):
            for b in range(6):
                low, high, i, j = min(a, b), max(a, b), 6 * k + a, 6 * k + b
                information[i, j] += sums[k, 0, high, low]
                information[i + 6, j + 6] += sums[k, 1, high, low]
                information[i + 6, j] = information[i, j + 6] = sums[k, 2, high, low]
    return information
