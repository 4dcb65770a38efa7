"""The uncertainty of a LiDAR point: range and bearing noise, and the pose's share."""

import numpy as np

from mvlivo.geometry.vectors import cross, dot, row, subtract
from mvlivo.geometry.voxel_table import ABSENT
from mvlivo.jit import kernel
from mvlivo.odometry.lio.merging import Pools, root
from mvlivo.odometry.lio.voxels import DISTRIBUTION, is_wide

_SAMPLE_STRIDE, _FEWEST_SAMPLES = 7, 20
_AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


@kernel
def sensor_covariances(rays: np.ndarray, range_noise: float, bearing_noise: float) -> np.ndarray:
    """(N, 3, 3), in the axes of the rays from the LiDAR to its points: Eq. 3 of Wang et al."""
    result = np.empty((len(rays), 3, 3))
    for i in range(len(rays)):
        ray = row(rays, i)
        squared_range = dot(ray, ray) + 1e-12
        across = squared_range * bearing_noise**2
        along = (range_noise**2 - across) / squared_range
        for a in range(3):
            for b in range(3):
                result[i, a, b] = along * ray[a] * ray[b]
            result[i, a, a] += across
    return result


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


@kernel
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
def pose_covariances(points: np.ndarray, position: np.ndarray, P: np.ndarray) -> np.ndarray:
    """(N, 3, 3): what a 6x6 covariance of rotation and position does to world points.

    These are the pose's terms in Eq. 5 of Wang et al.
    """
    result = np.empty((len(points), 3, 3))
    for i in range(len(points)):
        arm = subtract(row(points, i), position)
        for a in range(3):
            turn_a = cross(arm, _AXES[a])
            for b in range(a + 1):
                turn_b = cross(arm, _AXES[b])
                value = P[3 + a, 3 + b] + dot(turn_a, row(P, 3 + b)) + dot(turn_b, row(P, 3 + a))
                for k in range(3):
                    value += turn_a[k] * dot(row(P, k), turn_b)
                result[i, a, b] = result[i, b, a] = value
    return result
