"""A ride in a lift, where the LiDAR and the camera see a cabin and the IMU feels the Earth.

While near walls enclose the rig, the filter's pose is one in the cabin, and the cabin's height and
speed are two more states. The cabin's acceleration is unknown, so the IMU alone carries that
height, and each stop is a zero-velocity update. A closet is a cabin that never leaves.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from mvlivo.geometry import so3
from mvlivo.geometry.vectors import dot, row
from mvlivo.jit import kernel
from mvlivo.journal import Journal
from mvlivo.measurements import Scan
from mvlivo.odometry import tuning
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import Prior, path_along
from mvlivo.odometry.esikf.state import (
    ACCEL_BIAS,
    GRAVITY,
    POSITION,
    POSITION_ROW,
    VELOCITY,
    Belief,
    Block,
)
from mvlivo.odometry.esikf.update import linear_update
from mvlivo.odometry.esikf.updater import Context, Update

CABIN = "cabin"
_SECTORS = 72
_SAMPLE_STRIDE = 23  # a prime, so that it meets every beam


@dataclass(frozen=True)
class Cabin(Block):
    height: float = 0.0  # above where it was entered
    speed: float = 0.0


class LiftUpdater:
    """It takes the scans of one pose. An update's details say whether the rig leaves the cabin."""

    title = "lift's model"
    possible_causes = "a rig that climbs in a small room (set lift.enabled to false)"

    def __init__(self, imu: ImuBuffer, journal: Journal) -> None:
        self._imu, self._journal = imu, journal
        self._heights: deque[tuple[int, float]] = deque()  # the rig's in the cabin, by stamp
        self._is_closed, self._level_ns = False, 0  # when the cabin was last at its first floor

    def update(self, prior: Prior, scans: list[Scan], context: Context) -> Update:
        belief = prior.belief
        if scans and _is_enclosed(belief, scans) != self._is_closed:
            self._is_closed = not self._is_closed
            self._heights.clear()
        if not (self._is_closed or CABIN in belief.state.blocks):
            return Update(belief)
        up, velocity = _up(belief), belief.state.velocity
        speed = np.linalg.norm(velocity - up @ velocity * up)
        tilting = np.cross(belief.state.R_world_imu @ prior.motion.rates.mean(0), up)
        is_slow = (
            speed < tuning.CABIN_ENTRY_SPEED and np.linalg.norm(tilting) < tuning.CABIN_ENTRY_RATE
        )
        if CABIN not in belief.state.blocks:
            if not (scans and is_slow and _acceleration_sigma(belief) < tuning.CABIN_ENTRY_SIGMA):
                return Update(belief)
            self._heights.clear()
            belief = belief.with_block(CABIN, Cabin())
        if not (self._is_closed and is_slow or has_ridden(belief)):
            return Update(belief, details=True)

        # Where the LiDAR sees no floor, this gives the vertical motion to the cabin.
        rows = [(_row(belief, VELOCITY, up), up @ velocity, tuning.IN_CABIN_SPEED)]
        self._heights.append((belief.stamp_ns, up @ belief.state.position))
        span = (belief.stamp_ns - self._heights[0][0]) * 1e-9
        leaves = not self._is_closed and (span > tuning.OPEN_CABIN_STOP_S or not is_slow)
        steady = np.inf if leaves else tuning.CABIN_STEADY_SPEED
        stop = self._stop(belief, steady) if leaves or span > tuning.CABIN_STOP_S else []
        rows += stop
        rise = belief.state.blocks[CABIN].height
        if abs(rise) < tuning.DEPARTURE_M:
            self._level_ns = belief.stamp_ns
        is_creeping = belief.stamp_ns - self._level_ns > tuning.DEPARTURE_S * 1e9
        if (is_creeping or stop) and not has_ridden(belief):  # it has not left its floor
            height = belief.state.columns(CABIN).start
            # Without a floor in view, the rig's height in the cabin may be off by as much.
            unseen = np.linalg.norm(context.degeneracy.translations @ up) * tuning.SHORTEST_RIDE_M
            rows.append((_row(belief, height, 1.0), rise, tuning.CABIN_REST_SIGMA + unseen))
        by_state, residuals, sigmas = map(np.array, zip(*rows, strict=True))
        found = linear_update(belief, by_state, residuals, sigmas, context.noise_scale)
        return Update(found.belief, found.innovation, details=leaves)

    def conclude(self, prior: Belief, update: Update, is_accepted: bool) -> Belief:
        belief = update.belief if is_accepted else prior
        if has_ridden(belief):
            self._journal.notice(
                "lift",
                f"At {belief.stamp_ns / 1e9:.3f} s, near walls enclosed the rig while the IMU felt "
                "it rise or sink. That is taken for a ride in a lift, whose height only the IMU "
                "measures. If it was none, set lift.enabled to false.",
            )
        leaves = update.details and CABIN in belief.state.blocks
        return _left(belief) if leaves else belief

    def restart(self) -> None:
        self._heights.clear()

    def _stop(self, belief: Belief, steady: float) -> list[tuple[np.ndarray, float, float]]:
        """The Jacobians, residuals and sigmas of a cabin that stands, if its speeds allow that.

        Their median is then the error of the vertical velocity that the IMU has integrated. The
        last speed would not do, for the next ride may just have begun.
        """
        stamps_ns, in_cabin = zip(*self._heights, strict=True)
        self._heights.popleft()
        if (lag := len(stamps_ns) // 2) < 2:
            return []
        # Integrated back from now, since updates have moved the state meanwhile.
        state, times = _left(belief).state, (np.array(stamps_ns) - belief.stamp_ns) * 1e-9
        backwards = self._imu.integrate(state, belief.stamp_ns, stamps_ns[0])
        path = path_along(state.packed, backwards)[:, POSITION_ROW]
        rig = np.interp(-times, -backwards.times, path @ _up(belief))
        # A hand makes the rig's height unsteady, and a LiDAR that sees no floor the cabin's.
        spans = times[lag:] - times[:-lag]
        speeds = min(((h[lag:] - h[:-lag]) / spans for h in (rig, rig - in_cabin)), key=np.std)
        height = belief.state.columns(CABIN).start
        by_state = _row(belief, VELOCITY, _up(belief)) + _row(belief, height + 1, 1.0)
        drift, reach = np.median(speeds), 3 * (by_state @ belief.covariance @ by_state) ** 0.5
        steady += 3 * _acceleration_sigma(belief) * spans[0]
        if np.ptp(speeds) > steady or abs(drift) > reach + tuning.CABIN_STEADY_SPEED:
            return []
        self._heights.clear()
        return [(by_state, drift, tuning.CABIN_REST_SIGMA + np.std(speeds))]


def within_cabin(belief: Belief, scan: Scan) -> Scan:
    """After a ride, what lies beyond the door is not where the filter's pose would put it."""
    if not has_ridden(belief):
        return scan
    near = np.linalg.norm(scan.points, axis=1) < tuning.CABIN_SIZE_M
    return scan.taken(np.flatnonzero(near)) if near.any() else scan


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
    cabin = belief.state.blocks.get(CABIN)
    return cabin is not None and abs(cabin.height) > tuning.SHORTEST_RIDE_M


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


def _is_enclosed(belief: Belief, scans: list[Scan]) -> bool:
    """Whether the returns lie all round a small floor. A narrow view of a wall is no cabin."""
    reaches, state = np.zeros(_SECTORS), belief.state
    for scan in scans:
        if _sees_beyond_cabin(scan.points):
            return False
        points = scan.points[::_SAMPLE_STRIDE]
        is_far = np.einsum("ij,ij->i", points, points) > tuning.CABIN_SIZE_M**2
        R_level_imu = so3.from_roll_pitch(_up(belief)) @ state.R_world_imu
        x, y, z = R_level_imu @ state.blocks[scan.lidar].R_imu_lidar @ points.T
        sectors, level = np.arctan2(y, x) * (_SECTORS / 2 / np.pi) % _SECTORS, np.hypot(x, y)
        is_wall = (level > np.abs(z)) & ~is_far
        np.maximum.at(reaches, sectors[is_wall].astype(int) % _SECTORS, level[is_wall])
    seen = np.flatnonzero(reaches)
    if not len(seen) or np.diff(seen, append=seen[0] + _SECTORS).max() > _SECTORS / 2:
        return False
    return bool(np.pi * np.mean(reaches[seen] ** 2) < tuning.CABIN_AREA_M2)


@kernel
def _sees_beyond_cabin(points: np.ndarray) -> bool:
    far, enough = 0, tuning.BEYOND_CABIN_SHARE * -(-len(points) // _SAMPLE_STRIDE)
    for i in range(0, len(points), _SAMPLE_STRIDE):
        far += dot(row(points, i), row(points, i)) > tuning.CABIN_SIZE_M**2
        if far >= enough:
            return True
    return False


def _acceleration_sigma(belief: Belief) -> float:
    """Of the vertical acceleration that the IMU gives."""
    up = _up(belief)
    by_state = _row(belief, GRAVITY, up) - _row(belief, ACCEL_BIAS, up @ belief.state.R_world_imu)
    return float(by_state @ belief.covariance @ by_state) ** 0.5


def _up(belief: Belief) -> np.ndarray:
    return -belief.state.gravity / np.linalg.norm(belief.state.gravity)


def _row(belief: Belief, columns: int | slice, values: float | np.ndarray) -> np.ndarray:
    by_state = np.zeros(len(belief.covariance))
    by_state[columns] = values
    return by_state
