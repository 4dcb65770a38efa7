"""One sensor's messages, from their stamps to their times on the IMU's clock."""

from collections import deque
from typing import Any

import numpy as np

from mvlivo.config.sections import LidarConfig
from mvlivo.journal import Journal
from mvlivo.measurements import Scan
from mvlivo.odometry.timing import tuning
from mvlivo.odometry.timing.gate import StampGate
from mvlivo.odometry.timing.imu_clock import ImuClock
from mvlivo.odometry.timing.periodic_clock import PeriodicClock, Timing
from mvlivo.odometry.timing.shared_topics import BurstSplitter, ScanJoiner

_NS = 10**9


class Stream:
    """Keeps the stamps, which may be true however uneven, and gives their jitter as their sigma."""

    def __init__(self, sensor: str, cause: str, journal: Journal) -> None:
        self.gate = StampGate(sensor, cause, journal)
        self._sensor, self._journal, self._periodic = sensor, journal, PeriodicClock()
        self._sorter: ScanJoiner | BurstSplitter | None = None
        self._held: list[Any] | None = []  # the first messages, until there are enough to fit to
        self._hold_s = 0.0

    def admit(self, message: Any) -> list[Any]:
        """What may go on to `timed` now, with rising stamps."""
        passed = []
        for each in self._sorter.add(message) if self._sorter else [message]:
            passed += self.gate.admit(each)
        return passed

    def flush(self) -> list[Any]:
        """The same, when no more is coming."""
        messages = self._sorter.flush() if self._sorter else []
        return [passed for each in messages for passed in self.gate.admit(each)] + self.gate.flush()

    def stop_holding(self) -> None:
        self._hold_s = 0.0

    def timed(self, messages: list[Any]) -> list[Any]:
        if (held := self._held) is None:
            return list(map(self._next, messages))
        held += messages
        if not held or abs(held[-1].stamp_ns - held[0].stamp_ns) < self._hold_s * _NS:
            return []
        self._held = None
        return self._start(held)

    def _start(self, messages: list[Any]) -> list[Any]:
        return list(map(self._next, messages))

    def _next(self, message: Any) -> Any:
        self._periodic.next(message.stamp_ns)
        return message._replace(time_sigma=self._periodic.jitter)

    def _note_jitter(self, name: str, seconds: float) -> None:
        self._journal.notice(
            f"{name}_jitter",
            f"The {name}'s stamps are uneven by {1e3 * seconds:.1f} ms, so even ones are fitted to "
            "them. Stamps from the sensor's own clock would be better.",
        )


class ImuStream(Stream):
    def __init__(self, journal: Journal) -> None:
        super().__init__("imu", "imu", journal)
        self.clock, self._sorter, self._hold_s = ImuClock(), BurstSplitter(), tuning.FIRST_FIT_S

    def _start(self, messages: list[Any]) -> list[Any]:
        return self.clock.start(messages)

    def _next(self, message: Any) -> Any:
        if self.clock.jitter:
            self._note_jitter("IMU", self.clock.jitter)
        return self.clock.next(message)


class ScanStream(Stream):
    """A timed scan is stamped at its end, and its points' times count from there."""

    def __init__(self, name: str, config: LidarConfig, journal: Journal) -> None:
        super().__init__(name, "scan", journal)
        self._config, self._sorter = config, ScanJoiner(journal)
        # Points that carry absolute times owe nothing to their message's stamp.
        self._has_true_times = config.time_origin == "epoch"
        self._hold_s = 0.0 if self._has_true_times else tuning.FIRST_FIT_S
        self._raw_end_ns = self._end_ns = -(2**62)  # of the last scan, before and after its timing
        self._ends: deque[tuple[float, float]] = deque(maxlen=10)  # scans' spans and last times
        self._seams: deque[float] = deque(maxlen=tuning.FIT_STAMPS[-2])  # from an end to a start

    def on_imu_clock(self, scan: Scan, seconds: float) -> int:
        return scan.stamp_ns + round(seconds * _NS) + round(self._config.time_offset_s * _NS)

    def _start(self, messages: list[Any]) -> list[Any]:
        timings = self._periodic.start([scan.stamp_ns for scan in messages])
        proofs = list(map(self._runs_on, messages))
        proofs[0] = any(proofs[1:2])
        return list(map(self._placed, messages, timings, proofs))

    def _next(self, message: Any) -> Any:
        return self._placed(message, self._periodic.next(message.stamp_ns), self._runs_on(message))

    def _runs_on(self, scan: Scan) -> bool:
        """Point times that go on where the last scan's ended prove a stamp, unless that happens
        only by chance, as with stamps on a coarse grid."""
        seam = abs((scan.stamp_ns - self._raw_end_ns) / _NS + float(scan.times[0]))
        self._raw_end_ns = scan.stamp_ns + round(float(scan.times[-1]) * _NS)
        if seam < (scan.times[-1] - scan.times[0]) / 2:
            self._seams.append(seam)
        return (
            seam < tuning.LEAST_JITTER_S and max(self._seams, default=0) < 3 * tuning.LEAST_JITTER_S
        )

    def _placed(self, scan: Scan, timing: Timing, runs_on: bool) -> Scan:
        return self._at_its_end(scan, Timing() if runs_on else self._believed(scan, timing))

    def _believed(self, scan: Scan, timing: Timing) -> Timing:
        """A LiDAR that flashes may do so whenever it likes, and two may take turns."""
        period, span = self._periodic.period, max(self._ends or [(np.ptp(scan.times), 0)])[0]
        if self._has_true_times or not timing.sigma or not period / 2 <= span <= 1.7 * period:
            return Timing()
        if timing.sigma > tuning.WILD_SHARE * period:
            self._journal.warn(
                f"{self._sensor}_wild_stamp",
                f"The {self._sensor}'s stamp at {scan.stamp_ns / _NS:.3f} s is "
                f"{-1e3 * timing.shift:+.0f} ms off the period of the others. Its scan is used "
                "with an uncertain time.",
            )
        elif self._periodic.jitter > 1.5 * tuning.LEAST_JITTER_S:
            self._note_jitter(self._sensor, self._periodic.jitter)
        return timing

    def _at_its_end(self, scan: Scan, timing: Timing) -> Scan:
        """Stamped at its last return, or where that would be had it not been looking at the sky."""
        scan = scan._replace(stamp_ns=scan.stamp_ns + round(timing.shift * _NS))
        first, end = float(scan.times[0]), float(scan.times[-1])
        # Some drivers repeat a part of each revolution in the next, and that part would show rest.
        repeated = (self._end_ns - scan.stamp_ns) / _NS - first
        self._end_ns = scan.stamp_ns + round(end * _NS)
        if tuning.OVERLAPS[0] * (end - first) < repeated < tuning.OVERLAPS[1] * (end - first):
            scan = scan.taken(np.flatnonzero(scan.times > (first := first + repeated)))
        self._ends.append((end - first, end))
        full_span, full_end = max(self._ends)
        if end - first < 0.9 * full_span and end < full_end < first + 1.1 * full_span:
            self._ends.append((full_span, end := full_end))
        stamp_ns = self.on_imu_clock(scan, end)
        return scan._replace(stamp_ns=stamp_ns, times=scan.times - end, time_sigma=timing.sigma)
