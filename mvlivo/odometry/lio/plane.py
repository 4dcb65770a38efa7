"""A probabilistic plane with three degrees of freedom, fitted from running sums.

The plane is a u + b v + w + d = 0 in a frame at the points' centroid whose axes u, v, w are their
principal axes. There the fit is a = b = d = 0 and its covariance is diagonal, wherever the plane
lies and however it is turned.
"""

import math

import numpy as np

from mvlivo.geometry.vectors import (
    Record,
    Vector,
    add,
    cross,
    dot,
    principal_axes,
    scale,
    store,
    subtract,
    transform,
    unit,
)
from mvlivo.jit import inlined
from mvlivo.odometry.lio import tuning

SUMS = np.dtype(
    [
        ("count", "f8"),
        ("mean", "f8", 3),
        ("scatter", "f8", (3, 3)),  # about the mean
        ("noise", "f4", (3, 3)),  # the sum of the points' covariances
        ("by_elevation", "f4", 3),  # and of how they move with the elevation of their beams
        ("elevation_scatter", "f4", (3, 3)),  # of those moves against the points, about the means
    ],
    align=True,
)
PLANE = np.dtype(
    [
        ("centre", "f8", 3),
        ("normal", "f4", 3),
        ("tilt_u", "f4", 3),  # the axis u times the deviation of a
        ("tilt_v", "f4", 3),  # the axis v times the deviation of b
        ("offset_variance", "f4"),  # of d
        ("thickness2", "f4"),  # variance of the points along the normal
        ("width2", "f4"),  # their variance along the narrower axis of the plane
        ("noise2", "f4"),  # the variance along the normal that their noise explains
        ("by_elevation", "f4"),  # how the plane moves along its normal with that elevation
        ("elevation_slope", "f4", 3),  # and how that changes along the plane
        ("is_distribution", "i4"),  # its points are thin in one direction, but no plane
        ("parent", "i4"),  # itself, or the plane that it has merged into
        ("members", "i4"),  # the voxels that have joined it
    ],
    align=True,
)


@inlined
def add_point(sums: Record, point: Vector, covariance: np.ndarray, by_elevation: Vector) -> None:
    _shift_mean(sums, point, by_elevation, 1.0)
    for a in range(3):
        for b in range(3):
            sums.noise[a, b] += covariance[a, b]


@inlined
def add_sums(sums: Record, other: Record) -> None:
    """Pool two sets of points. A fit to the pool weighs each part's plane by its information."""
    _shift_mean(sums, scale(other.mean, 1.0), scale(other.by_elevation, 1.0), other.count)
    for a in range(3):
        for b in range(3):
            sums.elevation_scatter[a, b] += other.elevation_scatter[a, b]
            sums.scatter[a, b] += other.scatter[a, b]
            sums.noise[a, b] += other.noise[a, b]


@inlined
def clear(sums: Record) -> None:
    sums.count = 0.0
    for a in range(3):
        sums.by_elevation[a] = 0.0
        for b in range(3):
            sums.scatter[a, b] = sums.noise[a, b] = sums.elevation_scatter[a, b] = 0.0


@inlined
def _shift_mean(sums: Record, point: Vector, by_elevation: Vector, count: float) -> None:
    """Welford's update, which loses no digits far from the origin."""
    step = subtract(point, sums.mean)
    share = count / (sums.count + count)
    for a in range(3):
        move = (by_elevation[a] * sums.count - sums.by_elevation[a] * count) / (sums.count + count)
        sums.by_elevation[a] += by_elevation[a]
        for b in range(3):
            sums.scatter[a, b] += sums.count * share * step[a] * step[b]
            sums.elevation_scatter[b, a] += move * step[b]
    store(sums.mean, add(sums.mean, scale(step, share)))
    sums.count += count


@inlined
def fit(sums: Record, plane: Record) -> None:
    """The plane and its covariance: Eqs. 6 to 10 of Wang et al., about the centroid."""
    (least, middle, greatest), normal, u, v = principal_axes(sums.scatter)
    plane.thickness2 = max(least, 0.0) / max(sums.count - 3, 1.0)
    plane.width2 = middle / sums.count
    plane.noise2 = dot(normal, transform(sums.noise, normal)) / sums.count
    variance = max(plane.noise2, plane.thickness2)  # a rough surface is no better than it looks
    store(plane.centre, scale(sums.mean, 1.0))
    store(plane.normal, normal)
    store(plane.tilt_u, scale(u, math.sqrt(variance / max(middle, 1e-12))))
    store(plane.tilt_v, scale(v, math.sqrt(variance / max(greatest, 1e-12))))
    plane.offset_variance = variance / sums.count
    plane.by_elevation = dot(normal, sums.by_elevation) / sums.count
    moment = transform(sums.elevation_scatter, normal)
    along_u, along_v = dot(moment, u) / max(middle, 1e-12), dot(moment, v) / max(greatest, 1e-12)
    store(plane.elevation_slope, add(scale(u, along_u), scale(v, along_v)))


@inlined
def point_count(plane: Record) -> float:
    return max(plane.noise2, plane.thickness2) / plane.offset_variance


@inlined
def distance(plane: Record, point: Vector) -> tuple[float, float]:
    """A point's signed distance, and the variance that the plane's uncertainty gives it."""
    arm = subtract(point, plane.centre)
    variance = dot(plane.tilt_u, arm) ** 2 + dot(plane.tilt_v, arm) ** 2 + plane.offset_variance
    return dot(plane.normal, arm), variance


@inlined
def chi_square(anchor: Record, other: Record) -> float:
    """The squared Mahalanobis distance between two planes' (a, b, d), in the anchor's frame.

    This is Eq. 11 of Wang et al.
    """
    u, v = unit(scale(anchor.tilt_u, 1.0)), unit(scale(anchor.tilt_v, 1.0))
    arm = subtract(anchor.centre, other.centre)
    difference = dot(other.normal, u), dot(other.normal, v), dot(other.normal, arm)
    s = dot(other.tilt_u, u), dot(other.tilt_u, v), dot(other.tilt_u, arm)
    t = dot(other.tilt_v, u), dot(other.tilt_v, v), dot(other.tilt_v, arm)
    # Rows of the summed covariance: s s' + t t' + a diagonal.
    first = add(add(scale(s, s[0]), scale(t, t[0])), (dot(anchor.tilt_u, anchor.tilt_u), 0.0, 0.0))
    second = add(add(scale(s, s[1]), scale(t, t[1])), (0.0, dot(anchor.tilt_v, anchor.tilt_v), 0.0))
    offsets = anchor.offset_variance + other.offset_variance
    third = add(add(scale(s, s[2]), scale(t, t[2])), (0.0, 0.0, offsets))
    cramer = (
        dot(difference, cross(second, third)),
        dot(difference, cross(third, first)),
        dot(difference, cross(first, second)),
    )
    return dot(difference, cramer) / dot(first, cross(second, third))


@inlined
def faces_motion(plane: Record, point: Vector, motion: Vector, least_cosine: float) -> bool:
    """Whether a point that makes this motion would surely leave its plane.

    A few leaves are flat by chance. And where a plane is still growing, as under a scan line that
    sweeps on, its tilt takes up whatever the pose has drifted.
    """
    noise2 = dot(plane.tilt_u, motion) ** 2 + dot(plane.tilt_v, motion) ** 2
    least2 = max(least_cosine**2 * dot(motion, motion), tuning.FACING_SIGMAS**2 * noise2)
    aside2 = dot(plane.tilt_u, subtract(point, plane.centre)) ** 2 / plane.offset_variance
    is_within = aside2 < tuning.PLANE_EXTENT_SIGMAS**2
    is_known = is_within and point_count(plane) >= tuning.FEWEST_TO_SUPPORT
    return is_known and dot(plane.normal, motion) ** 2 > least2
