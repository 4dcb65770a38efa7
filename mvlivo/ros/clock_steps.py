"""Live stamps on one unbroken line, across the steps of the robot's clock, as when NTP sets it."""

from bisect import bisect_right
from collections import deque

from mvlivo.inputs.sensor import Sensor
from mvlivo.journal import Journal

_LEAST_STEP_S, _STEP_PERIODS = 0.05, 3.0  # a step is longer than both; jitter is not
_LONGEST_HITCH_S = 0.5  # with a longer wait for the message, the stream has really stopped
_SMALL_STEP_S = 10.0
_LOOP_REACH_S = 0.5  # a bag that starts over lands this near to the run's first stamp
_REAL_TIME = 0.7, 1.4  # seconds of stamps in a second


class ClockSteps:
    """The reference sensor shows each step. The others follow as their own stamps take it."""

    def __init__(self, reference: Sensor, is_replay: bool, journal: Journal) -> None:
        self._reference, self._is_replay, self._journal = reference, is_replay, journal
        self._starts_ns, self._shifts_ns = deque([0], 100), deque([0], 100)  # on the unbroken line
        self._recent: deque[tuple[int, float]] = deque(maxlen=200)  # its stamps and arrivals
        self._heard: dict[Sensor, tuple[int, float]] = {}  # the same of the others' last
        self._first_ns = 0

    def unbroken(self, sensor: Sensor, stamp_ns: int, arrival: float) -> int:
        if sensor == self._reference:
            if len(self._recent) > 2:
                self._follow(stamp_ns, arrival)
            self._first_ns = self._first_ns or stamp_ns
            self._recent.append((stamp_ns + self._shifts_ns[-1], arrival))
            return self._recent[-1][0]
        last_ns, heard = self._heard.get(sensor, (stamp_ns + self._shifts_ns[-1], arrival))
        expected_ns = last_ns + (arrival - heard) * 1e9
        is_settled = len(self._shifts_ns) == 1 or self._recent[-1][0] - self._starts_ns[-1] > 2e9
        stamps_ns = (stamp_ns + self._shifts_ns[k] for k in (-1, -2)[: 2 - is_settled])
        self._heard[sensor] = min(stamps_ns, key=lambda each: abs(each - expected_ns)), arrival
        return self._heard[sensor][0]

    def on_clock(self, stamp_ns: int) -> int:
        """A stamp of the unbroken line, as the robot's clock showed it then."""
        return stamp_ns - self._shifts_ns[max(bisect_right(self._starts_ns, stamp_ns) - 1, 0)]

    def _follow(self, stamp_ns: int, arrival: float) -> None:
        (last_ns, heard), (oldest_ns, oldest_heard) = self._recent[-1], self._recent[0]
        period = (last_ns - oldest_ns) * 1e-9 / (len(self._recent) - 1)
        jump = (stamp_ns + self._shifts_ns[-1] - last_ns) * 1e-9 - period
        least, wait = max(_LEAST_STEP_S, _STEP_PERIODS * period), arrival - heard
        if abs(jump) < least or wait > _LONGEST_HITCH_S:
            return
        shift_ns = self._shifts_ns[-1] - round(jump * 1e9)
        if len(self._shifts_ns) > 1 and abs(shift_ns - self._shifts_ns[-2]) < least * 1e9:
            shift_ns = self._shifts_ns[-2]  # that was one wild stamp
        elif jump > 0:  # lost messages leave a gap in the arrivals too
            pace = (last_ns - oldest_ns) * 1e-9 / max(heard - oldest_heard, 1e-9)
            is_live = _REAL_TIME[0] < pace < _REAL_TIME[1] and not self._is_replay
            if not is_live or jump < max(2 * _LONGEST_HITCH_S, 5 * wait):
                return
        else:
            since_first = (stamp_ns - self._first_ns) * 1e-9
            is_loop = abs(since_first) < _LOOP_REACH_S and jump < -2 * _LOOP_REACH_S
            if is_loop or jump < -_SMALL_STEP_S and (self._is_replay or since_first > 0):
                return
        self._starts_ns.append(last_ns + 1)
        self._shifts_ns.append(shift_ns)
        self._journal.warn(
            "clock_step",
            f"The clock stepped by {jump:+.3f} s. The run goes on; topics follow the clock, and "
            "the result's files keep the time from before the step.",
        )
