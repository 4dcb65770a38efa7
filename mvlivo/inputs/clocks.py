"""What the times of arrival show of the sensors' clocks: jumps, which are taken out, and drift.

A message arrives a steady delay after its stamp. When stamps leap and arrivals do not, the clock
has jumped. When both leap, messages were lost.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from mvlivo.inputs.sensor import Sensor
from mvlivo.journal import Journal

_NS = 10**9
FAR_NS = 2 * _NS  # sensors whose delays differ by more are on different clocks
_LEAST_JUMP_NS = _NS // 20
# A smaller leap may be a driver that has emptied its buffer, or images that came out of order.
_SURE_JUMP_NS = _NS // 2
_LONGEST_HITCH_NS = _NS // 2  # with a longer wait for a message, some were lost
_LOOP_JUMP_NS, _LONGEST_SKIP_NS = 10 * _NS, 86_400 * _NS
_REAL_TIME = 0.7, 1.4  # seconds of stamps in a second
_LEAST_DRIFT_S, _DRIFT_SIGMAS, _FEWEST_BINS, _MOST_BINS = 0.03, 12.0, 5, 32


class _Stream:
    """One sensor's stamps, with the jumps taken out."""

    def __init__(self, shift_ns: int) -> None:
        self.start(shift_ns)

    def start(self, shift_ns: int) -> None:
        self.shift_ns, self.first_ns, self.period_ns = shift_ns, 0, 0
        self.recent: deque[tuple[int, int]] = deque(maxlen=200)  # stamps and their delays
        # A message after a leap, its arrival, and the shift that it asks for.
        self.unconfirmed: tuple[Any, int, int] | None = None
        self.shed = 0  # messages that the receiver has thrown away since the last one
        self.doubted_ns = 0  # that leap, if it may or may not be a jump
        self.reference_delay_ns = 0  # the reference's delay when the last message was noted
        self._least_delays: dict[int, tuple[int, int]] = {}  # and their arrivals, in bins of time
        self._bin_ns, self._count = _NS, 0

    def go_back_to(self, stamp_ns: int) -> None:
        """If the stream has started over, its past says nothing of its clock any more."""
        if stamp_ns + self.shift_ns < self.recent[-1][0]:
            self.recent.clear()
            self._least_delays.clear()

    def note(self, stamp_ns: int, arrival_ns: int) -> bool:
        """Whether this begins a new bin."""
        self.first_ns = self.first_ns or stamp_ns
        stamp_ns += self.shift_ns
        if self.recent and stamp_ns <= self.recent[-1][0]:
            return False
        self.recent.append((stamp_ns, delay_ns := arrival_ns - stamp_ns))
        self._count += 1
        if (self._count in (3, 10) or self._count % 100 == 0) and len(self.recent) > 2:
            self.period_ns = int(np.median(np.diff([stamp for stamp, _ in self.recent])))
        bins, key = self._least_delays, arrival_ns // self._bin_ns
        is_new, bins[key] = key not in bins, min(bins.get(key, (2**63, 0)), (delay_ns, arrival_ns))
        if len(bins) > _MOST_BINS:  # ever longer bins show ever slower drift
            self._bin_ns *= 2
            by_delay = sorted(bins.values(), reverse=True)
            self._least_delays = {each[1] // self._bin_ns: each for each in by_delay}
        return is_new

    @property
    def is_real_time(self) -> bool:
        """Whether its recent messages came about as far apart as their stamps."""
        if len(self.recent) < 2:
            return True
        (oldest_ns, oldest_delay_ns), (last_ns, delay_ns) = self.recent[0], self.recent[-1]
        pace = (span := last_ns - oldest_ns) / max(span + delay_ns - oldest_delay_ns, 1)
        return _REAL_TIME[0] < pace < _REAL_TIME[1]

    def rate(self) -> tuple[float, float, float] | None:
        """Its clock's seconds in one of the receiver's, the scatter about that, and the span."""
        if len(self._least_delays) <= _FEWEST_BINS:
            return None
        rows = np.array([self._least_delays[key] for key in sorted(self._least_delays)[:-1]])
        delays, times = ((rows - rows[0]) / _NS).T
        line = np.polyfit(times, delays, 1)
        return 1 - float(line[0]), float(np.std(delays - np.polyval(line, times))), times[-1]


class Clocks:
    """Keeps each sensor's stamps on one unbroken line."""

    def __init__(
        self,
        reference: Sensor,
        journal: Journal,
        is_replay: bool = False,
        shifts_ns: Mapping[Sensor, int] | None = None,
    ) -> None:
        self._reference, self._journal, self._is_replay = reference, journal, is_replay
        self._streams = {one: _Stream(shift) for one, shift in (shifts_ns or {}).items()}
        self._known_ns = deque(
            [0, *(shifts_ns or {}).values()], 20
        )  # shifts that some sensor has had
        self._starts_ns, self._shifts_ns = deque([0], 100), deque([0], 100)  # of the robot's clock

    def add(self, sensor: Sensor, measurement: Any, arrival_ns: int) -> list[Any]:
        """After a jump, a message waits for the next one. If that does not confirm the jump, the
        stamp was wild, and stays so."""
        stream, passed = (
            self._streams.get(sensor) or self._streams.setdefault(sensor, _Stream(0)),
            [],
        )
        if stream.unconfirmed is not None:
            (last, heard_ns, shift_ns), stream.unconfirmed = stream.unconfirmed, None
            has_waited = shift_ns != stream.shift_ns
            if 0 < measurement.stamp_ns - last.stamp_ns < 3 * stream.period_ns + _LEAST_JUMP_NS:
                self._take_shift(sensor, shift_ns)
                self._tell_doubt(sensor, last.stamp_ns)
                stream.go_back_to(last.stamp_ns)
                self._note(stream, last.stamp_ns, heard_ns)
            passed += [_shifted(last, stream.shift_ns)] * has_waited
        stamp_ns = measurement.stamp_ns
        self._join_reference(stream, arrival_ns - stamp_ns)
        leap_ns = stream.period_ns and (
            stamp_ns + stream.shift_ns - stream.recent[-1][0] - stream.period_ns
        )
        leap_ns, stream.shed = leap_ns - stream.shed * stream.period_ns, 0
        if abs(leap_ns) > _LEAST_JUMP_NS:
            shift_ns = self._best_shift(sensor, stamp_ns, arrival_ns, leap_ns)
            if shift_ns != stream.shift_ns or abs(leap_ns) > 3 * stream.period_ns:
                stream.unconfirmed = measurement, arrival_ns, shift_ns
                return passed + [_shifted(measurement, shift_ns)] * (shift_ns == stream.shift_ns)
        if self._note(stream, stamp_ns, arrival_ns) and sensor != self._reference:
            self._test_drift(sensor)
        return [*passed, _shifted(measurement, stream.shift_ns)]

    def note_shed(self, sensor: Sensor, count: int) -> None:
        """The gap before this sensor's next message is the receiver's own doing."""
        if sensor in self._streams:
            self._streams[sensor].shed += count

    def shift_ns(self, sensor: Sensor) -> int:
        return self._streams[sensor].shift_ns if sensor in self._streams else 0

    def on_clock(self, stamp_ns: int) -> int:
        """A stamp of the unbroken line, as the robot's clock showed it then."""
        return stamp_ns - self._shifts_ns[max(bisect_right(self._starts_ns, stamp_ns) - 1, 0)]

    def _note(self, stream: _Stream, stamp_ns: int, arrival_ns: int) -> bool:
        if (reference := self._streams.get(self._reference)) and reference.recent:
            stream.reference_delay_ns = reference.recent[-1][1]
        return stream.note(stamp_ns, arrival_ns)

    def _best_shift(self, sensor: Sensor, stamp_ns: int, arrival_ns: int, leap_ns: int) -> int:
        stream = self._streams[sensor]
        stream.doubted_ns = 0
        last_ns, delay_ns = stream.recent[-1]
        if (wait_ns := arrival_ns - last_ns - delay_ns - stream.period_ns) > _LONGEST_HITCH_NS:
            if leap_ns > 0:  # a wait that outlasts the lost messages only shows that this is late
                leap_ns = max(leap_ns - wait_ns, 0)
            elif leap_ns < -FAR_NS:
                leap_ns -= wait_ns
        if leap_ns > 0:  # only a jump lets a message come sooner after its stamp than all before
            sooner_ns = min(delay for _, delay in stream.recent) - (
                arrival_ns - stamp_ns - stream.shift_ns
            )
            if (reference := self._streams.get(self._reference)) and reference.recent:
                # In a burst, all the messages come ever sooner, and some may be shed.
                delays_ns = [delay for _, delay in reference.recent]
                sooner_ns -= max(stream.reference_delay_ns or delays_ns[0], *delays_ns)
                sooner_ns += delays_ns[-1]
            # A replay may skip ahead, but not by days, nor by just what the clock had lost.
            is_undone = abs(stream.shift_ns - leap_ns) < leap_ns / 4
            may_skip = self._is_replay and leap_ns < _LONGEST_SKIP_NS and not is_undone
            is_live = stream.is_real_time and (not reference or reference.is_real_time)
            if may_skip or not is_live or sooner_ns < leap_ns / 2:
                return stream.shift_ns
        else:
            since_first_ns = stamp_ns - stream.first_ns
            starts_over = abs(since_first_ns) < _LONGEST_HITCH_NS and leap_ns < -_NS * 1.1
            if starts_over or leap_ns < -_LOOP_JUMP_NS and (self._is_replay or since_first_ns > 0):
                return stream.shift_ns
        # Sensors that share a clock must get the very same shift.
        shift_ns = stream.shift_ns - leap_ns
        known_ns = min(self._known_ns, key=lambda each: abs(each - shift_ns))
        if abs(known_ns - shift_ns) < min(abs(leap_ns) / 4, max(stream.period_ns, _LEAST_JUMP_NS)):
            return known_ns
        if abs(leap_ns) <= max(3 * stream.period_ns, _LEAST_JUMP_NS):
            return stream.shift_ns
        if leap_ns < 0:
            is_jump = sensor.essential or leap_ns < -_SURE_JUMP_NS
        else:  # no buffer lets a message arrive before it is stamped
            is_early = 0 <= delay_ns < leap_ns / 2
            is_jump = is_early or leap_ns > (_SURE_JUMP_NS if sensor.essential else FAR_NS)
        stream.doubted_ns = leap_ns * (sensor.essential and not is_jump)
        return shift_ns if is_jump else stream.shift_ns

    def _tell_doubt(self, sensor: Sensor, stamp_ns: int) -> None:
        if leap_ns := self._streams[sensor].doubted_ns:
            self._journal.warn(
                "clock_leap",
                f"The {sensor.title}'s stamps leapt by {leap_ns / _NS:+.3f} s at "
                f"{stamp_ns / _NS:.3f} s, while its messages came evenly. Either its clock jumped, "
                "or its driver emptied a buffer. The stamps are believed.",
            )

    def _join_reference(self, stream: _Stream, raw_delay_ns: int) -> None:
        """The reference may have jumped to the clock that this sensor was on all along."""
        reference = self._streams.get(self._reference)
        if reference is None or reference.shift_ns == stream.shift_ns or not reference.recent:
            return
        gap_ns = raw_delay_ns - reference.recent[-1][1]
        if abs(gap_ns - reference.shift_ns) < FAR_NS < abs(gap_ns - stream.shift_ns) and (
            not stream.recent or abs(stream.recent[-1][1] - reference.recent[-1][1]) > FAR_NS
        ):
            stream.start(reference.shift_ns)

    def _take_shift(self, sensor: Sensor, shift_ns: int) -> None:
        stream, reference = self._streams[sensor], self._streams.get(self._reference)
        if (jump_ns := stream.shift_ns - shift_ns) == 0:
            return
        stream.shift_ns = shift_ns
        if shift_ns not in self._known_ns:
            self._known_ns.append(shift_ns)
        self._journal.warn(
            "clock_step",
            f"The {sensor.title}'s stamps jumped by {jump_ns / _NS:+.3f} s at "
            f"{stream.recent[-1][0] / _NS:.3f} s, while its messages came evenly. Such jumps are "
            "taken out, so the result keeps one clock.",
        )
        # One sensor's slip is not the robot's.
        shifts = {each.shift_ns for one, each in self._streams.items() if one.essential}
        if reference and reference.recent and reference.shift_ns != self._shifts_ns[-1]:
            is_far = abs(reference.shift_ns - self._shifts_ns[-1]) > FAR_NS
            if is_far or len(shifts) == 1:
                self._starts_ns.append(stream.recent[-1][0] + 1)
                self._shifts_ns.append(reference.shift_ns)

    def _test_drift(self, sensor: Sensor) -> None:
        """Against the reference, since a replay or a simulator may run at any rate."""
        reference = self._streams.get(self._reference)
        if not (
            reference and (theirs := reference.rate()) and (own := self._streams[sensor].rate())
        ):
            return
        gathered = abs(own[0] - theirs[0]) * min(own[2], theirs[2])
        if gathered > max(_LEAST_DRIFT_S, _DRIFT_SIGMAS * (own[1] + theirs[1])) and theirs[0] > 0:
            names, ratio = (sensor.title, self._reference.title), own[0] / theirs[0]
            if abs(theirs[0] - 1) > abs(own[0] - 1) and own[0] > 0:
                names, ratio = names[::-1], 1 / ratio
            self._journal.fault(
                f"{sensor.name}_drift",
                sensor.name,
                f"By the times of arrival, the {names[0]}'s clock drifts against the {names[1]}'s: "
                f"it {'gains' if ratio > 1 else 'loses'} {1e3 * abs(ratio - 1):.3g} ms a second"
                + ", unless its messages fall ever further behind" * (ratio < 1)
                + ". No time offset can fix that. Synchronise the clocks, and let PTP settle.",
            )


def _shifted(measurement: Any, shift_ns: int) -> Any:
    return (
        measurement._replace(stamp_ns=measurement.stamp_ns + shift_ns) if shift_ns else measurement
    )
