"""Measurements arrive late and in any order across sensors; here they wait for their turn.

The IMU is the clock. The queue gives them out in batches, one for each pose. A pose falls on the
end of a scan of the first LiDAR that has one, and keeps that period when none has.
"""

import math
from bisect import bisect_left, insort
from collections import defaultdict, deque
from typing import Any, NamedTuple

from mvlivo.config.schema import Config
from mvlivo.journal import Journal
from mvlivo.measurements import Image, ImuSample, Scan, image_cause, sensor_of
from mvlivo.odometry import tuning
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.image_queue import ImageQueue
from mvlivo.odometry.timing.streams import ImuStream, ScanStream, Stream
from mvlivo.odometry.vio.tuning import READOUT_REACH_S

_NS = 10**9
_IMU_MEMORY_NS = 30 * _NS
_MOST_SCANS, _MOST_SAMPLES = 50, 500  # that wait, of each sensor
_FEWEST_POINTS = 20
_LONGEST_SCAN_S = 2.0
_LARGEST_RATE, _LARGEST_FORCE = 200.0, 2000.0  # rad/s and m/s^2; no IMU measures more


class Batch(NamedTuple):
    stamp_ns: int  # of the pose
    measurements: list[Any]  # all up to it but images, in order of time


class _Lidar:
    """When a LiDAR's next scan is to be expected."""

    def __init__(self, stream: ScanStream) -> None:
        self.stream = stream
        self.newest_ns: int | None = None
        self.latencies: deque[int] = deque([0], maxlen=50)  # by the IMU's clock

    @property
    def period_ns(self) -> int:
        return self.stream.gate.period_ns

    def overdue_ns(self, stamp_ns: int) -> float:
        """When a scan with this stamp is no longer worth waiting for."""
        return stamp_ns + max(self.latencies) + tuning.PATIENCE_S * _NS

    def is_expected(self, now_ns: int) -> bool:
        newest_ns = self.newest_ns
        return newest_ns is not None and now_ns <= self.overdue_ns(newest_ns + self.period_ns)


class MeasurementQueue:
    def __init__(self, config: Config, journal: Journal) -> None:
        self._config, self._journal, self._inertial = config, journal, config.mode != "lo"
        self.imu, self._imu_stream = ImuBuffer(), ImuStream(journal)
        self._lidars = {
            name: _Lidar(ScanStream(name, lidar, journal)) for name, lidar in config.lidars.items()
        }
        self._streams: dict[str, Stream] = {
            name: each.stream for name, each in self._lidars.items()
        }
        self._waiting: list[Any] = []  # in order of time
        self._images = defaultdict[str, ImageQueue](lambda: ImageQueue(journal))
        self.images_received = 0
        self._pose_ns: int | None = None  # of the last batch
        self._first_pose_ns: int | None = None
        self._reference = "lidar"  # whose scans the poses follow

    @property
    def period_ns(self) -> int:
        return self._lidars[self._reference].period_ns or _NS // 10

    @property
    def clock_went_back(self) -> bool:
        """Whether time has jumped to before the last pose, as when a bag starts over."""
        return self._pose_ns is not None and self.imu.stamps_ns[-1] < self._pose_ns - _NS // 2

    @property
    def pose_is_due(self) -> bool:
        return self.imu.stamps_ns[-1] - (self._pose_ns or 0) > 0.8 * self.period_ns

    def add(self, measurement: Any) -> None:
        if isinstance(measurement, ImuSample):
            if self._is_plausible(measurement):
                self._enqueue_samples(self._imu_stream.admit(measurement))
            return
        if isinstance(measurement, Scan) and not self._is_usable(measurement):
            return
        self.images_received += isinstance(measurement, Image)
        if (sensor := sensor_of(measurement)) not in self._streams:
            cause = image_cause(sensor) if isinstance(measurement, Image) else sensor
            self._streams[sensor] = Stream(cause, cause, self._journal)
        self._enqueue(self._streams[sensor], self._streams[sensor].admit(measurement))

    def stop_holding(self) -> None:
        """The streams hand on their first messages now, and fit uneven stamps once they can."""
        self._imu_stream.stop_holding()
        self._enqueue_samples([])
        for stream in self._streams.values():
            stream.stop_holding()
            self._enqueue(stream, [])

    def end(self) -> None:
        """No more is coming, so nothing is held back."""
        self._enqueue_samples(self._imu_stream.flush())
        for stream in self._streams.values():
            self._enqueue(stream, stream.flush())
        self.stop_holding()

    def next_batch(self, running: bool, ended: bool, lead_ns: int = 0) -> Batch | None:
        """Only a `running` filter gets poses without scans. The IMU must be `lead_ns` past one."""
        stamps, reach_ns = self.imu.stamps_ns, tuning.IMU_REACH_S * _NS
        while stamps and (found := self._next_pose(running, ended)) is not None:
            pose_ns, reference = found
            if not ended and (stamps[-1] < pose_ns + lead_ns or self._awaits_others(pose_ns)):
                return None
            count = bisect_left(self._waiting, pose_ns + 1, key=_stamp)
            due, self._waiting = self._waiting[:count], self._waiting[count:]
            if stamps[0] - reach_ns <= pose_ns <= stamps[-1] + reach_ns:
                self._pose_ns, self._reference = pose_ns, reference
                self._note_silence(pose_ns)
                return Batch(pose_ns, due)
            for measurement in due:
                self._drop_uncovered(measurement)
        while ended and not stamps and self._waiting:
            self._drop_uncovered(self._waiting.pop())
        return None

    def image_for(
        self, camera: str, pose_ns: int, next_pose_ns: int, time_offset: float
    ) -> Image | None:
        """The image exposed nearest to a pose, or else the newest one that came too late for its
        own. Others before the midway point are skipped."""
        wanted_ns, reach_ns = pose_ns - round(time_offset * _NS), tuning.IMAGE_REACH_S * _NS
        last_ns = wanted_ns + min((next_pose_ns - pose_ns) // 2, round(reach_ns))
        first_ns = min(self._first_pose_ns or pose_ns, pose_ns) - time_offset * _NS - reach_ns
        return self._images[camera].take(wanted_ns, first_ns, last_ns)

    def certain_image(self, camera: str, pose_ns: int, time_offset: float) -> Image | None:
        """The image that `image_for` will give, if no later arrival can change that."""
        wanted_ns, reach_ns = pose_ns - round(time_offset * _NS), tuning.IMAGE_REACH_S * _NS
        if (image := self._images[camera].nearest(wanted_ns)) is None:
            return None
        gap = image.stamp_ns - wanted_ns
        before_midway = -reach_ns <= gap <= min(0.45 * self.period_ns, reach_ns)
        covered = self.imu.stamps_ns[-1] >= pose_ns + gap + round(READOUT_REACH_S * _NS)
        return image if before_midway and covered else None

    def _next_pose(self, running: bool, ended: bool) -> tuple[int, str] | None:
        """Its stamp and its reference LiDAR, or None if that cannot be known yet."""
        last_ns, now_ns, later = self._pose_ns, self.imu.stamps_ns[-1], []
        if not self._waiting and now_ns < (last_ns or 0) + tuning.PATIENCE_S * _NS:
            return None
        for name, lidar in self._lidars.items():
            # When another LiDAR becomes the reference, two poses must not all but coincide.
            after_ns = -math.inf if last_ns is None else last_ns
            after_ns += 0 if name == self._reference or last_ns is None else self.period_ns // 10
            own = (m.stamp_ns for m in self._waiting if sensor_of(m) == name)
            stamp_ns = next((stamp for stamp in own if stamp > after_ns), None)
            if stamp_ns is None:
                if not ended and lidar.is_expected(now_ns):
                    return None
            elif last_ns is None or stamp_ns - last_ns <= 1.5 * lidar.period_ns:
                return stamp_ns, name
            else:
                later.append((stamp_ns, name))
        coming = min(later, default=None)
        if last_ns is None or not running or not self._inertial:
            return coming
        due_ns = self.imu.resumed_at(last_ns + self.period_ns, round(tuning.PAUSE_S * _NS))
        if coming is not None:
            is_next = coming[0] - due_ns < self.period_ns // 2 or (ended and due_ns > now_ns)
            return coming if is_next else (due_ns, self._reference)
        return (
            (due_ns, self._reference)
            if now_ns > self._lidars[self._reference].overdue_ns(due_ns)
            else None
        )

    def _awaits_others(self, pose_ns: int) -> bool:
        """Whether a LiDAR should have a scan before this pose that has not come yet."""
        return any(
            lidar.is_expected(self.imu.stamps_ns[-1])
            and (lidar.newest_ns or 0) + lidar.period_ns <= pose_ns - self.period_ns // 100
            for lidar in self._lidars.values()
        )

    def _enqueue(self, stream: Stream, admitted: list[Any]) -> None:
        for measurement in admitted:
            if isinstance(measurement, Scan):
                self._note_scan(measurement)
        for measurement in stream.timed(admitted):
            # The IMU is the clock, so the error of its times counts as that of the others'.
            sigma = math.hypot(measurement.time_sigma, self._imu_stream.clock.sigma)
            is_image = isinstance(measurement, Image)
            append = self._images[measurement.camera].append if is_image else self._append
            append(measurement._replace(time_sigma=sigma))

    def _enqueue_samples(self, admitted: list[ImuSample]) -> None:
        stamps = self.imu.stamps_ns
        for stamp_ns, gyro, accel in self._imu_stream.timed(admitted):
            if stamps:
                self._note_gap("IMU", stamp_ns, stamps[-1], tuning.IMU_GAP_S)
                if stamps[0] < stamp_ns - _IMU_MEMORY_NS - _NS:
                    self.imu.forget_before(stamp_ns - _IMU_MEMORY_NS)
            self.imu.append(stamp_ns, gyro.tolist() + accel.tolist())

    def _append(self, measurement: Any) -> None:
        stamp_ns, stamps, sensor = measurement.stamp_ns, self.imu.stamps_ns, sensor_of(measurement)
        latest_ns = tuning.LATEST_SCAN_S * _NS
        is_passed = stamps and 0 <= stamps[-1] - stamp_ns < latest_ns
        if not (self._inertial or is_passed) and isinstance(measurement, Scan):
            # The motion model is the clock: an IMU that measures no turn and no acceleration.
            self.imu.append(stamp_ns, (0.0,) * 6)
            self.imu.forget_before(stamp_ns - _IMU_MEMORY_NS)
        if self._pose_ns is not None and self._pose_ns - stamp_ns > latest_ns:
            self._journal.drop(
                "scan_in_the_past",
                f"Dropped the {sensor} data at {stamp_ns / _NS:.3f} s: the poses have come to "
                f"{self._pose_ns / _NS:.3f} s. If the clock jumped back, run each stretch by "
                "itself, with --start.",
            )
            return
        own = [m for m in self._waiting if sensor_of(m) == sensor]
        surplus = [m for m in own if m.stamp_ns >= stamp_ns]  # from an abandoned future
        most = _MOST_SCANS if isinstance(measurement, Scan) else _MOST_SAMPLES
        for gone in surplus or own[: len(own) >= most]:
            self._waiting = [m for m in self._waiting if m is not gone]
            self._drop_uncovered(gone)
        insort(self._waiting, measurement, key=_stamp)

    def _note_scan(self, scan: Scan) -> None:
        lidar = self._lidars[scan.lidar]
        end_ns = lidar.stream.on_imu_clock(scan, float(scan.times[-1]))
        if lidar.newest_ns is not None:
            name = "LiDAR" if scan.lidar == "lidar" else scan.lidar
            self._note_gap(name, end_ns, lidar.newest_ns, tuning.LIDAR_GAP_S)
        lidar.newest_ns = end_ns
        # At first, the IMU's stream still holds its samples.
        now_ns = self.imu.stamps_ns[-1] if self.imu.stamps_ns else self._imu_stream.gate.latest_ns
        if now_ns is not None:
            lidar.latencies.append(max(now_ns - end_ns, 0))

    def _is_usable(self, scan: Scan) -> bool:
        if len(scan.points) < _FEWEST_POINTS:
            self._journal.drop(
                "scan_empty",
                f"Dropped a scan with {len(scan.points)} usable points. If this goes "
                f"on, check {scan.lidar}.min_range_m and {scan.lidar}.max_range_m.",
            )
        elif (span := scan.times[-1] - scan.times[0]) > _LONGEST_SCAN_S:
            self._journal.drop(
                "scan_too_long",
                f"Dropped a scan whose point times span {span:.3g} s. Set {scan.lidar}.time_unit.",
            )
        else:
            return True
        return False

    def _is_plausible(self, sample: ImuSample) -> bool:
        rate, force = math.hypot(*sample.gyro.tolist()), math.hypot(*sample.accel.tolist())
        if not (is_plausible := rate < _LARGEST_RATE and force < _LARGEST_FORCE):
            self._journal.drop(
                "imu_invalid",
                f"Dropped an IMU sample that reads {rate:.3g} rad/s and {force:.3g} m/s^2.",
            )
        return is_plausible

    def _note_silence(self, pose_ns: int) -> None:
        first_ns = self._first_pose_ns = self._first_pose_ns or pose_ns
        for name in self._lidars:
            newest_ns = self._lidars[name].newest_ns
            since_ns = first_ns if newest_ns is None else newest_ns
            if pose_ns - since_ns > tuning.LIDAR_SILENCE_S * _NS and not (
                newest_ns is None and getattr(self._config, name).optional
            ):
                self._journal.notice(
                    f"{name}_silent",
                    f"The {name} has given no usable scan since {since_ns / _NS:.3f} s. The run "
                    "goes on without it until it does; check the sensor and its driver.",
                )

    def _note_gap(self, sensor: str, stamp_ns: int, before_ns: int, longest_s: float) -> None:
        if (gap := (stamp_ns - before_ns) / _NS) > longest_s:
            self._journal.warn(
                f"{sensor}_gap",
                f"Bridged a gap of {gap:.2f} s in the {sensor} data at {before_ns / _NS:.3f} s.",
            )

    def _drop_uncovered(self, measurement: Any) -> None:
        stamps, sensor = self.imu.stamps_ns, sensor_of(measurement)
        if not isinstance(measurement, Scan):  # its updater tells if none is ever used
            return
        span = f"spans {stamps[0] / _NS:.3f} to {stamps[-1] / _NS:.3f} s" if stamps else "is silent"
        self._journal.drop(
            "scan_without_imu",
            f"Dropped the {sensor} data at {measurement.stamp_ns / _NS:.3f} s: the IMU {span}. If "
            f"the two run on different clocks, set {sensor}.time_offset_s.",
        )


def _stamp(measurement: Any) -> int:
    return measurement.stamp_ns
