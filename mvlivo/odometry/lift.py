"""A ride in a lift, where the LiDAR and the camera see a cabin and the IMU feels the Earth.

While all returns are near, the filter's pose is one in the cabin, and the cabin's height and speed
are two more states. The cabin's acceleration is unknown, so the IMU alone carries that height, and
each stop is a zero-velocity update. A small room is a cabin that never leaves.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from mvlivo.measurements import Scan
from mvlivo.odometry import tuning
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.state import ACCEL_BIAS, GRAVITY, POSITION, VELOCITY, Belief, Block
from mvlivo.odometry.esikf.update import linear_update
from mvlivo.odometry.lio.deskew import poses_along

CABIN = "cabin"
_SAMPLE_STRIDE = 23  # a prime, so that it meets every beam


@dataclass(frozen=True)
class Cabin(Block):
    height: float = 0.0  # above where it was entered
    speed: float = 0.0


class Lift:
    def __init__(self, imu: ImuBuffer) -> None:
        self._imu = imu
        self.height_variance = 0.0  # that all the rides up to their last stops have left
        self._heights: deque[tuple[int, float]] = deque()  # the rig's in the cabin, by stamp
        self._stop_height = 0.0
        self._is_closed = False
        self._closed: dict[str, bool] = {}  # for each LiDAR, since the last pose

    def within_cabin(self, belief: Belief, scan: Scan) -> Scan:
        """After a ride, what lies beyond the door is not where the filter's pose would put it."""
        self._closed[scan.lidar] = _is_enclosed(scan.points[::_SAMPLE_STRIDE])
        if not has_ridden(belief):
            return scan
        near = np.linalg.norm(scan.points, axis=1) < tuning.CABIN_SIZE_M
        return scan.taken(np.flatnonzero(near)) if near.any() else scan

    def follow(self, belief: Belief, has_scan: bool) -> Belief:
        """Enter, ride or leave the cabin, once a pose's scans have been used."""
        if self._closed and all(self._closed.values()) != self._is_closed:
            self._is_closed = not self._is_closed
            self._heights.clear()
        self._closed.clear()
        if not (self._is_closed or CABIN in belief.state.blocks):
            return belief
        up, velocity = _up(belief), belief.state.velocity
        is_slow = np.linalg.norm(velocity - up @ velocity * up) < tuning.CABIN_ENTRY_SPEED
        if CABIN not in belief.state.blocks:
            if not (has_scan and self._is_closed and is_slow):
                return belief
            if _acceleration_sigma(belief) > tuning.CABIN_ENTRY_SIGMA:
                return belief
            self._heights.clear()
            self._stop_height, belief = 0.0, belief.with_block(CABIN, Cabin())
        if not (self._is_closed and is_slow or has_ridden(belief)):
            return _left(belief)

        # Where nothing shows the rig's height in the cabin, this gives the motion to the cabin.
        belief = linear_update(
            belief, _row(belief, VELOCITY, up), up @ velocity, tuning.IN_CABIN_SPEED
        )
        self._heights.append((belief.stamp_ns, up @ belief.state.position))
        span = (belief.stamp_ns - self._heights[0][0]) * 1e-9
        if not self._is_closed and (span > tuning.OPEN_CABIN_STOP_S or not is_slow):
            return _left(self._stopped(belief, steady=np.inf))
        if span > tuning.CABIN_STOP_S:
            return self._stopped(belief, tuning.CABIN_STEADY_SPEED)
        return belief

    def _stopped(self, belief: Belief, steady: float) -> Belief:
        """The belief given that the cabin stands, if its recent speeds allow that.

        Their median is then the error of the vertical velocity that the IMU has integrated. The
        last speed would not do, for the next ride may just have begun.
        """
        stamps_ns, in_cabin = zip(*self._heights, strict=True)
        self._heights.popleft()
        if (lag := len(stamps_ns) // 2) < 2:
            return belief
        # Integrated back from now, since updates have moved the state meanwhile.
        state, times = _left(belief).state, (np.array(stamps_ns) - belief.stamp_ns) * 1e-9
        backwards = self._imu.integrate(state, belief.stamp_ns, stamps_ns[0])
        rig = np.interp(
            -times, -backwards.times, poses_along(state, backwards)[:, :3, 3] @ _up(belief)
        )
        # A hand makes the rig's height unsteady, and a LiDAR that sees no floor the cabin's.
        spans = times[lag:] - times[:-lag]
        speeds = min(((h[lag:] - h[:-lag]) / spans for h in (rig, rig - in_cabin)), key=np.std)
        height = belief.state.columns(CABIN).start
        by_state = _row(belief, VELOCITY, _up(belief)) + _row(belief, height + 1, 1.0)
        drift, reach = np.median(speeds), 3 * (by_state @ belief.covariance @ by_state) ** 0.5
        steady += 3 * _acceleration_sigma(belief) * spans[0]
        if np.ptp(speeds) > steady or abs(drift) > reach + tuning.CABIN_STEADY_SPEED:
            return belief
        self._heights.clear()
        belief = linear_update(belief, by_state, drift, tuning.CABIN_REST_SPEED + np.std(speeds))
        rise = belief.state.blocks[CABIN].height - self._stop_height
        if abs(rise) > tuning.SHORTEST_RIDE_M:
            self._stop_height, rise = self._stop_height + rise, 0.0
            self.height_variance += belief.covariance[height, height]
        return linear_update(belief, _row(belief, height, 1.0), rise, 1e-4)


def with_cabin_moved(belief: Belief, seconds: float) -> Belief:
    """Complete a propagation. What the cabin gains in speed, the rig does not gain within it."""
    if CABIN not in belief.state.blocks:
        return belief
    cabin, columns, up = belief.state.blocks[CABIN], belief.state.columns(CABIN), _up(belief)
    F, by_motion = np.eye(len(belief.covariance)), np.zeros((len(belief.covariance), 2))
    F[columns.start, columns.start + 1] = seconds
    by_motion[columns], by_motion[POSITION, 0], by_motion[VELOCITY, 1] = np.eye(2), -up, -up
    walk = np.array([[seconds**3 / 3, seconds**2 / 2], [seconds**2 / 2, seconds]])
    moved = Cabin(cabin.height + seconds * cabin.speed, cabin.speed)
    state = replace(belief.state, blocks={**belief.state.blocks, CABIN: moved})
    noise = tuning.CABIN_SPEED_WALK**2 * by_motion @ walk @ by_motion.T
    return belief.transformed(state, F).with_noise(slice(None), noise)


def has_ridden(belief: Belief) -> bool:
    """Whether the filter's pose is one in a cabin that has left its place in the map."""
    cabin = belief.state.blocks.get(CABIN, Cabin())
    return abs(cabin.height) > tuning.SHORTEST_RIDE_M


def in_world(belief: Belief) -> Belief:
    return _left(belief) if has_ridden(belief) else belief


def _left(belief: Belief) -> Belief:
    """With the cabin's motion added to the rig's, and its states removed."""
    state, up, first = belief.state, _up(belief), belief.state.columns(CABIN).start
    F = np.eye(len(belief.covariance))
    F[POSITION, first], F[VELOCITY, first + 1] = up, up
    state = replace(
        state,
        position=state.position + up * state.blocks[CABIN].height,
        velocity=state.velocity + up * state.blocks[CABIN].speed,
    )
    return belief.transformed(state, F).without_block(CABIN)


def _is_enclosed(points: np.ndarray) -> bool:
    is_far = np.einsum("ij,ij->i", points, points) > tuning.CABIN_SIZE_M**2
    return bool(np.count_nonzero(is_far) < tuning.BEYOND_CABIN_SHARE * len(is_far))


def _acceleration_sigma(belief: Belief) -> float:
    """Of the vertical acceleration that the IMU gives."""
    up = _up(belief)
    by_state = _row(belief, GRAVITY, up) - _row(belief, ACCEL_BIAS, up @ belief.state.R_world_imu)
    return float(by_state @ belief.covariance @ by_state) ** 0.5


def _up(belief: Belief) -> np.ndarray:
    return -belief.state.gravity / np.linalg.norm(belief.state.gravity)


def _row(belief: Belief, columns: int | slice, values: float | np.ndarray) -> np.ndarray:
    row = np.zeros(len(belief.covariance))
    row[columns] = values
    return row
