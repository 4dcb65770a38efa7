"""A search for the velocity at the start. At road speeds, the filter alone cannot find the way."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry.vectors import add, row
from mvlivo.geometry.voxel_table import ABSENT, cell_key, cell_keys, claim_all, find, new_table
from mvlivo.jit import kernel
from mvlivo.measurements import Scan
from mvlivo.odometry import tuning
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import propagate
from mvlivo.odometry.esikf.state import Belief, State
from mvlivo.odometry.lio.deskew import world_points
from mvlivo.odometry.lio.plane_map import PlaneMap
from mvlivo.odometry.lio.registration import ScanMatcher

_MAP_BUDGET = 150_000
_VELOCITIES_AT_ONCE, _STEPS_A_CELL = 64, 2


class _Voters(NamedTuple):
    """Points on the upright surfaces of one scan."""

    belief: Belief
    planes: PlaneMap  # of that scan alone
    returns: np.ndarray  # all of them, in the world
    points: np.ndarray
    normals: np.ndarray
    votes: np.ndarray


def search_velocity(scans: list[Scan], imu: ImuBuffer, state: State, config: Config) -> np.ndarray:
    """The level velocity that lays the most surfaces of each scan on like ones of the last."""
    top, step = tuning.TOP_START_SPEED, tuning.SPEED_STEP
    speeds = np.arange(-top, top + 1, step)
    velocities = np.array([(x, y, 0.0) for x in speeds for y in speeds if np.hypot(x, y) <= top])
    belief, voters = Belief(scans[0].stamp_ns, state, np.zeros((state.dimension,) * 2)), []
    for scan in _a_turn_apart(scans)[: tuning.SEARCH_SCANS]:
        belief = propagate(belief, imu, scan.stamp_ns, config.imu).belief
        voters.append(_voters(scan, imu, belief, config))
    ranks = np.argsort(-_scores(velocities, voters, tuning.SHORTLIST_STRIDE), kind="stable")
    is_slow = np.linalg.norm(velocities, axis=1) <= 2 * step
    velocities = velocities[np.union1d(ranks[: tuning.SHORTLIST], np.flatnonzero(is_slow))]
    scores = _scores(velocities, voters, 1)
    # Where the scene cannot tell velocities apart, as along a tunnel, take the slowest.
    by_chance = max(scores.max() ** 0.5 - tuning.CHANCE_VOTES, 0) ** 2
    plausible = velocities[scores >= min(tuning.PLAUSIBLE_SCORE_SHARE * scores.max(), by_chance)]
    return plausible[np.argmin(np.linalg.norm(plausible, axis=1))]


def missed_velocity(
    scans: list[Scan], imu: ImuBuffer, path: list[Belief], config: Config, is_calm: bool
) -> np.ndarray:
    """What a path through these scans lacks, if it has followed a crowd and not the ground.

    The IMU cannot tell the two apart. But within a second people scatter, and buildings do not. So
    the ground's velocity is the sharper peak of the score. If the IMU `is_calm`, rest is likely,
    and needs only to be one of the peaks.
    """
    voters = [_voters(scans[k], imu, path[k], config) for k in (0, 1, 2, -3, -2, -1)]
    (width, height), seconds = tuning.CROWD_CELL_M, (path[-2].stamp_ns - path[1].stamp_ns) * 1e-9
    step = width / _STEPS_A_CELL / seconds
    reach, stretch = round(tuning.SPEED_STEP / step), (1, 1, width / height)
    support = np.zeros((2 * reach + 1, 2 * reach + 1, 2, 2))
    for before, now in zip(voters[:3], voters[3:], strict=True):
        table = new_table(len(before.returns))
        claim_all(table, cell_keys(before.returns * stretch, width, 0.0, 0), 0)
        shift = step * (now.belief.stamp_ns - before.belief.stamp_ns) * 1e-9
        _add_support(support, table, now.points * stretch, now.normals, now.votes, width, shift)
    scores = np.sqrt(_score(support, sum(each.votes.sum() for each in voters[3:])))
    # A wall makes a ridge. A peak also falls off along that.
    angles, padded = np.arange(8) * np.pi / 8, np.pad(scores, 2 * _STEPS_A_CELL, "edge")
    around = [
        np.roll(padded, shift, (0, 1)) + np.roll(padded, -shift, (0, 1))
        for shift in np.rint(2 * _STEPS_A_CELL * np.c_[np.cos(angles), np.sin(angles)]).astype(int)
    ]
    inner = (slice(2 * _STEPS_A_CELL, -2 * _STEPS_A_CELL),) * 2
    peaks = scores - np.max(around, axis=0)[inner] / 2
    offsets = step * (np.indices(scores.shape).reshape(2, -1).T - reach)
    velocity = (path[-2].state.position - path[1].state.position) / seconds
    is_rest = is_calm & (np.linalg.norm(velocity[:2] + offsets, axis=1) < 2 * tuning.REST_SPEED)
    is_rival = scores > tuning.RIVAL_SHARE * scores[reach, reach]
    is_rival &= peaks > tuning.PEAK_SIGMAS * np.sqrt(scores)
    is_best, is_higher = peaks == peaks.max(), scores > scores[reach, reach]
    at_rest = is_rest & (is_rival | is_best & is_higher).ravel()
    for chosen in (at_rest, (is_best & is_rival).ravel()):
        if chosen.any():
            return np.append(offsets[chosen][peaks.ravel()[chosen].argmax()], 0)
    return np.zeros(3)


def _a_turn_apart(scans: list[Scan]) -> list[Scan]:
    """Scans that come faster may each hold another part of the turn, and not overlap."""
    chosen = scans[:1]
    for scan in scans:
        if scan.stamp_ns - chosen[-1].stamp_ns > 0.9e9 * tuning.TURN_S:
            chosen.append(scan)
    return chosen if len(chosen) > 1 else [scans[0], scans[-1]]


def _scores(velocities: np.ndarray, voters: list[_Voters], stride: int) -> np.ndarray:
    support, total = np.zeros((len(velocities), 2, 2)), 0.0
    for before, now in pairwise(voters):
        interval = (now.belief.stamp_ns - before.belief.stamp_ns) * 1e-9
        points, normals, votes = (each[::stride] for each in (now.points, now.normals, now.votes))
        normal_moments = stride * votes[:, None, None] * normals[:, :2, None] * normals[:, None, :2]
        total += now.votes.sum()
        for start in range(0, len(velocities), stride * _VELOCITIES_AT_ONCE):
            some = slice(start, start + stride * _VELOCITIES_AT_ONCE)
            moved = points + interval * velocities[some, None]
            found, _ = before.planes.surfaces(
                moved.reshape(-1, 3), tuning.SPEED_STEP * interval / 4, now.belief.state.position
            )
            alike = np.abs(np.einsum("vpi,pi->vp", found.reshape(moved.shape), normals)) > 0.9
            support[some] += np.tensordot(alike, normal_moments, 1)
    return _score(support, total)


def _score(support: np.ndarray, votes: float) -> np.ndarray:
    """The determinant lets a few faces across a street count as much as the long walls along it."""
    return np.linalg.det(support + (3 + 0.01 * votes) * np.eye(2))


@kernel
def _add_support(
    support: np.ndarray,
    table: np.ndarray,
    points: np.ndarray,
    normals: np.ndarray,
    votes: np.ndarray,
    cell: float,
    step: float,
) -> None:
    """For each level shift by whole steps, add the voters that then meet an earlier return."""
    reach = len(support) // 2
    for i in range(len(points)):
        for x in range(len(support)):
            for y in range(len(support)):
                point = add(row(points, i), ((x - reach) * step, (y - reach) * step, 0.0))
                if find(table, cell_key(point, cell, 0.0, 0)) != ABSENT:
                    for a in range(2):
                        for b in range(2):
                            support[x, y, a, b] += votes[i] * normals[i, a] * normals[i, b]


def _voters(scan: Scan, imu: ImuBuffer, belief: Belief, config: Config) -> _Voters:
    planes, origin = PlaneMap(config.map.voxel_size_m, _MAP_BUDGET), belief.state.position
    matcher = ScanMatcher(config.lidars[scan.lidar], planes, imu)
    deskewed = matcher.deskew(scan, belief)
    matcher.extend_map(Belief(belief.stamp_ns, belief.state, 0 * belief.covariance), deskewed)
    points = world_points(deskewed.sparse, belief.state)
    normals, rays = planes.surfaces(points, origin=origin)[0], points - origin
    ranges = np.linalg.norm(rays, axis=1)
    # Scan lines on rough ground make false planes along the rays, which move with the sensor.
    facing = np.abs((normals * rays).sum(1)) > tuning.VOTER_FACING * ranges
    upright = (np.abs(normals[:, 2]) < 0.8) & facing
    far = upright & (ranges > tuning.OWN_VEHICLE_M)
    chosen = np.flatnonzero(far if far.sum() >= tuning.VOTERS / 4 else upright)
    # Prefer the rarer of the two level directions, or the long walls would crowd it out.
    level = normals[chosen, :2]
    leverage = (level @ np.linalg.inv(level.T @ level + np.eye(2)) * level).sum(1)
    leverage *= _share_of_its_place(points[chosen]) ** 0.5
    marks = np.cumsum(leverage) * tuning.VOTERS / (leverage.sum() + 1e-9)
    chosen = chosen[np.diff(np.floor(marks), prepend=-1) > 0]
    votes = _share_of_its_place(points[chosen])
    votes *= len(votes) / (votes.sum() + 1e-9)
    returns = world_points(deskewed.dense, belief.state)
    return _Voters(belief, planes, returns, points[chosen], normals[chosen], votes)


def _share_of_its_place(points: np.ndarray) -> np.ndarray:
    """Each place has one vote, so that a lorry alongside counts no more than a distant post.

    Places are low, so that what rises above people and traffic has more votes.
    """
    keys = cell_keys(points * (1.0, 1.0, 2.0), tuning.PLACE_SIZE_M, 0.0, 0)
    _, places, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return 1 / counts[places]
