"""A ride in a lift, where the LiDAR and the camera see a cabin and the IMU feels the Earth.

While all returns are near, the filter's pose is one in the cabin, and the cabin's height and speed
are two more states. The cabin's acceleration is unknown, so the IMU alone carries that height, and
each stop is a zero-velocity update. A small room is a cabin that never leaves.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from mvlivo.odometry import tuning
from mvlivo.odometry.esikf.state import POSITION, VELOCITY, Belief, Block
from mvlivo.odometry.esikf.update import linear_update
from mvlivo.odometry.lio.deskew import Sweep

CABIN = "cabin"


@dataclass(frozen=True)
class Cabin(Block):
    height: float = 0.0  # above where it was entered
    speed: float = 0.0


class Lift:
    def __init__(self) -> None:
        self._heights: deque[tuple[float, float]] = deque()  # by time, since the last stop
        self._stop_height = 0.0
        self.height_variance = 0.0  # that all the rides up to their last stops have left

    def follow(self, belief: Belief, sweeps: list[Sweep]) -> Belief:
        """Enter, ride or leave the cabin, given the scans that have just fitted."""
        is_enclosed = _is_enclosed(sweeps)
        is_slow = np.linalg.norm(belief.state.velocity) < tuning.CABIN_ENTRY_SPEED
        if CABIN not in belief.state.blocks:
            if is_enclosed and is_slow:
                self._heights.clear()
                self._stop_height = 0.0
                return belief.with_block(CABIN, Cabin())
            return belief
        cabin, seconds = belief.state.blocks[CABIN], belief.stamp_ns * 1e-9
        if sweeps and not (is_enclosed and (is_slow or has_ridden(belief))):
            return _left(self._stopped(belief, cabin.speed, tuning.CABIN_REST_SPEED))

        # Where nothing shows the rig's height in the cabin, this gives the motion to the cabin.
        up = _up(belief)
        by_state = _row(belief, VELOCITY, up)
        belief = linear_update(belief, by_state, up @ belief.state.velocity, tuning.IN_CABIN_SPEED)
        self._heights.append((seconds, belief.state.blocks[CABIN].height))
        if seconds - self._heights[0][0] > tuning.CABIN_STOP_S:
            times, heights = np.array(self._heights).T
            lag = len(times) // 3 + 1
            speeds = (heights[lag:] - heights[:-lag]) / (times[lag:] - times[:-lag])
            self._heights.popleft()
            if np.ptp(speeds) < tuning.CABIN_STEADY_SPEED:
                sigma = tuning.CABIN_REST_SPEED + np.ptp(speeds) / 2
                return self._stopped(belief, np.median(speeds), sigma)
        return belief

    def _stopped(self, belief: Belief, speed: float, sigma: float) -> Belief:
        """The belief given that the cabin stands, unless it is too fast for that."""
        height, rate = (belief.state.columns(CABIN).start + k for k in (0, 1))
        if abs(speed) > 3 * belief.covariance[rate, rate] ** 0.5 + tuning.CABIN_STEADY_SPEED:
            return belief
        self._heights.clear()
        belief = linear_update(belief, _row(belief, rate, 1.0), speed, sigma)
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


def _is_enclosed(sweeps: list[Sweep]) -> bool:
    far = [
        np.linalg.norm(sweep.points[::16] - sweep.origin, axis=1) > tuning.CABIN_SIZE_M
        for sweep in sweeps
    ]
    return bool(far) and np.concatenate(far).mean() < tuning.BEYOND_CABIN_SHARE


def _up(belief: Belief) -> np.ndarray:
    return -belief.state.gravity / np.linalg.norm(belief.state.gravity)


def _row(belief: Belief, columns: int | slice, values: float | np.ndarray) -> np.ndarray:
    row = np.zeros(len(belief.covariance))
    row[columns] = values
    return row
