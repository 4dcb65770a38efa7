"""Measurements arrive late and in any order across sensors; here they wait for their turn."""

import math
from collections import deque

from mvlivo.journal import Journal
from mvlivo.measurements import Image, ImuSample, Scan
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.stamp_gate import StampGate

_NS = 10**9
_IMU_REACH_NS = _NS // 5  # how far past its ends the IMU stream may be held
_IMAGE_REACH_NS = _NS // 8  # how far from a scan's end its image may be exposed
_IMU_MEMORY_NS = 30 * _NS  # while no scan comes
_IMU_GAP_S, _LIDAR_GAP_S = 0.3, 0.5
_MOST_SCANS, _MOST_IMAGES = 50, 100
_FEWEST_POINTS = 20
_LONGEST_SCAN_S = 2.0
_FASTEST_TURN = 15.0  # rad/s
_LARGEST_RATE, _LARGEST_FORCE = 200.0, 2000.0  # rad/s and m/s^2; no IMU measures more


class Timeline:
    def __init__(self, journal: Journal, inertial: bool) -> None:
        self.imu = ImuBuffer()
        self._journal, self._inertial = journal, inertial
        self._scans: deque[Scan] = deque()
        self._images: deque[Image] = deque()
        self._imu_gate: StampGate[ImuSample] = StampGate("imu", journal)
        self._scan_gate: StampGate[Scan] = StampGate("scan", journal)
        self._image_gate: StampGate[Image] = StampGate("image", journal)
        self._last_scan_ns: int | None = None
        self._scan_period_ns = 0

    @property
    def clock_went_back(self) -> bool:
        """Whether time has jumped to before the last scan, as when a bag starts over."""
        if self._last_scan_ns is None:
            return False
        return self.imu.stamps_ns[-1] < self._last_scan_ns - _NS // 2

    @property
    def scan_is_due(self) -> bool:
        """Whether the next scan is about to end."""
        return self.imu.stamps_ns[-1] - (self._last_scan_ns or 0) > 0.8 * self._scan_period_ns

    def add_imu(self, sample: ImuSample) -> None:
        rate, force = math.hypot(*sample.gyro.tolist()), math.hypot(*sample.accel.tolist())
        if not (rate < _LARGEST_RATE and force < _LARGEST_FORCE):
            self._journal.drop(
                "imu_invalid",
                f"Dropped an IMU sample that reads {rate:.3g} rad/s and {force:.3g} m/s^2.",
            )
            return
        if rate > _FASTEST_TURN:
            self._journal.warn(
                "gyro_unit",
                f"The gyro reads {rate:.0f} rad/s. If it is in deg/s, set imu.gyro_unit to deg/s.",
            )
        for stamp_ns, gyro, accel in self._imu_gate.admit(sample):
            if self.imu.stamps_ns:
                self._note_gap("IMU", stamp_ns, self.imu.stamps_ns[-1], _IMU_GAP_S)
            self.imu.append(stamp_ns, gyro.tolist() + accel.tolist())
            self.imu.forget_before(stamp_ns - _IMU_MEMORY_NS)

    def add_scan(self, scan: Scan) -> None:
        """`scan` is stamped at its end."""
        if len(scan.points) < _FEWEST_POINTS:
            self._journal.drop(
                "scan_empty",
                f"Dropped a scan with {len(scan.points)} usable points. If this goes on, check "
                "lidar.min_range_m and lidar.max_range_m.",
            )
        elif (span := -scan.times.min()) > _LONGEST_SCAN_S:
            self._journal.drop(
                "scan_too_long",
                f"Dropped a scan whose point times span {span:.3g} s. Set lidar.time_unit.",
            )
        else:
            for admitted in self._scan_gate.admit(scan):
                while self._scans and self._scans[-1].stamp_ns >= admitted.stamp_ns:
                    self._drop_uncovered(self._scans.pop())
                self._scans.append(admitted)
                if not self._inertial:
                    # Constant velocity, as a silent IMU whose gyro bias is minus the rate of turn.
                    self.imu.append(admitted.stamp_ns, [0.0] * 6)
            while len(self._scans) > _MOST_SCANS:
                self._drop_uncovered(self._scans.popleft())

    def add_image(self, image: Image) -> None:
        for admitted in self._image_gate.admit(image):
            while self._images and self._images[-1].stamp_ns >= admitted.stamp_ns:
                self._drop_unpaired(self._images.pop())
            self._images.append(admitted)
        while len(self._images) > _MOST_IMAGES:
            self._drop_unpaired(self._images.popleft())

    def next_scan(self, ended: bool) -> Scan | None:
        """The oldest scan, once the IMU has passed its end or the input has `ended`."""
        stamps = self.imu.stamps_ns
        while self._scans and (ended or (stamps and stamps[-1] >= self._scans[0].stamp_ns)):
            scan, last_ns = self._scans.popleft(), self._last_scan_ns
            if last_ns is not None and scan.stamp_ns <= last_ns:
                self._journal.drop(
                    "scan_in_the_past",
                    f"Dropped the scan at {scan.stamp_ns / _NS:.3f} s: the clock jumped back from "
                    f"{last_ns / _NS:.3f} s. Run each stretch by itself, with --start.",
                )
            elif (
                stamps and stamps[0] - _IMU_REACH_NS <= scan.stamp_ns <= stamps[-1] + _IMU_REACH_NS
            ):
                self._note_gap("LiDAR", scan.stamp_ns, last_ns or scan.stamp_ns, _LIDAR_GAP_S)
                self._last_scan_ns = scan.stamp_ns
                self._scan_period_ns = scan.stamp_ns - (last_ns or scan.stamp_ns)
                return scan
            else:
                self._drop_uncovered(scan)
        return None

    def image_for(self, scan_ns: int, next_scan_ns: int, time_offset: float) -> Image | None:
        """The image exposed nearest to a scan's end. Others before the midway point are skipped."""
        wanted_ns = scan_ns - round(time_offset * _NS)
        last_ns = wanted_ns + min((next_scan_ns - scan_ns) // 2, _IMAGE_REACH_NS)
        near = []
        while self._images and self._images[0].stamp_ns <= last_ns:
            image = self._images.popleft()
            if image.stamp_ns >= wanted_ns - _IMAGE_REACH_NS:
                near.append(image)
            elif (
                image.stamp_ns < wanted_ns - _NS // 2
            ):  # nearer ones just came before the first scan
                self._drop_unpaired(image)
        return min(near, key=lambda image: abs(image.stamp_ns - wanted_ns), default=None)

    def certain_image(self, scan_ns: int, time_offset: float) -> Image | None:
        """The image that `image_for` will give, if no later arrival can change that."""
        offset_ns = round(time_offset * _NS)
        gaps = [image.stamp_ns + offset_ns - scan_ns for image in self._images]
        if not gaps or gaps[-1] < 0:
            return None
        gap = min(gaps, key=abs)
        before_midway = -_IMAGE_REACH_NS <= gap <= min(0.45 * self._scan_period_ns, _IMAGE_REACH_NS)
        covered = self.imu.stamps_ns[-1] >= scan_ns + gap
        return self._images[gaps.index(gap)] if before_midway and covered else None

    def _note_gap(self, sensor: str, stamp_ns: int, before_ns: int, longest_s: float) -> None:
        if (gap := (stamp_ns - before_ns) / _NS) > longest_s:
            self._journal.warn(
                f"{sensor}_gap",
                f"Bridged a gap of {gap:.2f} s in the {sensor} data at {before_ns / _NS:.3f} s.",
            )

    def _drop_uncovered(self, scan: Scan) -> None:
        stamps = self.imu.stamps_ns
        span = f"spans {stamps[0] / _NS:.3f} to {stamps[-1] / _NS:.3f} s" if stamps else "is silent"
        self._journal.drop(
            "scan_without_imu",
            f"Dropped the scan at {scan.stamp_ns / _NS:.3f} s: the IMU {span}. If the two run on "
            "different clocks, set lidar.time_offset_s.",
        )

    def _drop_unpaired(self, image: Image) -> None:
        self._journal.drop(
            "image_without_scan",
            f"Dropped the image at {image.stamp_ns / _NS:.3f} s: no scan ends near it. If the "
            "camera runs on another clock, set camera.time_offset_s.",
        )
