"""Recent IMU samples, and their integral between any two instants, forwards or backwards."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import add, rotate, row, scale, store, subtract, transform
from mvlivo.jit import kernel
from mvlivo.measurements import ImuSample
from mvlivo.odometry.esikf import tuning
from mvlivo.odometry.esikf.state import State
from mvlivo.odometry.esikf.vibration import noise_floor, scatter
from mvlivo.odometry.tuning import PAUSE_S

_MOST_STEPS_A_GAP = 1000


class Preintegral(NamedTuple):
    """Motion at each knot since the first, in the first's IMU frame, as if in free fall."""

    times: np.ndarray  # (M,) seconds; starts at 0, and descends when integrating backwards
    rotations: np.ndarray  # (M, 3, 3)
    velocities: np.ndarray  # (M, 3)
    positions: np.ndarray  # (M, 3)
    rates: np.ndarray  # (M, 3) angular velocity less the bias
    sample_gaps: np.ndarray  # (M - 1,) seconds between the real samples around each step
    unmeasured: np.ndarray  # (M - 1, 3): 1 where the unmeasured rate adds to the gyro, or else 0
    noise: np.ndarray  # (M - 1, 9): the densities of `ImuBuffer.set_noise`, or the readings' own


class ImuBuffer:
    """Samples in rising order of time. Past either end, the nearest sample is held."""

    def __init__(self) -> None:
        self.stamps_ns: list[int] = []
        self._readings: list[Sequence[float]] = []
        self._floors: list[np.ndarray] = []  # the noise floor up to each
        self._floor_ns = 0  # when it was last measured
        self._noise_from_ns, self._noises = [-(2**63)], [np.zeros(9)]

    def append(self, stamp_ns: int, reading: Sequence[float]) -> None:
        """The reading is the gyro's three values, then the accelerometer's.

        If time has jumped back, the samples from the abandoned future are forgotten.
        """
        while self.stamps_ns and self.stamps_ns[-1] >= stamp_ns:
            del self.stamps_ns[-1], self._readings[-1], self._floors[-1]
        self.stamps_ns.append(stamp_ns)
        self._readings.append(reading)
        if self._floors and 0 < stamp_ns - self._floor_ns < tuning.SPECTRUM_EVERY_S * 1e9:
            self._floors.append(self._floors[-1])
        else:
            first = bisect_left(self.stamps_ns, stamp_ns - round(tuning.SPECTRUM_S * 1e9))
            span, self._floor_ns = (stamp_ns - self.stamps_ns[first]) * 1e-9, stamp_ns
            self._floors.append(noise_floor(np.array(self._readings[first:]), span))

    def forget_before(self, stamp_ns: int) -> None:
        count = max(bisect_right(self.stamps_ns, stamp_ns) - 1, 0)
        del self.stamps_ns[:count], self._readings[:count], self._floors[:count]
        count = bisect_right(self._noise_from_ns, stamp_ns) - 1
        del self._noise_from_ns[1:count], self._noises[1:count]

    def set_noise(self, from_ns: int, densities: np.ndarray) -> None:
        """From an instant on: the least noise of the gyro's and the accelerometer's axes, and the
        walk of the unmeasured rate. An axis without that walk has no unmeasured rate."""
        kept = bisect_left(self._noise_from_ns, from_ns)
        self._noise_from_ns[kept:], self._noises[kept:] = [from_ns], [densities]

    def readings_between(self, from_ns: int, to_ns: int) -> np.ndarray:
        """(N, 6), with the samples just outside, so never empty."""
        first = max(bisect_right(self.stamps_ns, from_ns) - 1, 0)
        return np.array(self._readings[first : bisect_left(self.stamps_ns, to_ns) + 1])

    def gyro_at(self, stamp_ns: int) -> tuple[Sequence[float], float]:
        """The gyro's first reading from `stamp_ns` on, and the seconds since the one before it."""
        index = min(bisect_left(self.stamps_ns, stamp_ns), len(self.stamps_ns) - 1)
        gap_ns = self.stamps_ns[index] - self.stamps_ns[max(index - 1, 0)]
        return self._readings[index][:3], max(gap_ns * 1e-9, 1e-4)

    def since(self, stamp_ns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stamps, the gyro's readings and the accelerometer's."""
        first = bisect_left(self.stamps_ns, stamp_ns)
        readings = np.array(self._readings[first:]).reshape(-1, 6)
        return np.array(self.stamps_ns[first:], np.int64), readings[:, :3], readings[:, 3:]

    def samples_since(self, stamp_ns: int) -> list[ImuSample]:
        stamps_ns, gyro, accel = self.since(stamp_ns)
        return list(map(ImuSample, stamps_ns.tolist(), gyro, accel))

    def unmeasured_axes(self, stamp_ns: int) -> np.ndarray:
        """1 for each of the gyro's axes that has an unmeasured rate from now on, or else 0."""
        return np.sign(self._noises[bisect_right(self._noise_from_ns, stamp_ns) - 1][6:])

    def resumed_at(self, stamp_ns: int, longest_gap_ns: int) -> int:
        """`stamp_ns`, or if that lies in a longer gap between samples, the gap's end."""
        index = bisect_left(self.stamps_ns, stamp_ns)
        around = self.stamps_ns[max(index - 1, 0) : index + 1]
        return around[-1] if around[-1] - around[0] > longest_gap_ns else stamp_ns

    def integrate(self, state: State, from_ns: int, to_ns: int) -> Preintegral:
        (early_ns, late_ns), stamps = sorted((from_ns, to_ns)), self.stamps_ns
        first, last = max(bisect_right(stamps, early_ns) - 1, 0), bisect_left(stamps, late_ns) + 1
        # A sample on the far side of a pause says nothing of this side.
        first += first + 1 < len(stamps) and early_ns - stamps[first] > PAUSE_S * 1e9
        last -= first + 1 < last <= len(stamps) and stamps[last - 1] - late_ns > PAUSE_S * 1e9
        direction = 1 if to_ns >= from_ns else -1
        # The kernel counts time away from `from_ns`, whichever way that is.
        times = [
            direction * (stamp - from_ns) * 1e-9
            for stamp in self.stamps_ns[first:last][::direction]
        ]
        readings = np.array(self._readings[first:last][::direction], float)
        knots, values, gaps = _knots(np.array(times), readings, abs(to_ns - from_ns) * 1e-9)
        knots *= direction
        noise = self._noise_of_steps(from_ns, to_ns, knots)
        unmeasured, biases = np.sign(noise[:, 6:]), (state.gyro_bias, state.accel_bias)
        motion = _integrate(knots, values, unmeasured, *biases, state.unmeasured_rate)
        span, (least, most) = times[-1] - times[0], tuning.JOLT_SHARES
        aliasing = min(span / max(len(times) - 1, 1) / tuning.ALIASING_PERIOD_S, 1) ** 2
        jolts = max(least, most * aliasing) * scatter(readings, span)
        own = np.maximum(jolts, self._floors[min(last, len(self._floors)) - 1])
        np.maximum(noise[:, :6], own, out=noise[:, :6])
        return Preintegral(knots, *motion, gaps, unmeasured, noise)

    def _noise_of_steps(self, from_ns: int, to_ns: int, knots: np.ndarray) -> np.ndarray:
        first, last = (bisect_right(self._noise_from_ns, each) for each in sorted((from_ns, to_ns)))
        changes = [(each - from_ns) * 1e-9 for each in self._noise_from_ns[first:last]]
        which = np.searchsorted(changes, (knots[1:] + knots[:-1]) / 2, "right")
        return np.array(self._noises[first - 1 : last])[which]


@kernel
def _knots(
    times: np.ndarray, readings: np.ndarray, span: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Instants from 0 to `span` that include every sample, the readings there, and the gaps."""
    room = (
        len(times)
        + min(int(span / tuning.LONGEST_STEP_S), _MOST_STEPS_A_GAP * (len(times) + 1))
        + 3
    )
    knots, values, gaps = np.zeros(room), np.empty((room, 6)), np.empty(room)
    count = 0
    for k in range(len(times) + 1):  # the stretch between samples k - 1 and k
        before, after = max(k - 1, 0), min(k, len(times) - 1)
        low, high = times[before] if k else 0.0, times[after] if k < len(times) else span
        start, end = max(low, 0.0), min(high, span)
        if end <= start and (count or high < span):
            continue
        steps = min(int((end - start) / tuning.LONGEST_STEP_S) + 1, _MOST_STEPS_A_GAP)
        for step in range(1 if count else 0, steps + 1):
            knots[count], gaps[count] = start + (end - start) * step / steps, high - low
            share = min(max((knots[count] - low) / max(high - low, 1e-12), 0.0), 1.0)
            for axis in range(6):
                values[count, axis] = (
                    readings[before, axis] * (1 - share) + readings[after, axis] * share
                )
            count += 1
    return knots[:count], values[:count], gaps[1:count]


@kernel
def _integrate(
    times: np.ndarray,
    readings: np.ndarray,
    unmeasured: np.ndarray,
    gyro_bias: np.ndarray,
    accel_bias: np.ndarray,
    unmeasured_rate: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The trapezoidal rule, since readings are linear between knots."""
    rotations, rates = np.zeros((len(times), 3, 3)), np.empty((len(times), 3))
    velocities, positions = np.zeros((len(times), 3)), np.zeros((len(times), 3))
    rotations[0, 0, 0] = rotations[0, 1, 1] = rotations[0, 2, 2] = 1.0
    for k in range(len(times)):
        for axis in range(3):
            beyond = unmeasured[max(k - 1, 0), axis] * unmeasured_rate[axis]
            rates[k, axis] = readings[k, axis] - gyro_bias[axis] + beyond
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
