"""A recording, read again and placed by a finished run's trajectory and calibration."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.geometry import se3
from mvlivo.inputs.recording import Recording
from mvlivo.journal import Journal, log
from mvlivo.maps import tuning
from mvlivo.maps.ray_log import Rays
from mvlivo.measurements import Image, ImuSample, Mask, Scan, Trajectory
from mvlivo.odometry.lio.deskew import deskew, raised
from mvlivo.odometry.measurement_queue import MeasurementQueue
from mvlivo.odometry.modes import for_mode
from mvlivo.odometry.returns import returns_of_surroundings
from mvlivo.results.export.interpolation import DensePath, Interpolator
from mvlivo.results.export.result import Result

_WINDOW_NS, _MARGIN_NS = 1_500_000_000, 400_000_000  # placed at once, and known beyond that
_KNOT_S = 0.005
_LEAST_COVERED_SHARE = 0.9


class PlacedScan(NamedTuple):
    points: np.ndarray  # (N, 3) in the world
    intensities: np.ndarray
    times: np.ndarray  # (N,) s, up to 0
    way: np.ndarray  # (2, 3): where the LiDAR was at the first and the last return

    def origins(self, which: np.ndarray | slice) -> np.ndarray:
        shares = self.times[which, None] / min(self.times.min(), -1e-9)
        return self.way[1] + shares * (self.way[0] - self.way[1])

    def some_rays(self) -> Rays:
        count = len(self.points)
        chosen = np.random.default_rng(count).choice(count, min(tuning.REPLAYED_RAYS, count), False)
        return Rays(self.origins(chosen), self.points[chosen])


class PlacedImage(NamedTuple):
    image: Image
    path: DensePath  # around its exposure


def replay(
    result: Result, recording: Recording
) -> Iterator[tuple[float, PlacedScan | PlacedImage | Mask]]:
    """Each with the seconds read so far. The odometry's own queue corrects the stamps."""
    if recording.faults:
        raise InputError("\n".join(recording.faults))
    config = for_mode(recording.config)
    queue, placer = MeasurementQueue(config, Journal(quiet=True)), _Placer(result, config)
    seconds = 0.0
    for seconds, item in recording.read():
        if isinstance(item, Mask):
            yield seconds, item
        elif isinstance(item, Image):
            offset_ns = round(getattr(config, item.camera).time_offset_s * 1e9)
            placer.waiting.append((item.stamp_ns + offset_ns, item))
        elif isinstance(item, ImuSample):
            queue.add(item)
        elif isinstance(item, Scan):
            queue.add(returns_of_surroundings(item, config))
            yield from ((seconds, each) for each in placer.advance(queue, ended=False))
    queue.end()
    yield from ((seconds, each) for each in placer.advance(queue, ended=True))
    if not placer.poses:
        first, last = result.trajectory.stamps_ns[[0, -1]] / 1e9
        raise InputError(
            f"The recording has no scan from {first:.3f} s to {last:.3f} s, which the trajectory "
            "spans. Name the recording that the result was made from."
        )
    stamps_ns = result.trajectory.stamps_ns
    if (share := len(placer.poses) / len(stamps_ns)) < _LEAST_COVERED_SHARE:
        log.warning(
            "The recording has scans for only %.0f %% of the trajectory's poses, so the export "
            "lacks the rest. If the recording has more parts, name them all.",
            100 * share,
        )


class _Placer:
    def __init__(self, result: Result, config: Config) -> None:
        self.waiting: list[tuple[int, Scan | Image]] = []
        self.poses: set[int] = set()  # the indices of those that a scan was placed by
        self._result, self._config = result, config
        self._interpolator = Interpolator(result.trajectory)
        self._placed_ns = 0

    def advance(self, queue: MeasurementQueue, ended: bool) -> Iterator[PlacedScan | PlacedImage]:
        while (batch := queue.next_batch(running=False, ended=ended)) is not None:
            self.waiting += [(scan.stamp_ns, scan) for scan in batch.measurements]
        now_ns = queue.imu.stamps_ns[-1] - _MARGIN_NS * (not ended) if queue.imu.stamps_ns else 0
        if not ended and abs(now_ns - self._placed_ns) < _WINDOW_NS:
            return
        covers, self._placed_ns = self._interpolator.covers, now_ns
        due = [
            (stamp, item) for stamp, item in self.waiting if stamp <= now_ns and covers(stamp - 999)
        ]
        self.waiting = [each for each in self.waiting if 0 < each[0] - now_ns < 20 * _WINDOW_NS]
        if not due:
            return
        stamps_ns, poses = self._result.trajectory
        span = min(stamp for stamp, _ in due) - _MARGIN_NS, max(stamp for stamp, _ in due)
        first, last = np.searchsorted(stamps_ns, span)
        near = slice(max(first - 2, 0), last + 3)
        samples = queue.imu.samples_since(int(stamps_ns[near][0]) - _MARGIN_NS)
        path = DensePath(Trajectory(stamps_ns[near], poses[near]), samples)
        for stamp_ns, item in due:
            if isinstance(item, Image):
                yield PlacedImage(item, path)
            elif stamp_ns + item.times.min() * 1e9 > stamps_ns[0] - _KNOT_S * 1e9:
                self.poses.add(int(np.searchsorted(stamps_ns, stamp_ns - _MARGIN_NS // 10)))
                yield self._placed(item, path)

    def _placed(self, scan: Scan, path: DensePath) -> PlacedScan:
        points, knots = scan.points, np.arange(0, scan.times.min() - 1.5 * _KNOT_S, -_KNOT_S)
        if elevation := self._result.beam_elevation(scan.lidar):
            points = raised(points, elevation)
        T_imu_lidar = se3.from_values(self._config.lidars[scan.lidar].T_imu_lidar)
        poses = path.at(np.full(len(knots), scan.stamp_ns), knots) @ T_imu_lidar
        points, way = deskew(points, scan.times, knots, poses), poses[[max(len(poses) - 2, 0), 0]]
        return PlacedScan(points, scan.intensities, scan.times, way[:, :3, 3])
