"""From a raw scan to an undistorted, thinned one."""

import math
from typing import NamedTuple

import numpy as np

from mvlivo.config.sections import LidarConfig
from mvlivo.geometry import se3
from mvlivo.geometry.vectors import Vector, add, dot, row, scale, store, subtract
from mvlivo.geometry.voxel_table import cells_of
from mvlivo.jit import inlined, kernel
from mvlivo.measurements import Scan
from mvlivo.odometry.esikf.state import State
from mvlivo.odometry.lio import tuning

_RANGE_BINS = 2 ** (np.arange(48) / 4 - 1.875)  # their middles, m
_KEPT_SHARES = np.minimum(_RANGE_BINS / _RANGE_BINS[:, None], 1)  # by the range from which all stay
_HISTOGRAM_STRIDE = 7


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


def usable_returns(scan: Scan, lidar: LidarConfig) -> Scan:
    """The finite returns within range, less any whose time lies far from all the others'.

    The earliest comes first and the latest last, so nothing has to search for them again.
    """
    intensities = scan.intensities if len(scan.intensities) else np.zeros(len(scan.times), "f4")
    points, times, intensities = _within(
        np.require(scan.points, np.float32, ["C", "A", "W"]),
        np.require(scan.times, float, ["C", "A", "W"]),
        np.require(intensities, np.float32, ["C", "A", "W"]),
        lidar.min_range_m,
        lidar.max_range_m,
    )
    scan = Scan(scan.stamp_ns, points, times, scan.lidar, intensities)
    if len(times):
        some = np.sort(times[:: len(times) // 200 + 1])
        first, last = some[len(some) // 20], some[-1 - len(some) // 20]
        middle, reach = (first + last) / 2, max(last - first, tuning.LEAST_TIME_SPREAD_S)
        if max(middle - times[0], times[-1] - middle) > reach:
            return usable_returns(scan.taken(np.flatnonzero(abs(times - middle) <= reach)), lidar)
    return scan


def sampled(scan: Scan, wanted: int) -> Scan:
    """About `wanted` points. Near ones crowd together, so they are the first to go."""
    if len(scan.points) <= wanted:
        return scan
    full_range = np.interp(-wanted, -_KEPT_SHARES @ _range_histogram(scan.points), _RANGE_BINS)
    return scan.taken(np.flatnonzero(_by_chance(scan.points.ravel(), full_range)))


def thin(sweep: Sweep, cell_size: float) -> Sweep:
    """One centroid for each occupied cell."""
    points, times = _centroids(sweep.points, sweep.times, *cells_of(sweep.points, cell_size))
    return Sweep(points, times, sweep.velocity, sweep.origin)


def world_points(sweep: Sweep, state: State) -> np.ndarray:
    """The points in the world, with their deskewing corrected to the state's velocity."""
    return _place(sweep, state.kinematics)


@kernel
def _within(
    points: np.ndarray, times: np.ndarray, intensities: np.ndarray, near: float, far: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    kept = np.empty_like(points), np.empty_like(times), np.empty_like(intensities)
    count, earliest, latest, first, last = 0, 0, 0, math.inf, -math.inf
    for i in range(len(points)):
        point = row(points, i)
        if near * near < dot(point, point) < far * far and abs(times[i]) < 4e9:
            for axis in range(3):
                kept[0][count, axis] = points[i, axis]
            kept[1][count] = times[i]
            kept[2][count] = intensities[i] if abs(intensities[i]) < 1e30 else 0.0
            if times[i] < first:
                earliest, first = count, times[i]
            if times[i] >= last:
                latest, last = count, times[i]
            count += 1
    if count:
        _swap(kept, 0, earliest)
        _swap(kept, count - 1, latest if latest else earliest)
    return kept[0][:count], kept[1][:count], kept[2][:count]


@inlined
def _swap(columns: tuple[np.ndarray, np.ndarray, np.ndarray], i: int, k: int) -> None:
    points, times, intensities = columns
    times[i], times[k] = times[k], times[i]
    intensities[i], intensities[k] = intensities[k], intensities[i]
    for axis in range(3):
        points[i, axis], points[k, axis] = points[k, axis], points[i, axis]


@inlined
def _bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


@kernel
def _range_histogram(points: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(_RANGE_BINS))
    for i in range(0, len(points), _HISTOGRAM_STRIDE):
        # A float's upper bits are its logarithm, near enough.
        bits = _bits(dot(row(points, i), row(points, i)))
        counts[min(max((bits >> 51) - 2 * (1023 - 4), 0), len(counts) - 1)] += _HISTOGRAM_STRIDE
    return counts


@kernel
def _by_chance(coordinates: np.ndarray, full_range: float) -> np.ndarray:
    """Keeps a point with the chance range / full_range. Its own bits are the dice. All is flat and
    32 bits wide, so that the loop vectorises."""
    is_kept, step = np.empty(len(coordinates) // 3, np.bool_), np.float32(full_range / 1024)
    for i in range(len(is_kept)):
        x, y, z = coordinates[3 * i], coordinates[3 * i + 1], coordinates[3 * i + 2]
        range2 = np.float32(x * x + y * y + z * z)
        mixed = np.uint32(range2.view(np.uint32) * np.uint32(0x9E3779B1))
        dice = np.float32(np.int32(mixed >> np.uint32(22))) * step
        is_kept[i] = dice * dice < range2
    return is_kept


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
def _place(sweep: Sweep, kinematics: np.ndarray) -> np.ndarray:
    result = np.empty((len(sweep.points), 3))
    R, position = (row(kinematics, 0), row(kinematics, 1), row(kinematics, 2)), row(kinematics, 3)
    correction = subtract(row(kinematics, 4), sweep.velocity)
    for i in range(len(result)):
        point, time = row(sweep.points, i), sweep.times[i]
        for a in range(3):
            result[i, a] = dot(R[a], point) + position[a] + correction[a] * time
    return result
