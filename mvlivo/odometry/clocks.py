"""Stamps as they should have been: rising, and free of jitter, bursts and single jumps.

Sensors sample evenly, so their true times lie on a line. Stamps that already do are left alone.
"""

from collections import deque
from itertools import islice
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from mvlivo.journal import Journal
from mvlivo.odometry import tuning

_NS = 10**9
_SAMPLES_A_FIT = 50
_MAD_TO_SIGMA = 1.4826


class StampGate:
    """Keeps one sensor's stamps rising, so that one wild stamp costs one message."""

    def __init__(self, sensor: str, cause: str, journal: Journal) -> None:
        self._sensor, self._cause, self._journal = sensor, cause, journal
        self.period_ns = 0  # the usual step; 0 until there is one
        self._steps: deque[int] = deque(maxlen=15)
        self.latest_ns: int | None = None
        self._held: Any = None
        self._far_behind = 0

    def admit(self, message: Any) -> list[Any]:
        """What may pass now. After a step ahead, a message waits for the next to confirm it."""
        passed, held, self._held = [], self._held, None
        if held is not None:
            if 0 < message.stamp_ns - held.stamp_ns < 3 * tuning.JUMP_S * _NS:
                passed.append(self._pass(held))
            else:
                self._drop(held.stamp_ns)
        step_ns = _NS if self.latest_ns is None else message.stamp_ns - self.latest_ns
        self._far_behind = self._far_behind + 1 if step_ns < -tuning.JUMP_S * _NS else 0
        if self._far_behind == tuning.MESSAGES_TO_BELIEVE_A_JUMP:
            self._far_behind = 0
            passed.append(self._pass(message))
        elif step_ns <= 0:
            self._drop(message.stamp_ns)
        elif step_ns > tuning.SUSPECT_STEP_PERIODS * self.period_ns:
            self._held = message
        else:
            passed.append(self._pass(message))
        return passed

    def flush(self) -> list[Any]:
        """The held message, when no other will come, unless it lies far ahead."""
        held, self._held = self._held, None
        near = held and held.stamp_ns - (self.latest_ns or held.stamp_ns) < tuning.JUMP_S * _NS
        return [self._pass(held)] if near else []

    def _pass(self, message: Any) -> Any:
        if self.latest_ns is not None and message.stamp_ns > self.latest_ns:
            self._steps.append(message.stamp_ns - self.latest_ns)
            self.period_ns = sorted(self._steps)[(len(self._steps) - 1) // 2]
        self.latest_ns = message.stamp_ns
        return message

    def _drop(self, stamp_ns: int) -> None:
        self._journal.drop(
            f"{self._cause}_out_of_order",
            f"Dropped {self._sensor} data that is repeated or out of order: its stamp is "
            f"{stamp_ns / 1e9:.3f} s, and the stream is at {(self.latest_ns or 0) / 1e9:.3f} s.",
        )


class Clock:
    """Takes rising stamps as they are."""

    hold_s = tuning.FIRST_FIT_S  # how much of its stream a clock that fits one may wait for

    def restamp(self, messages: list[Any], ended: bool = False) -> list[Any]:
        return messages


class _FittedClock(Clock):
    """Holds the first messages back, until there are enough to fit to."""

    def __init__(self, sensor: str, journal: Journal) -> None:
        self._sensor, self._journal = sensor, journal
        self._first: list[Any] | None = []

    def restamp(self, messages: list[Any], ended: bool = False) -> list[Any]:
        if (first := self._first) is None:
            return [each for message in messages for each in self._next(message)]
        first += messages
        if first and (ended or abs(first[-1].stamp_ns - first[0].stamp_ns) >= self.hold_s * _NS):
            self._first = None
            return self._start(first)
        return []

    def _start(self, messages: list[Any]) -> list[Any]:
        raise NotImplementedError

    def _next(self, message: Any) -> list[Any]:
        raise NotImplementedError

    def _note_jitter(self, seconds: float) -> None:
        self._journal.notice(
            f"{self._sensor}_jitter",
            f"The {self._sensor}'s stamps are uneven by {1e3 * seconds:.1f} ms, so even ones are "
            "fitted to them. Stamps from the sensor's own clock would be better.",
        )


class ImuClock(_FittedClock):
    """A sample that is stamped on arrival is late, never early: the truth is the lower envelope."""

    def __init__(self, journal: Journal) -> None:
        super().__init__("IMU", journal)
        self._raw: deque[int] = deque(maxlen=tuning.IMU_FIT_SAMPLES)  # since the last gap
        self._last_ns = self._since_fit = 0
        self._period_ns = 0.0  # 0 while the stamps are even
        self._step_ns = self._greatest_delay_ns = 0

    def _start(self, messages: list[Any]) -> list[Any]:
        self._raw.extend(message.stamp_ns for message in messages)
        self._last_ns = self._fit()
        if not self._period_ns:
            return messages
        return [
            message._replace(stamp_ns=self._last_ns + round(k * self._period_ns))
            for k, message in enumerate(messages, 1 - len(messages))
        ]

    def _next(self, message: Any) -> list[Any]:
        stamp_ns = raw_ns = message.stamp_ns
        if self._period_ns:
            stamp_ns = min(self._last_ns + self._step_ns, raw_ns)
            if raw_ns - stamp_ns > 2 * (self._greatest_delay_ns + self._period_ns):  # a gap
                stamp_ns = raw_ns - self._greatest_delay_ns // 2
                self._raw.clear()
        if self._raw and not 0 < raw_ns - self._raw[-1] < tuning.IMU_GAP_S * _NS:
            self._raw.clear()
        self._raw.append(raw_ns)
        self._last_ns, self._since_fit = stamp_ns, self._since_fit + 1
        if self._since_fit >= _SAMPLES_A_FIT and len(self._raw) >= 2 * _SAMPLES_A_FIT:
            # The error is spread over the coming samples, since a step would be read as motion.
            error_ns, self._since_fit = self._fit() - stamp_ns, 0
            self._step_ns += round(np.clip(error_ns / _SAMPLES_A_FIT, -0.1 * self._period_ns, None))
        return [message if stamp_ns == raw_ns else message._replace(stamp_ns=stamp_ns)]

    def _fit(self) -> int:
        """The true time of the newest sample."""
        newest_ns, self._period_ns = self._raw[-1], 0.0
        newest_first = np.fromiter(islice(reversed(self._raw), 2 * _SAMPLES_A_FIT), np.int64)
        steps = newest_first[:-1] - newest_first[1:]
        if len(steps) < _SAMPLES_A_FIT // 2:
            return newest_ns
        # Lost samples make steps longer. Only late stamps make the following ones shorter.
        ranked = np.sort(steps)
        shortest, usual, longest = (ranked[k * len(steps) // 20] for k in (1, 10, 19))
        if shortest > max(0.75 * usual, 0.5 * np.minimum(steps, longest).mean()):
            return newest_ns
        times, counts = np.array(self._raw) - newest_ns, np.arange(1 - len(self._raw), 1)
        self._period_ns = float(np.polyfit(counts, times, 1)[0])
        recent = max(round(tuning.IMU_PHASE_S * _NS / self._period_ns), 2)
        delays = (times - counts * self._period_ns)[-recent:]
        self._step_ns, self._greatest_delay_ns = round(self._period_ns), round(np.ptp(delays))
        self._note_jitter(self._greatest_delay_ns / _NS)
        return newest_ns + round(delays.min())


class _Line(NamedTuple):
    """Seconds after a LiDAR's first stamp, by the count of its scans."""

    period: float
    intercept: float
    jitter: float  # 0 if the stamps are even

    def at(self, count: int) -> float:
        return self.intercept + self.period * count

    @property
    def tolerance(self) -> float:
        return max(tuning.WILD_SIGMAS * self.jitter, tuning.WILD_SHARE * self.period)


class ScanClock(_FittedClock):
    """For a LiDAR that scans without a break. One that flashes may do so whenever it likes."""

    def __init__(self, lidar: str, journal: Journal) -> None:
        super().__init__(lidar, journal)
        self._origin_ns = 0
        self._history: deque[tuple[int, float, float]] = deque(maxlen=tuning.SCAN_FIT_STAMPS)
        self._last_miss: float | None = None  # by how much the last stamp was wild

    def _start(self, messages: list[Any]) -> list[Any]:
        self._origin_ns = messages[0].stamp_ns
        times = np.array([self._seconds(scan) for scan in messages])
        period = max(median(np.diff(times)), 1e-6) if len(times) > 1 else 1.0
        counts = np.arange(len(times))
        if np.ptp(times - counts * period) > 0.9 * period:  # some are missing
            counts = np.cumsum(np.maximum(np.round(np.diff(times, prepend=0) / period), 1)) - 1
        self._history.extend(zip(counts.tolist(), times, map(_span, messages), strict=True))
        line = self._line()
        return [
            each
            for k, scan in enumerate(messages)
            for each in self._fitted(scan, int(counts[k]), line)
        ]

    def _next(self, scan: Any) -> list[Any]:
        time, line, count = self._seconds(scan), self._line(), self._history[-1][0] + 1
        if line is not None:
            miss, last_miss, self._last_miss = time - line.at(count), self._last_miss, None
            skipped = max(round(miss / line.period), 0)
            if abs(miss - skipped * line.period) < line.tolerance:
                count += skipped
            elif abs(miss) < line.period and (
                last_miss is None or abs(miss - last_miss) > line.tolerance
            ):
                self._last_miss = miss
            else:  # the clock has really moved
                self._history.clear()
        self._history.append((count, time, _span(scan)))
        return self._fitted(scan, count, line if len(self._history) > 1 else None)

    def _fitted(self, scan: Any, count: int, line: _Line | None) -> list[Any]:
        if line is None:
            return [scan]
        miss = self._seconds(scan) - line.at(count)
        if line.jitter:
            self._note_jitter(line.jitter)
            return [scan._replace(stamp_ns=scan.stamp_ns - round(miss * _NS))]
        if abs(miss) < line.tolerance:
            return [scan]
        # The hitch that spoils a stamp often loses a scan too, so the right beat is unknown.
        self._journal.drop(
            "scan_off_beat",
            f"Dropped the {self._sensor}'s scan at {scan.stamp_ns / 1e9:.3f} s: its stamp is "
            f"{1e3 * miss:+.0f} ms off the even beat of the others.",
        )
        return []

    def _line(self) -> _Line | None:
        if len(self._history) < 6:
            return None
        counts, times, spans = np.array(self._history).T
        periods = (times[1:] - times[:-1]) / (counts[1:] - counts[:-1])
        period, span = median(periods.tolist()), median(spans.tolist())
        jitter = _MAD_TO_SIGMA * median(np.abs(periods - period).tolist()) / 2**0.5
        if not period / 2 <= span <= 1.7 * period:  # it flashes, or two LiDARs take turns
            return None
        if jitter < tuning.LEAST_SCAN_JITTER_S:
            return _Line(period, median((times - period * counts)[-5:].tolist()), 0.0)
        if _MAD_TO_SIGMA * median(np.abs(spans - span).tolist()) > jitter / 2:
            return None  # the scans differ in length, so their stamps may well be true
        half = len(times) // 2
        period = median(
            ((times[half:] - times[:-half]) / (counts[half:] - counts[:-half])).tolist()
        )
        offsets = times - period * counts
        tame = np.abs(offsets - np.sort(offsets)[half]) <= tuning.WILD_SIGMAS * jitter
        if tame.sum() <= half:
            return None
        return _Line(*np.polyfit(counts[tame], times[tame], 1).tolist(), jitter)  # type: ignore[call-arg]

    def _seconds(self, scan: Any) -> float:
        return (scan.stamp_ns - self._origin_ns) / _NS


def _span(scan: Any) -> float:
    return float(scan.times[-1] - scan.times[0])
