"""The times of a sensor that measures at a steady rate, such as a LiDAR or a camera."""

import math
import operator
from collections import deque
from itertools import islice
from statistics import median
from typing import NamedTuple

import numpy as np

from mvlivo.odometry.timing import tuning

_FEWEST_STAMPS = 6
# On a coarse grid most stamps may agree exactly, so the spread is read from a high quantile.
_QUANTILE, _ITS_SIGMAS = 0.8, 1.28


class Timing(NamedTuple):
    shift: float = 0.0  # s: the best time less the stamp
    sigma: float = 0.0  # s: of that time


class PeriodicClock:
    """Fits a line to uneven stamps, and leaves even ones alone. It drops nothing: a stamp that is
    in doubt gets a wide sigma."""

    def __init__(self) -> None:
        self.jitter = 0.0  # s: the standard deviation of the raw stamps
        self.period = 0.0
        self._times: deque[float] = deque(maxlen=tuning.FIT_STAMPS[-1])
        self._origin_ns: int | None = None
        self._last = 0.0  # the time that was given to the last stamp
        self._was_wild = False

    def start(self, stamps_ns: list[int]) -> list[Timing]:
        """For the first stamps, which can lean on the later ones."""
        self._origin_ns = stamps_ns[0]
        self._times.extend(times := [(each - stamps_ns[0]) * 1e-9 for each in stamps_ns])
        shifts, sigmas = self._fit()
        self._last = times[-1] + shifts[-1]
        return [Timing()] * (len(times) - len(shifts)) + list(map(Timing, shifts, sigmas))

    def next(self, stamp_ns: int) -> Timing:
        if self._origin_ns is None:
            return self.start([stamp_ns])[0]
        time, period = (stamp_ns - self._origin_ns) * 1e-9, self.period
        if period:
            miss = time - self._last - period * max(round((time - self._last) / period), 1)
            if abs(miss) < max(tuning.WILD_SIGMAS * self.jitter, tuning.WILD_SHARE * period):
                self._was_wild = False
            elif self._was_wild or abs(miss) > period:  # the clock has really moved
                self._was_wild = False
                self._times.clear()
            else:
                self._last, self._was_wild = time - miss, True
                return Timing(-miss, abs(miss))
        self._times.append(time)
        shifts, sigmas = self._fit()
        self._last = time + shifts[-1]
        return Timing(shifts[-1], sigmas[-1])

    def _fit(self) -> tuple[np.ndarray, np.ndarray]:
        """The shifts and the sigmas of the last stamps."""
        self.period = self.jitter = 0.0
        if len(self._times) < _FEWEST_STAMPS:
            return np.zeros(1), np.zeros(1)
        steps = list(map(operator.sub, islice(self._times, 1, None), self._times))
        self.period = period = max(median(steps), 1e-6)
        periods, misses = [1] * len(steps), steps
        if max(steps) > 1.4 * period:  # some are missing
            periods = [max(round(step / period), 1) for step in steps]
            misses = [step - count * period for step, count in zip(steps, periods, strict=True)]
        # The changes from miss to miss are blind to a rate that wanders.
        self.jitter = math.dist(misses[1:], misses[:-1]) / (6 * (len(misses) - 1)) ** 0.5
        if self.jitter < tuning.LEAST_JITTER_S:
            return np.zeros(1), np.zeros(1)
        # A longer fit is less noisy, but lags behind a rate that wanders. So the longest is taken
        # that agrees with all shorter ones (Lepski's method).
        times, bends = np.array(self._times), np.diff(misses)
        counts, best = np.append(0, np.cumsum(periods)), (np.zeros(1), np.full(1, self.jitter))
        jitter = min(self.jitter, _spread(bends) / 6**0.5)  # without the wild stamps
        # The rounding to a coarse clock's tick does not average out over a few stamps.
        tick = 1e-6 * np.gcd.reduce(np.rint(np.diff(times) * 1e6).astype(int))
        low, high = -np.inf, np.inf
        for size in tuning.FIT_STAMPS:
            shifts, sigmas, scatter = _line_fit(counts[-size:], times[-size:])
            if not (low <= shifts[-1] <= high and scatter < 2 * self.jitter):
                break
            best = shifts, sigmas
            margin = tuning.AGREEING_SIGMAS * 2 * jitter / size**0.5 + tick
            low, high = max(low, shifts[-1] - margin), min(high, shifts[-1] + margin)
        return best


def _spread(misses: np.ndarray) -> float:
    """A standard deviation that outliers do not change."""
    return sorted(np.abs(misses).tolist())[int(_QUANTILE * (len(misses) - 1))] / _ITS_SIGMAS


def _line_fit(counts: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The line less each time, the line's sigma there, and the times' scatter. Medians find the
    outliers first."""
    half = len(times) // 2
    period = median(((times[half:] - times[:-half]) / (counts[half:] - counts[:-half])).tolist())
    misses = times - period * counts
    misses = np.abs(misses - median(misses.tolist()))
    is_tame = misses <= tuning.WILD_SIGMAS * _spread(misses) + 1e-6
    x, y = counts - counts[is_tame].mean(), times - times[is_tame].mean()
    leverage = x * is_tame / (x[is_tame] @ x[is_tame])
    shifts = x * (leverage @ y) - y
    scatter = float(shifts[is_tame].std())
    sigmas = scatter * np.sqrt(1 / is_tame.sum() + x * x / (x[is_tame] @ x[is_tame]))
    # A lone outlier among even stamps may yet be the start of a lasting step.
    return shifts, sigmas if scatter > tuning.LEAST_JITTER_S else np.abs(shifts), scatter
