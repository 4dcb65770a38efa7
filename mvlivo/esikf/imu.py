"""Recent IMU samples, and their integral between any two instants, forwards or backwards."""

from bisect import bisect_left, bisect_right
from typing import NamedTuple

import numpy as np

from mvlivo.esikf.state import State
from mvlivo.geometry.vectors import add, rotate, row, scale, store, transform
from mvlivo.jit import kernel

_LONGEST_STEP_S = 0.01  # a slow IMU is interpolated to at least this rate


class Preintegral(NamedTuple):
    """Motion at each knot since the first, in the first's IMU frame, as if in free fall."""

    times: np.ndarray  # (M,) seconds; starts at 0, and descends when integrating backwards
    rotations: np.ndarray  # (M, 3, 3)
    velocities: np.ndarray  # (M, 3)
    positions: np.ndarray  # (M, 3)
    rates: np.ndarray  # (M, 3) angular velocity less the bias
    sample_gaps: np.ndarray  # (M - 1,) seconds between the real samples around each step


class ImuBuffer:
    """Samples in rising order of time. Past either end, the nearest sample is held."""

    def __init__(self) -> None:
        self.stamps_ns: list[int] = []
        self._readings: list[np.ndarray] = []

    def append(self, stamp_ns: int, reading: np.ndarray) -> None:
        """`reading` is the gyro's three values, then the accelerometer's.

        If time has jumped back, the samples from the abandoned future are forgotten.
        """
        kept = bisect_left(self.stamps_ns, stamp_ns)
        del self.stamps_ns[kept:], self._readings[kept:]
        self.stamps_ns.append(stamp_ns)
        self._readings.append(reading)

    def forget_before(self, stamp_ns: int) -> None:
        count = max(bisect_right(self.stamps_ns, stamp_ns) - 1, 0)
        del self.stamps_ns[:count], self._readings[:count]

    def gyro_at(self, stamp_ns: int) -> tuple[np.ndarray, float]:
        """The gyro's first reading from `stamp_ns` on, and the seconds since the one before it."""
        index = min(bisect_left(self.stamps_ns, stamp_ns), len(self.stamps_ns) - 1)
        gap_ns = self.stamps_ns[index] - self.stamps_ns[max(index - 1, 0)]
        return self._readings[index][:3], max(gap_ns * 1e-9, 1e-4)

    def integrate(self, state: State, from_ns: int, to_ns: int) -> Preintegral:
        first = max(bisect_right(self.stamps_ns, min(from_ns, to_ns)) - 1, 0)
        last = bisect_left(self.stamps_ns, max(from_ns, to_ns)) + 1
        sample_times = (np.array(self.stamps_ns[first:last]) - from_ns) * 1e-9
        samples = np.array(self._readings[first:last])
        samples -= np.concatenate([state.gyro_bias, state.accel_bias])

        span = (to_ns - from_ns) * 1e-9
        inner = sample_times[(sample_times > min(span, 0)) & (sample_times < max(span, 0))]
        even = np.linspace(0, span, min(int(abs(span) / _LONGEST_STEP_S), 1000) + 2)
        times = np.sort(np.concatenate([even, inner]))
        times = times if span >= 0 else times[::-1].copy()
        readings = np.column_stack([np.interp(times, sample_times, axis) for axis in samples.T])
        rates, forces = readings[:, :3].copy(), readings[:, 3:].copy()

        edges = np.concatenate([[min(span, 0)], sample_times, [max(span, 0)]])
        gaps = np.diff(edges)[np.searchsorted(sample_times, (times[1:] + times[:-1]) / 2)]
        return Preintegral(times, *_integrate(times, rates, forces), rates, np.abs(gaps))


@kernel
def _integrate(
    times: np.ndarray, rates: np.ndarray, forces: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The trapezoidal rule, since readings are linear between knots."""
    rotations = np.zeros((len(times), 3, 3))
    velocities, positions = np.zeros((len(times), 3)), np.zeros((len(times), 3))
    rotations[0, 0, 0] = rotations[0, 1, 1] = rotations[0, 2, 2] = 1.0
    for k in range(len(times) - 1):
        dt = times[k + 1] - times[k]
        back_turn = scale(add(row(rates, k), row(rates, k + 1)), -dt / 2)
        for axis in range(3):  # each row of R Exp(turn) is Exp(-turn) times that row of R
            store(rotations[k + 1, axis], rotate(back_turn, row(rotations[k], axis)))
        before = transform(rotations[k], row(forces, k))
        after = transform(rotations[k + 1], row(forces, k + 1))
        store(velocities[k + 1], add(row(velocities, k), scale(add(before, after), dt / 2)))
        mean_velocity = scale(add(row(velocities, k), row(velocities, k + 1)), 0.5)
        store(positions[k + 1], add(row(positions, k), scale(mean_velocity, dt)))
    return rotations, velocities, positions
