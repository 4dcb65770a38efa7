"""Drawing as many of a scan's points as are worth their cost."""

import numpy as np

from mvlivo.geometry.vectors import dot, row
from mvlivo.jit import inlined, kernel
from mvlivo.measurements import Scan

_RANGE_BINS = 2 ** (np.arange(48) / 4 - 1.875)  # their middles, m
_HISTOGRAM_STRIDE = 7


def sampled(scan: Scan, wanted: int) -> Scan:
    """About `wanted` points. Near ones crowd together, so they are the first to go."""
    if len(scan.points) <= wanted:
        return scan
    return scan.taken(_drawn(scan.points, wanted))


@kernel
def _drawn(points: np.ndarray, wanted: int) -> np.ndarray:
    is_kept = _by_chance(points.ravel(), _full_range(_range_histogram(points), wanted))
    indices, count = np.empty(len(points), np.int64), 0
    for i in range(len(points)):
        indices[np.uint64(count)] = i
        count += is_kept[i]
    return indices[:count]


@inlined
def _full_range(counts: np.ndarray, wanted: int) -> float:
    """The range from which on all points must stay, so that `wanted` are left."""
    nearer, more = _RANGE_BINS[0], 1e30
    for reach in _RANGE_BINS:
        kept = 0.0
        for k in range(len(counts)):
            kept += counts[k] * min(_RANGE_BINS[k] / reach, 1.0)
        if kept < wanted:
            return reach - (reach - nearer) * (wanted - kept) / (more - kept)
        nearer, more = reach, kept
    return nearer


@inlined
def _bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


@inlined
def _range_histogram(points: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(_RANGE_BINS))
    for i in range(0, len(points), _HISTOGRAM_STRIDE):
        # A float's upper bits are its logarithm, near enough.
        bits = _bits(dot(row(points, i), row(points, i)))
        counts[min(max((bits >> 51) - 2 * (1023 - 4), 0), len(counts) - 1)] += _HISTOGRAM_STRIDE
    return counts


@inlined
def _by_chance(coordinates: np.ndarray, full_range: float) -> np.ndarray:
    """Keeps a point with the chance range / full_range. Its own bits are the dice. All is flat and
    32 bits wide, so that the loop vectorises."""
    is_kept, step = np.empty(len(coordinates) // 3, np.bool_), np.float32(full_range / 1024)
    for i in range(len(is_kept)):
        x, y, z = coordinates[3 * i], coordinates[3 * i + 1], coordinates[3 * i + 2]
        range2 = np.float32(x * x + y * y + z * z)
        mixed = np.uint32(range2.view(np.uint32) * np.uint32(0x9E3779B1))
        dice = np.float32(np.int32(mixed >> np.uint32(22))) * step
        is_kept[i] = dice * dice < range2
    return is_kept
