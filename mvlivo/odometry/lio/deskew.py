"""From a raw scan to an undistorted, thinned one."""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry import se3
from mvlivo.geometry.vectors import (
    Vector,
    add,
    dot,
    row,
    scale,
    store,
    subtract,
    transform,
    transform_back,
    vector,
)
from mvlivo.geometry.voxel_table import cells_of
from mvlivo.jit import inlined, kernel
from mvlivo.odometry.esikf.state import POSITION_ROW, VELOCITY_ROW, State


class Sweep(NamedTuple):
    """A deskewed scan: its points in the IMU frame at the filter's instant."""

    points: np.ndarray  # (N, 3)
    times: np.ndarray  # (N,) seconds after the scan's end, so at most 0
    velocity: np.ndarray  # the world velocity that was assumed in deskewing
    origin: np.ndarray  # where the LiDAR was at the scan's end, in the frame of the points

    def rigid(self) -> "Sweep":
        """For when the skew has other causes, and must not be read as a wrong motion."""
        return self._replace(times=np.zeros(len(self.times)))

    def moved(self, T: np.ndarray) -> "Sweep":
        return self._replace(points=se3.apply(T, self.points), origin=se3.apply(T, self.origin))


def thin(sweep: Sweep, cell_size: float) -> Sweep:
    """One centroid for each occupied cell."""
    points, times = _centroids(sweep.points, sweep.times, *cells_of(sweep.points, cell_size))
    return Sweep(points, times, sweep.velocity, sweep.origin)


def world_points(sweep: Sweep, state: State) -> np.ndarray:
    """The points in the world, with their deskewing corrected to the state's velocity."""
    return _place(sweep, state.packed)


@kernel
def seen_from(
    packed: np.ndarray, path: np.ndarray, R_imu_sensor: np.ndarray, lever: np.ndarray
) -> np.ndarray:
    """For `deskew`: a sensor's poses along a path of packed states, in the frame of another."""
    poses = np.zeros((len(path), 3, 4))
    for k in range(len(path)):
        offset = subtract(row(path[k], POSITION_ROW), row(packed, POSITION_ROW))
        for a in range(4):
            if a < 3:
                axis = transform(
                    path[k], (R_imu_sensor[0, a], R_imu_sensor[1, a], R_imu_sensor[2, a])
                )
            else:
                axis = add(transform(path[k], vector(lever)), offset)
            poses[k, 0, a], poses[k, 1, a], poses[k, 2, a] = transform_back(packed, axis)
    return poses


@kernel
def deskew(
    points: np.ndarray, times: np.ndarray, knots: np.ndarray, poses: np.ndarray
) -> np.ndarray:
    """Move each point by the pose at its time, between those at the descending `knots`."""
    result = np.empty((len(points), 3))
    k = i = 0  # neighbouring points are close in time, so walk the knots, do not search
    while i < len(points):
        while k > 0 and times[i] > knots[k]:
            k -= 1
        while k < len(knots) - 2 and times[i] < knots[k + 1]:
            k += 1
        # The two poses stay in registers for as long as the points lie between their knots.
        later, earlier = _rows(poses, k), _rows(poses, k + 1)
        start, end, rate = knots[k + 1], knots[k], 1 / max(knots[k] - knots[k + 1], 1e-9)
        while True:
            point, share = row(points, i), (end - times[i]) * rate
            for a in range(3):
                first = dot(later[a], point) + later[3][a]
                result[i, a] = first + share * (dot(earlier[a], point) + earlier[3][a] - first)
            i += 1
            if i == len(points) or not start <= times[i] <= end:
                break
    return result


@inlined
def _rows(poses: np.ndarray, k: int) -> tuple[Vector, Vector, Vector, Vector]:
    """Of a pose's rotation, and then its translation."""
    T = poses[k]
    return row(T, 0), row(T, 1), row(T, 2), (T[0, 3], T[1, 3], T[2, 3])


@kernel
def raised(points: np.ndarray, elevation: float) -> np.ndarray:
    """Returns in the LiDAR's frame, had their beams pointed higher by this small angle."""
    result = np.empty_like(points)
    for i in range(len(points)):
        point = row(points, i)
        for a, change in enumerate(by_elevation(point, (0.0, 0.0, 1.0))):
            result[i, a] = points[i, a] + elevation * change
    return result


@inlined
def by_elevation(ray: Vector, up: Vector) -> Vector:
    """How the end of a ray moves as its beam rises toward `up`, in metres a radian."""
    height, range2 = dot(ray, up), dot(ray, ray)
    reach = max(range2 - height * height, 1e-12) ** 0.5
    return scale(subtract(scale(up, range2), scale(ray, height)), 1 / reach)


@kernel
def _centroids(
    points: np.ndarray, times: np.ndarray, cells: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    centroids, mean_times, members = np.zeros((count, 3)), np.zeros(count), np.zeros(count)
    for i in range(len(points)):
        store(centroids[cells[i]], add(row(centroids, cells[i]), row(points, i)))
        mean_times[cells[i]] += times[i]
        members[cells[i]] += 1.0
    for cell in range(count):
        store(centroids[cell], scale(row(centroids, cell), 1 / members[cell]))
        mean_times[cell] /= members[cell]
    return centroids, mean_times


@kernel
def _place(sweep: Sweep, packed: np.ndarray) -> np.ndarray:
    result = np.empty((len(sweep.points), 3))
    R, position = (row(packed, 0), row(packed, 1), row(packed, 2)), row(packed, POSITION_ROW)
    correction = subtract(row(packed, VELOCITY_ROW), sweep.velocity)
    for i in range(len(result)):
        point, time = row(sweep.points, i), sweep.times[i]
        for a in range(3):
            result[i, a] = dot(R[a], point) + position[a] + correction[a] * time
    return result
