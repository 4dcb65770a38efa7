"""A search for the velocity at the start. At road speeds, the filter alone cannot find the way."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry.voxel_table import cell_keys
from mvlivo.measurements import Scan
from mvlivo.odometry import tuning
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import propagate
from mvlivo.odometry.esikf.state import Belief, State
from mvlivo.odometry.lio.deskew import world_points
from mvlivo.odometry.lio.plane_map import PlaneMap
from mvlivo.odometry.lio.registration import ScanMatcher

_MAP_BUDGET = 150_000
_VELOCITIES_AT_ONCE = 64


class _Voters(NamedTuple):
    """Points on the upright surfaces of one scan."""

    belief: Belief
    planes: PlaneMap  # of that scan alone
    points: np.ndarray
    normals: np.ndarray  # toward the LiDAR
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
            # A surface has one side, or one wall of an aisle would pass for the other.
            alike &= np.einsum("vpi,pi->vp", moved - before.belief.state.position, normals) < 0
            support[some] += np.tensordot(alike, normal_moments, 1)
    return _score(support, total)


def _score(support: np.ndarray, votes: float) -> np.ndarray:
    """The determinant lets a few faces across a street count as much as the long walls along it."""
    return np.linalg.det(support + (3 + 0.01 * votes) * np.eye(2))


def _voters(scan: Scan, imu: ImuBuffer, belief: Belief, config: Config) -> _Voters:
    planes, origin = PlaneMap(config.map.voxel_size_m, _MAP_BUDGET), belief.state.position
    matcher = ScanMatcher(config.lidars[scan.lidar], planes, imu)
    deskewed = matcher.deskew(scan, belief)
    matcher.extend_map(Belief(belief.stamp_ns, belief.state, 0 * belief.covariance), deskewed)
    points = world_points(deskewed.sparse, belief.state)
    normals, rays = planes.surfaces(points, origin=origin)[0], points - origin
    ranges, heights = np.linalg.norm(rays, axis=1), (normals * rays).sum(1)
    normals *= -np.sign(heights)[:, None]
    # Scan lines on rough ground make false planes along the rays, which move with the sensor.
    facing = np.abs(heights) > tuning.VOTER_FACING * ranges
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
    return _Voters(belief, planes, points[chosen], normals[chosen], votes)


def _share_of_its_place(points: np.ndarray) -> np.ndarray:
    """Each place has one vote, so that a lorry alongside counts no more than a distant post.

    Places are low, so that what rises above people and traffic has more votes.
    """
    keys = cell_keys(points * (1.0, 1.0, 2.0), tuning.PLACE_SIZE_M, 0.0, 0)
    _, places, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return 1 / counts[places]
