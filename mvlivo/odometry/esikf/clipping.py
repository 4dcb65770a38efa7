"""Recognising the readings at which an IMU has run out of range."""

from collections.abc import Sequence

from mvlivo.journal import Journal
from mvlivo.odometry.esikf import tuning

MEASURED = (0.0,) * 6


class ClipDetector:
    """No message tells the range. Motion never repeats its own peak, but a clipped axis does."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._peaks: dict[tuple[int, bool], tuple[float, int]] = {}  # and repeats, by axis and sign

    def clipped(self, reading: Sequence[float]) -> Sequence[float]:
        """1 for each of the six axes that is clipped, and 0 for the others."""
        sizes = list(map(abs, reading))
        if max(sizes[:3]) < tuning.LEAST_GYRO_RANGE and max(sizes[3:]) < tuning.LEAST_ACCEL_RANGE:
            return MEASURED
        return [float(self._is_clipped(axis, value)) for axis, value in enumerate(reading)]

    def _is_clipped(self, axis: int, value: float) -> bool:
        size, side = abs(value), (axis, value > 0)
        peak, repeats = self._peaks.get(side, (0.0, 0))
        least = tuning.LEAST_GYRO_RANGE if axis < 3 else tuning.LEAST_ACCEL_RANGE
        if size < max(least, peak * (1 - tuning.CLIP_TOLERANCE)):
            return False
        is_higher = size > peak * (1 + tuning.CLIP_TOLERANCE)
        self._peaks[side] = peak, repeats = (size, 0) if is_higher else (peak, repeats + 1)
        if repeats == tuning.REPEATS_TO_WARN:
            sensor, unit = ("gyro", "rad/s") if axis < 3 else ("accelerometer", "m/s^2")
            self._journal.notice(
                f"{sensor}_clipped",
                f"The {sensor} clips at {size:.1f} {unit} on its {'xyz'[axis % 3]} axis. The scans "
                "bridge that; a wider range in its driver would be better.",
            )
        return repeats > 0
