"""Poses at instants between those of a trajectory."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.transform import Rotation

from mvlivo.measurements import ImuSample, Trajectory

_LONGEST_GAP = 2.5  # in usual steps between poses: one lost scan is bridged
_GYRO_STEPS = 32
_DENSE_STEP_NS = 5_000_000


class Interpolator:
    def __init__(self, trajectory: Trajectory) -> None:
        self._start_ns = int(trajectory.stamps_ns[0])
        self._times = self._seconds(trajectory.stamps_ns)
        self._usual_step = np.median(np.diff(self._times))
        self._rotations = Rotation.from_matrix(trajectory.T_world_imu[:, :3, :3])
        # Slopes from the neighbours alone, so that a jump at a restart does not ring.
        positions = trajectory.T_world_imu[:, :3, 3]
        slopes = np.gradient(positions, self._times, axis=0, edge_order=2)
        self._position = CubicHermiteSpline(self._times, positions, slopes)

    def covers(self, stamp_ns: int) -> bool:
        after = np.searchsorted(self._times, (stamp_ns - self._start_ns) / 1e9)
        return bool(
            0 < after < len(self._times)
            and self._times[after] - self._times[after - 1] < _LONGEST_GAP * self._usual_step
        )

    def poses(self, stamps_ns: Sequence[int], imu: Sequence[ImuSample] = ()) -> np.ndarray:
        """At stamps that it covers. A hand shakes faster than scans come, which `imu` shows.

        The gyro carries the attitudes before and after to the instant, and the blend of the two
        cancels its bias.
        """
        times = self._seconds(stamps_ns)
        after = np.searchsorted(self._times, times)
        forward, backward = (
            self._rotations[k] * self._integrate_gyro(imu, self._times[k], times)
            for k in (after - 1, after)
        )
        shares = (times - self._times[after - 1]) / (self._times[after] - self._times[after - 1])
        blend = Rotation.from_rotvec(shares[:, None] * (forward.inv() * backward).as_rotvec())
        poses = np.tile(np.eye(4), (len(times), 1, 1))
        poses[:, :3, :3], poses[:, :3, 3] = (forward * blend).as_matrix(), self._position(times)
        return poses

    def _integrate_gyro(
        self, imu: Sequence[ImuSample], starts: np.ndarray, ends: np.ndarray
    ) -> Rotation:
        rotations, steps = Rotation.identity(len(starts)), (ends - starts) / _GYRO_STEPS
        if not imu:
            return rotations
        times, order = np.unique(self._seconds([sample.stamp_ns for sample in imu]), True)
        rates = np.array([sample.gyro for sample in imu])[order]
        for middle in np.arange(_GYRO_STEPS) + 0.5:
            rate = np.column_stack([np.interp(starts + middle * steps, times, r) for r in rates.T])
            rotations = rotations * Rotation.from_rotvec(rate * steps[:, None])
        return rotations

    def _seconds(self, stamps_ns: Sequence[int] | np.ndarray) -> np.ndarray:
        return (np.asarray(stamps_ns) - self._start_ns) / 1e9


class DensePath:
    """The IMU's poses at such short, even steps that a straight line between two is as good."""

    def __init__(self, trajectory: Trajectory, imu: Sequence[ImuSample]) -> None:
        first_ns, last_ns = trajectory.stamps_ns[[0, -1]].tolist()
        self.stamps_ns = np.arange(first_ns + 1, last_ns, _DENSE_STEP_NS)
        self.poses = Interpolator(trajectory).poses(self.stamps_ns.tolist(), imu)

    def at(self, stamps_ns: np.ndarray, offsets: np.ndarray | float = 0.0) -> np.ndarray:
        """So many seconds after these stamps. Past either end, the rig stands."""
        places = (stamps_ns - self.stamps_ns[0] + offsets * 1e9) / _DENSE_STEP_NS
        before, shares = np.divmod(np.clip(places, 0, len(self.poses) - 1.001), 1)
        earlier, later = (self.poses.take(before.astype(int) + k, 0) for k in (0, 1))
        return earlier + shares[:, None, None] * (later - earlier)
