"""Matching points to planes, and the normal equations of their distances.

The distances depend on the poses at a few knots through the scan. A pose's error is a rotation
about one pivot and a translation, both in the world's axes.
"""

import math
from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import (
    Vector,
    add,
    cross,
    dot,
    principal_axes,
    row,
    scale,
    subtract,
    transform,
)
from mvlivo.geometry.voxel_table import ABSENT, LOOKAHEAD
from mvlivo.jit import inlined, kernel, prefetch
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.merging import Pools, root
from mvlivo.odometry.lio.plane import distance, faces_motion
from mvlivo.odometry.lio.voxels import PLANAR, is_stale


class PosePrior(NamedTuple):
    pivot: np.ndarray
    places: np.ndarray  # (N,) each point's time, counted in knots
    covariances: np.ndarray  # (knots, 6, 6); none if the points are exact


class Matches(NamedTuple):
    planes: np.ndarray  # (N,) index into the map's planes, or ABSENT
    variances: np.ndarray  # (N,) of the distance, from the point and the plane
    total_variances: np.ndarray  # (N,) the same, plus the pose's share
    nearby: np.ndarray  # (N,) one of the point's voxels that has a plane, or ABSENT


class Agreement(NamedTuple):
    """Of a scan with the map, counted in points."""

    on_planes: float
    near_planes: float  # those too
    least_support: float  # by those on planes, in the weakest direction
    worst_share: float  # of those on planes among those near one, in the worst direction


@kernel
def match(
    pools: Pools,
    located: np.ndarray,
    points: np.ndarray,
    sensor_noise: np.ndarray,
    pose: PosePrior,
    least: int,
) -> Matches:
    """Give each world point the most probable of its voxels' planes within the gate.

    Voxels count from the status `least` on. Planes are ranked by how well they predict the range.
    Ranking by this point's own distance would favour whichever plane agrees with the prior, and by
    the variance across the plane, false ones that lie along the rays.
    """
    _, voxels, _, planes, _ = pools
    count, grazing2 = len(points), tuning.GRAZING_COSINE**2
    none, range_variances = np.full(count, ABSENT), np.full(count, math.inf)
    found = Matches(none, range_variances.copy(), range_variances.copy(), none.copy())
    for grid in range(len(located)):
        for i in range(count):
            prefetch(voxels, max(located[grid, min(i + 2 * LOOKAHEAD, count - 1)], 0))
            coming = voxels[max(located[grid, min(i + LOOKAHEAD, count - 1)], 0)]
            prefetch(planes, coming.plane * (coming.status >= least))
            voxel = located[grid, i]
            if voxel == ABSENT or voxels[voxel].status < least:
                continue
            index = root(planes, voxels[voxel].plane)
            plane = planes[index]
            normal = scale(plane.normal, 1.0)
            height, variance = distance(plane, row(points, i))
            noise2 = dot(normal, transform(sensor_noise[i], normal))
            variance += noise2 + plane.thickness2
            ray = subtract(row(points, i), pose.pivot)
            facing2 = dot(normal, ray) ** 2 / dot(ray, ray)
            if voxels[voxel].status >= PLANAR:
                found.nearby[i] = voxel
            elif facing2 > tuning.DISTRIBUTION_FACING**2:  # a scan line is thin across its rays
                variance *= tuning.DISTRIBUTION_VARIANCE_FACTOR
            else:
                continue
            range_variance = variance / (facing2 if facing2 > grazing2 else grazing2)
            # A plane that is thinner than the noise may be a slice that its voxel has cut off.
            range_variance += max(noise2 - plane.thickness2, 0.0)
            if range_variance >= range_variances[i]:
                continue
            total = variance
            if len(pose.covariances):
                h = _jacobian(row(points, i), pose.pivot, normal)
                total += _quadratic(pose.covariances[int(pose.places[i] + 0.5)], h)
            if height**2 < tuning.GATE_SIGMAS**2 * total:
                found.planes[i], range_variances[i] = index, range_variance
                found.variances[i], found.total_variances[i] = variance, total
    return found


@kernel
def accumulate(
    planes: np.ndarray,
    matches: Matches,
    weights: np.ndarray,
    points: np.ndarray,
    by_elevation: np.ndarray,
    pose: PosePrior,
    weak: np.ndarray,
    is_degenerate: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """H' W H and H' W r for the distances of Eq. 14 of Wang et al.

    They are over the knots' poses, and last the beams' elevation, which has moved the map too.
    A point whose plane does not face one of the `weak` twists is made blind to it. Otherwise,
    the noise in thousands of normals would drown the few points that do see it. Gentle slopes
    count, as in a cave, unless a twist `is_degenerate`: nothing would then outweigh the false ones.
    They may still be real, as in a bend, so what they could explain is taken for no other motion.
    """
    least_cosine = tuning.LEAST_FACING if is_degenerate else tuning.LEAST_SLOPE
    spans = len(pose.covariances) - 1
    # The points are sorted by the span between two knots in which they lie. Their terms stand in
    # rows, along which the sums vectorise: the Jacobian, its term for the beams, distance, place.
    terms, counts = np.empty((spans, 9, len(points))), np.zeros(spans, np.int64)
    slopes, ignored = np.zeros(len(weak)), np.zeros((len(weak), len(weak) + 6 * spans + 8))
    for i in range(len(points)):
        if matches.planes[i] == ABSENT:
            continue
        plane = planes[matches.planes[i]]
        normal = scale(plane.normal, 1.0)
        arm = subtract(row(points, i), plane.centre)
        height, by_map = dot(normal, arm), plane.by_elevation + dot(plane.elevation_slope, arm)
        by_beams = dot(normal, row(by_elevation, i)) - by_map
        weight, k = math.sqrt(weights[i]), min(int(pose.places[i]), spans - 1)
        for a, term in enumerate(
            _jacobian(row(points, i), pose.pivot, normal) + (by_beams, height)
        ):
            terms[k, a, counts[k]] = weight * term
        for j in range(len(weak)):
            turn, ray = row(weak, j), subtract(row(points, i), pose.pivot)
            motion = add(cross(turn, ray), row(weak[:, 3:], j))
            first = 0 if dot(turn, turn) else 3  # a screw is measured by its rotation
            is_blind = not faces_motion(plane, row(points, i), motion, least_cosine)
            slopes[j] = is_blind * weight * dot(normal, motion)
            for a in range(first, first + 3):
                terms[k, a, counts[k]] -= slopes[j] * weak[j, a]
        terms[k, 8, counts[k]] = pose.places[i] - k
        if is_degenerate:
            _add_ignored(ignored, slopes, terms, k, counts[k])
        counts[k] += 1
    information, gradient = _assembled(_moments(terms, counts))
    _marginalise(information, gradient, ignored, weak, pose.covariances[0])
    return information, gradient


@kernel
def agreement(pools: Pools, matches: Matches, points: np.ndarray, scan: int) -> Agreement:
    """With no allowance for the pose. To miss a plane that was last seen long ago is drift."""
    _, voxels, _, planes, _ = pools
    on, near = np.zeros((3, 3)), np.zeros((3, 3))  # sums of n n'
    for i in range(len(points)):
        if matches.nearby[i] == ABSENT:
            continue
        matched = matches.planes[i] != ABSENT
        voxel = voxels[matches.nearby[i]]
        plane = planes[matches.planes[i] if matched else root(planes, voxel.plane)]
        height, _ = distance(plane, row(points, i))
        fits = matched and height**2 < tuning.GATE_SIGMAS**2 * matches.variances[i]
        if not fits and is_stale(voxel, scan):
            continue
        for a in range(3):
            for b in range(3):
                near[a, b] += plane.normal[a] * plane.normal[b]
                on[a, b] += fits * (plane.normal[a] * plane.normal[b])
    # By direction, since the ground fits wherever the scan slides. Few points prove little.
    counts, first, second, third = principal_axes(near)
    axes, shares, benefit = (first, second, third), np.zeros((3, 3)), tuning.FEWEST_OVERLAPPING
    for a in range(3):
        for b in range(3):
            shares[a, b] = dot(axes[a], transform(on, axes[b])) + benefit * (a == b)
            shares[a, b] /= math.sqrt((counts[a] + benefit) * (counts[b] + benefit))
    supports, worst = principal_axes(on)[0], principal_axes(shares)[0][0]
    ones = 1.0, 1.0, 1.0
    return Agreement(dot(supports, ones), dot(counts, ones), supports[0], worst)


@inlined
def _jacobian(point: Vector, pivot: np.ndarray, normal: Vector) -> tuple[float, ...]:
    return cross(subtract(point, pivot), normal) + normal


@inlined
def _quadratic(P: np.ndarray, h: tuple[float, ...]) -> float:
    total = 0.0
    for a in range(6):
        for b in range(6):
            total += h[a] * P[a, b] * h[b]
    return total


@inlined
def _add_ignored(
    ignored: np.ndarray, slopes: np.ndarray, terms: np.ndarray, span: int, i: int
) -> None:
    """Rows of the normal equations for what blind points move along each weak twist. The columns
    are those twists, the knots' poses, the elevation and the gradient."""
    for j, slope in enumerate(slopes):
        first, later = len(slopes) + 6 * span, slope * terms[span, 8, i]
        for a in range(len(slopes)):
            ignored[j, a] += slope * slopes[a]
        for a in range(6):
            ignored[j, first + a] += (slope - later) * terms[span, a, i]
            ignored[j, first + 6 + a] += later * terms[span, a, i]
        for a in range(2):
            ignored[j, a - 2] += slope * terms[span, 6 + a, i]


@inlined
def _marginalise(
    information: np.ndarray,
    gradient: np.ndarray,
    ignored: np.ndarray,
    weak: np.ndarray,
    covariance: np.ndarray,
) -> None:
    """The Schur complement, in place. Each ignored motion is as uncertain as the pose along it."""
    for j, own in enumerate(ignored):
        turn, none = row(weak, j), (0.0, 0.0, 0.0)
        variance = _quadratic(covariance, turn + (none if dot(turn, turn) else row(weak[:, 3:], j)))
        gain = variance / (1 + variance * own[j])
        for other in ignored[j + 1 :]:
            share = gain * other[j]
            for b in range(len(own)):
                other[b] -= share * own[b]
        for a in range(len(gradient)):
            share = gain * own[len(weak) + a]
            gradient[a] -= share * own[-1]
            for b in range(len(gradient)):
                information[a, b] -= share * own[len(weak) + b]


@inlined
def _moments(terms: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each span, the terms' products times the 0th, 1st and 2nd power of the place."""
    moments = np.empty((len(counts), 3, 8, 8))
    for k in range(len(counts)):
        for a in range(8):
            for b in range(a + 1):
                plain = once = twice = 0.0
                for i in range(counts[k]):
                    product, place = terms[k, a, i] * terms[k, b, i], terms[k, 8, i]
                    plain += product
                    once += product * place
                    twice += product * place * place
                for power, total in enumerate((plain, once, twice)):
                    moments[k, power, a, b] = moments[k, power, b, a] = total
    return moments


@inlined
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
