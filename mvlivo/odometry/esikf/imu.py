"""Recent IMU samples, and their integral between any two instants, forwards or backwards."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mvlivo.geometry.vectors import Vector, add, rotate, row, scale, store, subtract, transform
from mvlivo.jit import inlined, kernel
from mvlivo.measurements import ImuSample
from mvlivo.odometry.esikf import tuning
from mvlivo.odometry.esikf.state import (
    ACCEL_BIAS_ROW,
    GYRO_BIAS_ROW,
    GYRO_SCALE_ROW,
    SCALE_INDICES,
    UNMEASURED_RATE_ROW,
    State,
)
from mvlivo.odometry.esikf.vibration import noise_floor, scatter
from mvlivo.odometry.tuning import PAUSE_S

_MOST_STEPS_A_GAP = 1000


class Preintegral(NamedTuple):
    """Motion at each knot since the first, in the first's IMU frame, as if in free fall."""

    times: np.ndarray  # (M,) seconds; starts at 0, and descends when integrating backwards
    rotations: np.ndarray  # (M, 3, 3)
    velocities: np.ndarray  # (M, 3)
    positions: np.ndarray  # (M, 3)
    readings: np.ndarray  # (M, 6) the gyro's and the accelerometer's
    rates: np.ndarray  # (M, 3) angular velocity, with the gyro's errors taken out
    sample_gaps: np.ndarray  # (M - 1,) seconds between the real samples around each step
    unmeasured: np.ndarray  # (M - 1, 3): 1 where the unmeasured rate adds to the gyro, or else 0
    noise: np.ndarray  # (M - 1, 9): the densities of `ImuBuffer.set_noise`, or the readings' own


class _Series:
    """Rows in rising order of time, in arrays that a kernel can read."""

    def __init__(self, width: int) -> None:
        self.stamps_ns: list[int] = []
        self.times, self.rows = np.zeros(64, np.int64), np.zeros((64, width))

    def put(self, stamp_ns: int, values: ArrayLike) -> None:
        """In place of all rows from that instant on."""
        count = bisect_left(self.stamps_ns, stamp_ns)
        if count == len(self.rows):
            self.times, self.rows = np.tile(self.times, 2), np.tile(self.rows, (2, 1))
        self.times[count], self.rows[count] = stamp_ns, values
        self.stamps_ns[count:] = [stamp_ns]

    def index_at(self, stamp_ns: int) -> int:
        """Of the last row up to that instant, or else of the first."""
        return max(bisect_right(self.stamps_ns, stamp_ns) - 1, 0)

    def forget(self, first: int, stop: int) -> None:
        if first < stop:
            end = len(self.stamps_ns)
            for array in (self.times, self.rows):
                array[first : first + end - stop] = array[stop:end]
            del self.stamps_ns[first:stop]


class ImuBuffer:
    """Samples in rising order of time. Past either end, the nearest sample is held."""

    def __init__(self) -> None:
        self._samples, self._floors, self._noises = _Series(6), _Series(6), _Series(11)
        self.stamps_ns = self._samples.stamps_ns
        self._floor_ns = -(2**63)  # when the noise floor was last measured
        self._noises.put(-(2**63), [0.0] * 9 + [1.0] * 2)

    def append(self, stamp_ns: int, reading: Sequence[float]) -> None:
        """The reading is the gyro's three values, then the accelerometer's.

        If time has jumped back, the samples from the abandoned future are forgotten.
        """
        self._samples.put(stamp_ns, reading)
        if not 0 < stamp_ns - self._floor_ns < tuning.SPECTRUM_EVERY_S * 1e9:
            first = bisect_left(self.stamps_ns, stamp_ns - round(tuning.SPECTRUM_S * 1e9))
            span, self._floor_ns = (stamp_ns - self.stamps_ns[first]) * 1e-9, stamp_ns
            readings = self._samples.rows[first : len(self.stamps_ns)]
            self._floors.put(stamp_ns, noise_floor(readings, span))

    def forget_before(self, stamp_ns: int) -> None:
        for series, kept in ((self._samples, 0), (self._floors, 0), (self._noises, 1)):
            series.forget(kept, series.index_at(stamp_ns))

    def set_noise(self, from_ns: int, densities: np.ndarray) -> None:
        """From an instant on: the least noise of the gyro's and the accelerometer's axes, the walk
        of the unmeasured rate, and each sensor's factor on the noise that its readings show. An
        axis without that walk has no unmeasured rate."""
        self._noises.put(from_ns, densities)

    def readings_between(self, from_ns: int, to_ns: int) -> np.ndarray:
        """(N, 6), with the samples just outside, so never empty."""
        stop = min(bisect_left(self.stamps_ns, to_ns) + 1, len(self.stamps_ns))
        return self._samples.rows[self._samples.index_at(from_ns) : stop].copy()

    def gyro_at(self, stamp_ns: int) -> tuple[np.ndarray, float]:
        """The gyro's first reading from `stamp_ns` on, and the seconds since the one before it."""
        index = min(bisect_left(self.stamps_ns, stamp_ns), len(self.stamps_ns) - 1)
        gap_ns = self.stamps_ns[index] - self.stamps_ns[max(index - 1, 0)]
        return self._samples.rows[index, :3].copy(), max(gap_ns * 1e-9, 1e-4)

    def since(self, stamp_ns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stamps, the gyro's readings and the accelerometer's."""
        some = slice(bisect_left(self.stamps_ns, stamp_ns), len(self.stamps_ns))
        readings = self._samples.rows[some].copy()
        return self._samples.times[some].copy(), readings[:, :3], readings[:, 3:]

    def samples_since(self, stamp_ns: int) -> list[ImuSample]:
        stamps_ns, gyro, accel = self.since(stamp_ns)
        return list(map(ImuSample, stamps_ns.tolist(), gyro, accel))

    def unmeasured_axes(self, stamp_ns: int) -> np.ndarray:
        """1 for each of the gyro's axes that has an unmeasured rate from now on, or else 0."""
        return np.sign(self._noises.rows[self._noises.index_at(stamp_ns), 6:9])

    def resumed_at(self, stamp_ns: int, longest_gap_ns: int) -> int:
        """`stamp_ns`, or if that lies in a longer gap between samples, the gap's end."""
        index = bisect_left(self.stamps_ns, stamp_ns)
        around = self.stamps_ns[max(index - 1, 0) : index + 1]
        return around[-1] if around[-1] - around[0] > longest_gap_ns else stamp_ns

    def integrate(self, state: State, from_ns: int, to_ns: int) -> Preintegral:
        (early_ns, late_ns), stamps = sorted((from_ns, to_ns)), self.stamps_ns
        first, last = self._samples.index_at(early_ns), bisect_left(stamps, late_ns) + 1
        # A sample on the far side of a pause says nothing of this side.
        first += first + 1 < len(stamps) and early_ns - stamps[first] > PAUSE_S * 1e9
        last -= first + 1 < last <= len(stamps) and stamps[last - 1] - late_ns > PAUSE_S * 1e9
        samples, noises = slice(first, last := min(last, len(stamps))), self._noises
        changes = slice(noises.index_at(early_ns), noises.index_at(late_ns) + 1)
        return _preintegrated(
            (self._samples.times[samples], self._samples.rows[samples]),
            (noises.times[changes], noises.rows[changes]),
            self._floors.rows[self._floors.index_at(stamps[last - 1])],
            state.packed,
            from_ns,
            to_ns,
        )


@inlined
def corrected_rate(packed: np.ndarray, gyro: Vector, axis: int) -> float:
    """One axis of a gyro's reading, less its bias and its errors of scale."""
    rate = gyro[axis] - packed[GYRO_BIAS_ROW, axis]
    for other in range(3):
        index = SCALE_INDICES[axis, other]
        rate -= packed[GYRO_SCALE_ROW + index // 3, index % 3] * gyro[other]
    return rate


@kernel
def _preintegrated(
    samples: tuple[np.ndarray, np.ndarray],
    noises: tuple[np.ndarray, np.ndarray],
    floor: np.ndarray,
    packed: np.ndarray,
    from_ns: int,
    to_ns: int,
) -> Preintegral:
    (stamps_ns, readings), (changes_ns, densities) = samples, noises
    knots, values, gaps = _knots(stamps_ns, readings, from_ns, to_ns)
    span, (least, most) = (stamps_ns[-1] - stamps_ns[0]) * 1e-9, tuning.JOLT_SHARES
    aliasing = min(span / max(len(stamps_ns) - 1, 1) / tuning.ALIASING_PERIOD_S, 1.0) ** 2
    jolts, share = scatter(readings, span), max(least, most * aliasing)
    noise, unmeasured = np.zeros((len(gaps), 9)), np.zeros((len(gaps), 3))
    for k in range(len(gaps)):
        which, middle = 0, (knots[k] + knots[k + 1]) / 2
        for change in range(1, len(changes_ns)):
            which += (changes_ns[change] - from_ns) * 1e-9 <= middle
        for axis in range(6):
            measured = densities[which, 9 + axis // 3] * max(share * jolts[axis], floor[axis])
            noise[k, axis] = max(densities[which, axis], measured)
        for axis in range(3):
            noise[k, 6 + axis] = densities[which, 6 + axis]
            unmeasured[k, axis] = densities[which, 6 + axis] > 0
    turns, velocities, positions, rates = _integrate(knots, values, unmeasured, packed)
    return Preintegral(knots, turns, velocities, positions, values, rates, gaps, unmeasured, noise)


@inlined
def _knots(
    stamps_ns: np.ndarray, readings: np.ndarray, from_ns: int, to_ns: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Seconds from one instant to the other that include every sample, the readings there, and
    the gaps."""
    # Time is counted away from `from_ns`, whichever way that is.
    direction, first = (1, 0) if to_ns >= from_ns else (-1, len(stamps_ns) - 1)
    times, span = np.zeros(len(stamps_ns)), abs(to_ns - from_ns) * 1e-9
    for k in range(len(times)):
        times[k] = direction * (stamps_ns[first + direction * k] - from_ns) * 1e-9
    room = (
        len(times)
        + min(int(span / tuning.LONGEST_STEP_S), _MOST_STEPS_A_GAP * (len(times) + 1))
        + 3
    )
    knots, values, gaps = np.zeros(room), np.zeros((room, 6)), np.zeros(room)
    count = 0
    for k in range(len(times) + 1):  # the stretch between samples k - 1 and k
        before, after = max(k - 1, 0), min(k, len(times) - 1)
        low, high = times[before] if k else 0.0, times[after] if k < len(times) else span
        start, end = max(low, 0.0), min(high, span)
        if end <= start and (count or high < span):
            continue
        steps = min(int((end - start) / tuning.LONGEST_STEP_S) + 1, _MOST_STEPS_A_GAP)
        for step in range(1 if count else 0, steps + 1):
            time = start + (end - start) * step / steps
            knots[count], gaps[count] = direction * time, high - low
            share = min(max((time - low) / max(high - low, 1e-12), 0.0), 1.0)
            for axis in range(6):
                values[count, axis] = (1 - share) * readings[first + direction * before, axis]
                values[count, axis] += share * readings[first + direction * after, axis]
            count += 1
    return knots[:count], values[:count], gaps[1:count]


@inlined
def _integrate(
    times: np.ndarray, readings: np.ndarray, unmeasured: np.ndarray, packed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The trapezoidal rule, since readings are linear between knots."""
    rotations, rates = np.zeros((len(times), 3, 3)), np.zeros((len(times), 3))
    velocities, positions = np.zeros((len(times), 3)), np.zeros((len(times), 3))
    rotations[0, 0, 0] = rotations[0, 1, 1] = rotations[0, 2, 2] = 1.0
    for k in range(len(times)):
        for axis in range(3):
            beyond = unmeasured[max(k - 1, 0), axis] * packed[UNMEASURED_RATE_ROW, axis]
            rates[k, axis] = corrected_rate(packed, row(readings, k), axis) + beyond
    accel_bias = row(packed, ACCEL_BIAS_ROW)
    for k in range(len(times) - 1):
        dt = times[k + 1] - times[k]
        back_turn = scale(add(row(rates, k), row(rates, k + 1)), -dt / 2)
        for axis in range(3):  # each row of R Exp(turn) is Exp(-turn) times that row of R
            store(rotations[k + 1, axis], rotate(back_turn, row(rotations[k], axis)))
        before = transform(rotations[k], subtract(readings[k, 3:], accel_bias))
        after = transform(rotations[k + 1], subtract(readings[k + 1, 3:], accel_bias))
        store(velocities[k + 1], add(row(velocities, k), scale(add(before, after), dt / 2)))
        mean_velocity = scale(add(row(velocities, k), row(velocities, k + 1)), 0.5)
        store(positions[k + 1], add(row(positions, k), scale(mean_velocity, dt)))
    return rotations, velocities, positions, rates
