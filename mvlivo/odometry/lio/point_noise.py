"""The uncertainty of a LiDAR point: range and bearing noise, and the pose's share."""

import numpy as np

from mvlivo.geometry.vectors import cross, dot, row, subtract
from mvlivo.jit import kernel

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
