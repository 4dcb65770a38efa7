"""Matching points to planes, and the normal equations of their distances."""

import math
from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import cross, dot, row, scale, subtract, transform
from mvlivo.geometry.voxel_table import ABSENT, LOOKAHEAD
from mvlivo.jit import kernel, prefetch
from mvlivo.odometry.lio.plane import distance
from mvlivo.odometry.lio.voxels import PLANAR, Pools

_GATE = 3.0  # deviations
_CAUCHY_SCALE = 2.0
_LEAST_VARIANCE = 0.005**2  # errors that no model here describes, such as a ring's range bias


class Matches(NamedTuple):
    planes: np.ndarray  # (N,) index into the map's pools, or ABSENT
    variances: np.ndarray  # (N,) of the distance, from the point and the plane
    spreads: np.ndarray  # (N,) the same, plus the pose's share


@kernel
def match(
    pools: Pools,
    located: np.ndarray,
    points: np.ndarray,
    sensor_noise: np.ndarray,
    pose_noise: np.ndarray,
    pose_weight: float,
) -> Matches:
    """Give each world point the most probable of its voxels' planes within three deviations.

    Planes are ranked by the likelihood that they give a point on average, which is by variance.
    Ranking by this point's own distance would favour whichever plane agrees with the prior.
    """
    _, voxels, links, _, planes = pools
    count = len(points)
    found = Matches(np.full(count, ABSENT), np.full(count, math.inf), np.full(count, math.inf))
    for grid in range(len(located)):
        for i in range(count):
            coming = max(located[grid, min(i + LOOKAHEAD, count - 1)], 0)
            prefetch(voxels, coming)
            prefetch(links, coming)
            prefetch(planes, coming)
            voxel = located[grid, i]
            if voxel == ABSENT or voxels[voxel].status < PLANAR:
                continue
            plane = planes[links[voxel].root]
            normal = scale(plane.normal, 1.0)
            height, variance = distance(plane, row(points, i))
            variance += dot(normal, transform(sensor_noise[i], normal))
            variance += plane.thickness2 + _LEAST_VARIANCE
            spread = variance + pose_weight * dot(normal, transform(pose_noise[i], normal))
            if height**2 < _GATE**2 * spread and variance < found.variances[i]:
                found.planes[i] = links[voxel].root
                found.variances[i], found.spreads[i] = variance, spread
    return found


@kernel
def accumulate(
    planes: np.ndarray, matches: Matches, points: np.ndarray, arms: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """H' W H and H' W r over rotation, position and velocity; H itself is never formed.

    `arms` run from the IMU to the world `points`, as deskewed.
    """
    information, gradient = np.zeros((9, 9)), np.zeros(9)
    for i in range(len(points)):
        if matches.planes[i] == ABSENT:
            continue
        plane = planes[matches.planes[i]]
        normal = scale(plane.normal, 1.0)
        height = dot(normal, subtract(row(points, i), plane.centre))
        weight = 1 / (
            matches.variances[i] * (1 + height**2 / (_CAUCHY_SCALE**2 * matches.spreads[i]))
        )
        h = cross(row(arms, i), normal) + normal + scale(normal, times[i])
        for a in range(9):
            gradient[a] += weight * h[a] * height
            for b in range(a + 1):
                information[a, b] += weight * h[a] * h[b]
    for a in range(9):
        for b in range(a):
            information[b, a] = information[a, b]
    return information, gradient


@kernel
def share_on_planes(planes: np.ndarray, matches: Matches, points: np.ndarray) -> float:
    """How many points pass the gate with no allowance for the pose, as a share of all."""
    count = 0
    for i in range(len(points)):
        if matches.planes[i] != ABSENT:
            height, _ = distance(planes[matches.planes[i]], row(points, i))
            count += height**2 < _GATE**2 * matches.variances[i]
    return count / len(points)
