"""The sampling instants of an IMU whose samples are stamped on arrival.

Such a stamp is late and never early, so the true times are the lower envelope of the stamps. Each
lost sample lifts that envelope by one period.
"""

from bisect import bisect_left
from collections import deque
from itertools import islice, pairwise

import numpy as np

from mvlivo.measurements import ImuSample
from mvlivo.odometry.timing import tuning

_SAMPLES_A_FIT = 50
_EVEN_SHARES = 0.8, 0.95  # of the usual step, which short ones must reach; the second once fitted
# If a smaller share of the steps is below half a period, each tells how many samples it spans.
_COUNTABLE_SHARE = 0.05
_CREEP = 0.002  # of a period, for each sample; it keeps the times pressed against the envelope


class ImuClock:
    """Even stamps are left alone."""

    def __init__(self) -> None:
        self.jitter = 0.0  # s: the span of the raw stamps' delays
        self.sigma = 0.0  # s: of the times that it gives
        self._raw: deque[int] = deque(maxlen=tuning.IMU_FIT_SAMPLES)
        self._period_ns = self._window = self._since_fit = 0  # the period is 0 for even stamps
        self._delays: deque[int] = deque()  # of the last raw stamps
        self._last_ns = 0

    def start(self, samples: list[ImuSample]) -> list[ImuSample]:
        self._raw.extend(sample.stamp_ns for sample in samples)
        self._fit()
        self._last_ns = self._raw[-1]
        if not self._period_ns:
            return samples
        line = np.arange(len(samples)) * self._period_ns
        self._last_ns = int((np.array(self._raw) - line)[: self._window].min()) - self._period_ns
        return list(map(self._placed, samples))

    def next(self, sample: ImuSample) -> ImuSample:
        if sample.stamp_ns < self._raw[-1]:  # the clock has started over
            self._raw.clear()
        self._raw.append(sample.stamp_ns)
        self._since_fit += 1
        if self._since_fit >= _SAMPLES_A_FIT and len(self._raw) >= 2 * _SAMPLES_A_FIT:
            self._fit()
        if self._period_ns and len(self._raw) > 1:
            return self._placed(sample)
        self._last_ns = sample.stamp_ns
        return sample

    def _placed(self, sample: ImuSample) -> ImuSample:
        period, delays = self._period_ns, self._delays
        stamp_ns = min(self._last_ns + period + round(_CREEP * period), sample.stamp_ns)
        delays.append(sample.stamp_ns - stamp_ns)
        if delays[-1] > 3 * (self.jitter * 1e9 + period):  # a gap
            stamp_ns = sample.stamp_ns - round(self.jitter * 1e9)
            delays.clear()
        elif len(delays) >= self._window:
            # The times creep a little above the envelope, so a loss may lift it by less.
            if lost := (min(delays) + period // 10 * (self._window == 1)) // period:
                stamp_ns = min(stamp_ns + lost * period, sample.stamp_ns)
                delays.clear()
            else:
                delays.popleft()
        self._last_ns = stamp_ns
        return sample._replace(stamp_ns=stamp_ns)

    def _fit(self) -> None:
        latest = islice(reversed(self._raw), 2 * _SAMPLES_A_FIT)
        ranked = sorted([later - earlier for later, earlier in pairwise(latest)])
        # Raw stamps lag the fitted ones, so the fit must not come and go.
        even_share = _EVEN_SHARES[self._period_ns > 0]
        self._since_fit, self._period_ns, self.sigma = 0, 0, 0.0
        if len(ranked) < _SAMPLES_A_FIT // 2:
            return
        # Lost samples make steps longer. Only late stamps make the following ones shorter.
        shortest, usual, longest = (ranked[k * len(ranked) // 20] for k in (1, 10, 19))
        count = bisect_left(ranked, longest)
        period = longest + (sum(ranked[:count]) - count * longest) / len(ranked)
        if shortest > max(even_share * usual, 0.5 * period):
            return
        times = np.fromiter(self._raw, np.int64) - self._raw[0]
        self._window = min(max(round(1.5 * longest / period) + 1, 6), len(times) // 3)
        size, ticks = min(4 * self._window, len(times) // 3), np.arange(len(times))
        steps = np.diff(times)
        if np.count_nonzero(steps < period / 2) < _COUNTABLE_SHARE * len(steps):
            self._window, ticks[1:] = 1, np.rint(steps / usual).cumsum()
        counts = np.arange(len(times) // size * size).reshape(-1, size)
        for _ in range(3):  # the envelope's slope, between blocks in which no sample was lost
            offsets = times[counts] - period * ticks[counts]
            lowest = counts[np.arange(len(counts)), offsets.argmin(1)]
            spans, runs = np.diff(times[lowest]), np.diff(ticks[lowest])
            misses = spans - period * runs
            misses -= np.sort(misses)[(len(misses) - 1) // 2]
            is_whole = abs(misses - misses[abs(misses) < 0.5 * period].mean()) < 0.75 * period
            period = spans[is_whole].sum() / runs[is_whole].sum()
        self._period_ns = max(round(period), 1)
        self.jitter = float(np.median(np.ptp(offsets, axis=1))) * 1e-9
        self.sigma = float(misses[is_whole].std()) * 1e-9
