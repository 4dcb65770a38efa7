"""The uncertainty of a LiDAR point: range and bearing noise, and the pose's share."""

import numpy as np

from mvlivo.geometry.vectors import (
    Vector,
    cross,
    dot,
    row,
    scale,
    store,
    subtract,
    transform,
    vector,
)
from mvlivo.geometry.voxel_table import ABSENT
from mvlivo.jit import inlined, kernel
from mvlivo.odometry.esikf.state import VELOCITY_ROW
from mvlivo.odometry.lio.deskew import Sweep, by_elevation
from mvlivo.odometry.lio.merging import Pools, root
from mvlivo.odometry.lio.voxels import DISTRIBUTION, is_wide

_SAMPLE_STRIDE, _FEWEST_SAMPLES = 7, 20
_AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


@kernel
def sensor_errors(
    sweep: Sweep, packed: np.ndarray, up: Vector, noise: tuple[float, float], reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In the world's axes: the points' (N, 3, 3) covariances under this range and bearing `noise`,
    by Eq. 3 of Wang et al., and their Jacobians by the beams' elevation toward `up`. Also whether
    each lies beyond the `reach`."""
    count, (range_noise, bearing_noise) = len(sweep.points), noise
    covariances, jacobians = np.empty((count, 3, 3)), np.empty((count, 3))
    is_far = np.empty(count, np.bool_)
    for i in range(count):
        ray = transform(packed, subtract(row(sweep.points, i), sweep.origin))
        ray = subtract(ray, scale(row(packed, VELOCITY_ROW), sweep.times[i]))
        squared_range = dot(ray, ray) + 1e-12
        across = squared_range * bearing_noise**2
        along = (range_noise**2 - across) / squared_range
        for a in range(3):
            for b in range(3):
                covariances[i, a, b] = along * ray[a] * ray[b]
            covariances[i, a, a] += across
        store(jacobians[i], by_elevation(ray, up))
        is_far[i] = squared_range > reach**2
    return covariances, jacobians, is_far


@kernel
def seen_range_noise(
    pools: Pools, voxels: np.ndarray, points: np.ndarray, origin: np.ndarray
) -> float:
    """The median thickness of the wide surfaces that face the LiDAR, or 0 if there are few."""
    found, count = np.empty(len(points)), 0
    for i in range(0, len(points), _SAMPLE_STRIDE):
        if voxels[i] == ABSENT or pools.voxels[voxels[i]].status < DISTRIBUTION:
            continue
        plane = pools.planes[root(pools.planes, pools.voxels[voxels[i]].plane)]
        ray = subtract(row(points, i), origin)
        if is_wide(plane) and 2 * dot(plane.normal, ray) ** 2 > dot(ray, ray):
            found[count], count = plane.thickness2**0.5, count + 1
    return _median(found[:count]) if count >= _FEWEST_SAMPLES else 0.0


@inlined
def _median(values: np.ndarray) -> float:
    """By bisection, which compiles far faster than NumPy's."""
    low, high = 0.0, 1.0
    for _ in range(12):
        middle, below = (low + high) / 2, 0
        for value in values:
            below += value < middle
        low, high = (middle, high) if 2 * below < len(values) else (low, middle)
    return high


@kernel
def with_pose_errors(
    points: np.ndarray,
    errors: tuple[np.ndarray, np.ndarray, np.ndarray],
    position: Vector,
    P: np.ndarray,
    pose_by_elevation: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The world points that are far by these `sensor_errors`, with their covariances and Jacobians.

    Both now hold the pose's share. `P` starts with the covariance of rotation and position, whose
    terms are those in Eq. 5 of Wang et al.
    """
    covariances, jacobians, is_far = errors
    kept, noise = np.empty((len(points), 3)), np.empty((len(points), 3, 3))
    moves, count = np.empty((len(points), 3)), 0
    for i in range(len(points)):
        arm = subtract(row(points, i), position)
        turned = cross(vector(pose_by_elevation), arm)
        for a in range(3):
            kept[count, a] = points[i, a]
            moves[count, a] = jacobians[i, a] + turned[a] + pose_by_elevation[3 + a]
            turn_a = cross(arm, _AXES[a])
            for b in range(a + 1):
                turn_b = cross(arm, _AXES[b])
                value = P[3 + a, 3 + b] + dot(turn_a, row(P, 3 + b)) + dot(turn_b, row(P, 3 + a))
                for k in range(3):
                    value += turn_a[k] * dot(row(P, k), turn_b)
                noise[count, a, b] = noise[count, b, a] = value + covariances[i, a, b]
        count += is_far[i]
    return kept[:count], noise[:count], moves[:count]
