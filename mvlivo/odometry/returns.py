"""Which of a scan's returns the estimator and the maps use."""

import math

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.config.sections import LidarConfig
from mvlivo.geometry import se3
from mvlivo.jit import inlined, kernel
from mvlivo.measurements import Scan
from mvlivo.odometry.lio import tuning


class Surroundings(Scan):
    """A scan with only the returns that are within range, and not on the robot's own body."""


def returns_of_surroundings(scan: Scan, config: Config) -> Surroundings:
    """Whoever reads ahead may have done this already."""
    return scan if isinstance(scan, Surroundings) else Surroundings(*_off_body(scan, config))


def _off_body(scan: Scan, config: Config) -> Scan:
    lidar = getattr(config, scan.lidar)
    scan = usable_returns(scan, lidar)
    if not (box := config.base.box_m):
        return scan
    T_imu_base = se3.from_values(config.base.T_imu_base or np.eye(4))
    T = se3.inverse(T_imu_base) @ se3.from_values(lidar.T_imu_lidar)
    points = se3.apply(T.astype(np.float32), scan.points)
    is_body = ((points > box[:3]) & (points < box[3:])).all(1)
    return usable_returns(scan.taken(np.flatnonzero(~is_body)), lidar) if is_body.any() else scan


def usable_returns(scan: Scan, lidar: LidarConfig) -> Scan:
    """The finite returns within range, less any whose time lies far from all the others'.

    The earliest comes first and the latest last, so nothing has to search for them again.
    """
    points, times, intensities = _within(
        _plain(scan.points, np.float64 if scan.points.dtype == np.float64 else np.float32),
        _plain(scan.times, np.float64),
        _plain(scan.intensities, np.float32),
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


def _plain(array: np.ndarray, kind: type) -> np.ndarray:
    """In the one form for which the kernel is compiled."""
    return array if array.dtype == kind and array.flags.carray else np.array(array, kind, order="C")


@kernel
def _within(
    points: np.ndarray, times: np.ndarray, intensities: np.ndarray, near: float, far: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    kept = (
        np.empty(points.shape, np.float32),
        np.empty(len(times)),
        np.zeros(len(times), np.float32),
    )
    count, earliest, latest, first, last = 0, 0, 0, math.inf, -math.inf
    for i in range(len(points)):
        x, y, z = np.float32(points[i, 0]), np.float32(points[i, 1]), np.float32(points[i, 2])
        time, k = times[i], np.uint64(count)
        if near * near < x * x + y * y + z * z < far * far and abs(time) < 4e9:
            kept[0][k, 0], kept[0][k, 1], kept[0][k, 2], kept[1][k] = x, y, z, time
            if len(intensities) and abs(intensities[i]) < 1e30:
                kept[2][k] = intensities[i]
            if time < first:
                earliest, first = count, time
            if time >= last:
                latest, last = count, time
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
