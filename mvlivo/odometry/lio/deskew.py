"""From a raw scan to an undistorted, thinned one."""

from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import LidarConfig
from mvlivo.geometry import se3
from mvlivo.geometry.vectors import Vector, add, carry, dot, row, scale, store, subtract
from mvlivo.geometry.voxel_table import cell_keys, claim_all, new_table
from mvlivo.jit import kernel
from mvlivo.measurements import Scan
from mvlivo.odometry.esikf.imu import Preintegral
from mvlivo.odometry.esikf.state import State
from mvlivo.odometry.lio import tuning

_RANGE_BINS = 2 ** (np.arange(48) / 4 - 1.875)  # their middles, m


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
    """The finite returns within range, less any whose time lies far from all the others'."""
    points, times = (
        np.require(scan.points, np.float32, ["C", "A", "W"]),
        np.require(scan.times, float, ["C", "A", "W"]),
    )
    points, times = _within(points, times, lidar.min_range_m, lidar.max_range_m)
    if len(times):
        some = np.sort(times[:: len(times) // 200 + 1])
        first, last = some[len(some) // 20], some[-1 - len(some) // 20]
        middle, reach = (first + last) / 2, max(last - first, tuning.LEAST_TIME_SPREAD_S)
        if times.min() < middle - reach or times.max() > middle + reach:
            plausible = np.abs(times - middle) <= reach
            points, times = points[plausible], times[plausible]
    return scan._replace(points=points, times=times)


def sampled(scan: Scan, wanted: int) -> Scan:
    """About `wanted` points. Near ones crowd together, so they are the first to go."""
    if len(scan.points) <= wanted:
        return scan
    shares = np.minimum(_RANGE_BINS / _RANGE_BINS[:, None], 1)  # by the range from which all stay
    full_range = np.interp(-wanted, -shares @ _range_histogram(scan.points), _RANGE_BINS)
    points, times = _by_chance(scan.points, scan.times, full_range)
    return scan._replace(points=points, times=times)


def poses_along(state: State, backwards: Preintegral) -> np.ndarray:
    """T_world_imu at each knot of a motion that starts from `state`."""
    times, R = backwards.times[:, None], state.R_world_imu
    free_fall = state.position + state.velocity * times + state.gravity * times**2 / 2
    poses = np.zeros((len(times), 4, 4))
    poses[:, :3, :3], poses[:, :3, 3] = (
        R @ backwards.rotations,
        free_fall + backwards.positions @ R.T,
    )
    poses[:, 3, 3] = 1
    return poses


def thin(sweep: Sweep, cell_size: float) -> tuple[Sweep, np.ndarray]:
    """One centroid for each occupied cell, and the number of returns in each."""
    keys = cell_keys(sweep.points, cell_size, 0.0, 0)
    cells, count = claim_all(new_table(len(keys)), keys, 0)
    points, times, members = _centroids(sweep.points, sweep.times, cells, count)
    return sweep._replace(points=points, times=times), members


def world_points(sweep: Sweep, state: State) -> np.ndarray:
    """The points in the world, with their deskewing corrected to the state's velocity."""
    return _place(sweep, state.T_world_imu, state.velocity)


@kernel
def _within(
    points: np.ndarray, times: np.ndarray, near: float, far: float
) -> tuple[np.ndarray, np.ndarray]:
    kept_points, kept_times = np.empty((len(points), 3), np.float32), np.empty(len(points))
    count = 0
    for i in range(len(points)):
        point = row(points, i)
        if near * near < dot(point, point) < far * far and abs(times[i]) < 4e9:
            store(kept_points[count], point)
            kept_times[count] = times[i]
            count += 1
    return kept_points[:count], kept_times[:count]


@kernel
def _bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


@kernel
def _range_histogram(points: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(_RANGE_BINS))
    for i in range(len(points)):
        # A float's upper bits are its logarithm, near enough.
        bits = _bits(dot(row(points, i), row(points, i)))
        counts[min(max((bits >> 51) - 2 * (1023 - 4), 0), len(counts) - 1)] += 1
    return counts


@kernel
def _by_chance(
    points: np.ndarray, times: np.ndarray, full_range: float
) -> tuple[np.ndarray, np.ndarray]:
    """Keeps a point with the chance range / full_range. Its own low bits are the dice."""
    kept_points, kept_times = np.empty((len(points), 3), np.float32), np.empty(len(points))
    count = 0
    for i in range(len(points)):
        point = row(points, i)
        dice = (_bits(dot(point, point)) * 0x9E3779B97F4A7C1 >> 40 & 1023) / 1024
        store(kept_points[count], point)
        kept_times[count] = times[i]
        count += (dice * full_range) ** 2 < dot(point, point)
    return kept_points[:count], kept_times[:count]


@kernel
def deskew(
    points: np.ndarray, times: np.ndarray, knots: np.ndarray, poses: np.ndarray
) -> np.ndarray:
    """Move each point by the pose at its time, between those at the descending `knots`."""
    result = np.empty((len(points), 3))
    k = 0  # neighbouring points are close in time, so walk the descending knots, do not search
    for i in range(len(points)):
        while k > 0 and times[i] > knots[k]:
            k -= 1
        while k < len(knots) - 2 and times[i] < knots[k + 1]:
            k += 1
        share = (knots[k] - times[i]) / max(knots[k] - knots[k + 1], 1e-9)
        later = carry(poses[k], row(points, i))
        earlier = carry(poses[k + 1], row(points, i))
        store(result[i], add(scale(later, 1 - share), scale(earlier, share)))
    return result


@kernel
def by_elevation(rays: np.ndarray, up: Vector) -> np.ndarray:
    """How the ends of rays move as their beams rise toward `up`, in metres a radian."""
    result = np.empty((len(rays), 3))
    for i in range(len(rays)):
        ray = row(rays, i)
        height, range2 = dot(ray, up), dot(ray, ray)
        reach = max(range2 - height * height, 1e-12) ** 0.5
        store(result[i], scale(subtract(scale(up, range2), scale(ray, height)), 1 / reach))
    return result


@kernel
def _centroids(
    points: np.ndarray, times: np.ndarray, cells: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    centroids, mean_times, members = np.zeros((count, 3)), np.zeros(count), np.zeros(count)
    for i in range(len(points)):
        store(centroids[cells[i]], add(row(centroids, cells[i]), row(points, i)))
        mean_times[cells[i]] += times[i]
        members[cells[i]] += 1.0
    for cell in range(count):
        store(centroids[cell], scale(row(centroids, cell), 1 / members[cell]))
        mean_times[cell] /= members[cell]
    return centroids, mean_times, members


@kernel
def _place(sweep: Sweep, T_world_imu: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    result = np.empty((len(sweep.points), 3))
    correction = subtract(velocity, sweep.velocity)
    for i in range(len(result)):
        point = carry(T_world_imu, row(sweep.points, i))
        store(result[i], add(point, scale(correction, sweep.times[i])))
    return result
