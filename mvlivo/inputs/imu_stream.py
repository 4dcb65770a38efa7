"""From what an IMU's driver sends to whole samples, each with a reading of its own."""

from collections import deque

import numpy as np

from mvlivo.journal import Journal
from mvlivo.measurements import ImuSample

_LONGEST_WAIT_NS = 10**8  # for the other half of a sample
_FROZEN_NS = 3 * 10**8
_HISTORY, _USUAL_REPEATS = 100, 20  # coarse readings at rest repeat now and then


class ImuAssembler:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._rates: deque[ImuSample] = deque()  # that wait for the next force
        self._force: ImuSample | None = None
        self._flags: set[tuple[bool, bool]] = set()
        self._split_ns: int | None = None  # when a rate last came by itself
        self._reading: list[float] = []
        self._fresh_ns, self._has_changed = 0, False
        self._repeats: deque[bool] = deque(maxlen=_HISTORY)

    def add(self, sample: ImuSample, are_absent: tuple[bool, bool]) -> list[ImuSample]:
        """`are_absent` is what the covariances say of the gyro and the accelerometer."""
        return [each for each in self._paired(sample, are_absent) if self._is_fresh(each)]

    def _paired(self, sample: ImuSample, are_absent: tuple[bool, bool]) -> list[ImuSample]:
        """Where the two sensors come in separate messages, each rate gets the force of its time."""
        self._flags.add(are_absent)
        # Some drivers mark all their readings as absent, and mean that the covariance is unknown.
        no_rate, no_force = are_absent if len(self._flags) > 1 else (False, False)
        if (no_force and not no_rate) or not any(sample.accel.tolist()):
            self._rates.append(sample)
            self._split_ns = sample.stamp_ns
            if abs(sample.stamp_ns - self._rates[0].stamp_ns) > _LONGEST_WAIT_NS:
                self._rates.popleft()
                self._journal.drop("imu_invalid", "Dropped an IMU sample without an acceleration.")
            return []
        is_split = self._split_ns and abs(sample.stamp_ns - self._split_ns) < _LONGEST_WAIT_NS
        before, self._force = self._force or sample, sample
        if not (is_split or self._rates):
            return [] if no_rate and not no_force else [sample]
        span_ns = max(sample.stamp_ns - before.stamp_ns, 1)
        paired = []
        while self._rates and self._rates[0].stamp_ns <= sample.stamp_ns:
            rate = self._rates.popleft()
            share = max((rate.stamp_ns - before.stamp_ns) / span_ns, 0.0)
            paired.append(rate._replace(accel=before.accel + share * (sample.accel - before.accel)))
        has_rate = not no_rate and np.nan_to_num(sample.gyro).any()
        return paired + [sample] * bool(has_rate)

    def _is_fresh(self, sample: ImuSample) -> bool:
        """A reading that is repeated under a new stamp would delay the motion, or invent some.

        An IMU without noise, as in a simulator, may repeat itself truly. Its gyro then has a zero.
        """
        reading = sample.gyro.tolist() + sample.accel.tolist()
        is_repeat = reading == self._reading and self._has_changed and all(reading[:3])
        is_repeat &= sample.stamp_ns > self._fresh_ns
        self._repeats.append(is_repeat)
        if not is_repeat:
            self._has_changed |= bool(self._reading) and reading != self._reading
            self._reading, self._fresh_ns = reading, sample.stamp_ns
        elif sample.stamp_ns - self._fresh_ns > _FROZEN_NS:
            self._journal.drop(
                "imu_frozen",
                "The IMU has repeated one reading under fresh stamps since "
                f"{self._fresh_ns / 1e9:.3f} s. The repeats are dropped, which leaves a gap. Check "
                "the sensor and its driver.",
            )
        elif sum(self._repeats) > _USUAL_REPEATS:
            self._journal.drop(
                "imu_repeated",
                "The IMU's driver repeats readings under fresh stamps, and only the first of each "
                "is used. Have it publish at the sensor's own rate.",
            )
        return not is_repeat
