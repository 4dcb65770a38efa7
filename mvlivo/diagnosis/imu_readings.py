"""Faults that the IMU's readings show by themselves."""

import numpy as np

from mvlivo.diagnosis import tuning
from mvlivo.journal import Journal


class ReadingTests:
    def __init__(self, journal: Journal) -> None:
        self._journal, self._mixed_stretches = journal, 0

    def add(self, readings: np.ndarray) -> None:
        """A stretch of rows with the gyro's three values, then the accelerometer's."""
        if (rate := np.linalg.norm(readings[:, :3], axis=1).max()) > tuning.FASTEST_TURN:
            self._journal.fault(
                "gyro_unit",
                "imu",
                f"The gyro reads {rate:.0f} rad/s. If it is in deg/s, set imu.gyro_unit to deg/s.",
            )
        self._test_range("gyro", "rad/s", readings[:, :3], tuning.LEAST_GYRO_RANGE)
        self._test_range("accelerometer", "m/s^2", readings[:, 3:], tuning.LEAST_ACCEL_RANGE)
        to_next, to_second = (abs(readings[k:] - readings[:-k]).sum(0) for k in (1, 2))
        is_mixed = (to_next > tuning.MIXED_RATIO * to_second).any()
        self._mixed_stretches = self._mixed_stretches + 1 if is_mixed else 0
        if self._mixed_stretches == tuning.MIXED_STRETCHES:
            self._journal.fault(
                "two_imus",
                "imu",
                "The IMU's readings jump to and fro, as if two sensors shared its topic, so the "
                "poses cannot be trusted. Give each IMU a topic of its own.",
            )

    def _test_range(self, sensor: str, unit: str, readings: np.ndarray, least: float) -> None:
        """No message tells the range. Motion never repeats its peak, but a clipped axis does."""
        peaks = np.abs(readings).max(0)
        repeats = (np.abs(readings) > (1 - tuning.CLIP_TOLERANCE) * peaks).sum(0)
        for axis in np.flatnonzero((peaks > least) & (repeats >= tuning.CLIP_REPEATS)):
            self._journal.notice(
                f"{sensor}_clipped",
                f"The {sensor} clips at {peaks[axis]:.1f} {unit} on its {'xyz'[axis]} axis. The "
                "scans bridge that; a wider range in its driver would be better.",
            )
