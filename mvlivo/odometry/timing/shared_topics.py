"""Two sensors that publish on one topic, and samples that share a stamp."""

from collections import deque

import numpy as np

from mvlivo.journal import Journal
from mvlivo.measurements import ImuSample, Scan
from mvlivo.odometry.timing import tuning

_MOST_LIDARS = 4
_LONGEST_BURST, _NUDGE_NS = 100, 1000


class ScanJoiner:
    """Makes one scan of those that several LiDARs take at the same time, in the same frame.

    A scan waits only while its topic has lately had such twins.
    """

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._group: list[Scan] = []
        self._sizes: deque[int] = deque(maxlen=3)  # of the last groups
        self._has_passed = True

    def add(self, scan: Scan) -> list[Scan]:
        passed = []
        if not self._is_twin(scan):
            passed = self.flush()
            self._sizes.extend([len(self._group)] if self._group else [])
            self._group, self._has_passed = [scan], False
        elif any(np.array_equal(scan.points, other.points) for other in self._group):
            return [*self.flush(), scan]  # a repeat, which the gate drops
        else:
            self._group.append(scan)
            if self._has_passed:
                self._journal.drop(
                    "scan_out_of_order",
                    f"Dropped a second {scan.lidar} scan at {scan.stamp_ns / 1e9:.3f} s.",
                )
        if len(self._group) >= max(self._sizes, default=_MOST_LIDARS):
            passed += self.flush()
        return passed

    def flush(self) -> list[Scan]:
        group, self._has_passed = [] if self._has_passed else self._group, True
        if len(group) < 2:
            return list(group)
        first = min(group, key=lambda scan: scan.stamp_ns)
        times = np.concatenate([s.times + (s.stamp_ns - first.stamp_ns) * 1e-9 for s in group])
        points = np.concatenate([scan.points for scan in group])
        intensities = np.concatenate([scan.intensities for scan in group])
        joined = Scan(first.stamp_ns, points, times, first.lidar, intensities)
        return [joined.taken(np.argsort(times, kind="stable"))]

    def _is_twin(self, scan: Scan) -> bool:
        if not 0 < len(self._group) < _MOST_LIDARS:
            return False
        first = self._group[0]
        reach = max(tuning.TWIN_SHARE * (first.times[-1] - first.times[0]), tuning.TWIN_S)
        return abs(scan.stamp_ns - first.stamp_ns) * 1e-9 < reach


class BurstSplitter:
    """Parts the IMU samples that were stamped together."""

    def __init__(self) -> None:
        self._stamp_ns: int | None = None
        self._burst: list[ImuSample] = []  # the samples with that stamp

    def add(self, sample: ImuSample) -> list[ImuSample]:
        if sample.stamp_ns != self._stamp_ns:
            self._stamp_ns, self._burst = sample.stamp_ns, [sample]
        elif len(self._burst) < _LONGEST_BURST and _reading(sample) not in map(
            _reading, self._burst
        ):
            sample = sample._replace(stamp_ns=sample.stamp_ns + len(self._burst) * _NUDGE_NS)
            self._burst.append(sample)
        return [sample]  # the gate drops a repeat, and the samples of a clock that stands

    def flush(self) -> list[ImuSample]:
        return []


def _reading(sample: ImuSample) -> list[float]:
    return sample.gyro.tolist() + sample.accel.tolist()
