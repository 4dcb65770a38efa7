"""A search for the velocity at the start. At road speeds, the filter alone cannot find the way."""

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.measurements import Scan
from mvlivo.odometry import tuning
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import propagate
from mvlivo.odometry.esikf.state import Belief, State
from mvlivo.odometry.lio.deskew import world_points
from mvlivo.odometry.lio.plane_map import PlaneMap
from mvlivo.odometry.lio.registration import ScanMatcher

_POINTS = 400  # from each scan
_OWN_BODY_M = 3.0  # what is nearer may ride along, and would vote for rest
_LEAST_FACING = 0.3  # cosine between a ray and its plane's normal
_MAP_BUDGET = 400_000


def search_velocity(scans: list[Scan], imu: ImuBuffer, state: State, config: Config) -> np.ndarray:
    """The level velocity that lays the most walls of each scan on like walls of the scan before."""
    speeds = np.arange(-tuning.TOP_START_SPEED, tuning.TOP_START_SPEED + 1, tuning.SPEED_STEP)
    velocities = np.array(
        [(x, y, 0.0) for x in speeds for y in speeds if np.hypot(x, y) <= tuning.TOP_START_SPEED]
    )
    support, voters = np.zeros((len(velocities), 2, 2)), 0
    belief, before = Belief(scans[0].stamp_ns, state, np.zeros((state.dimension,) * 2)), None
    for scan in scans[: tuning.SEARCH_SCANS]:
        interval = (scan.stamp_ns - belief.stamp_ns) * 1e-9
        belief = propagate(belief, imu, scan.stamp_ns, config.imu).belief
        planes, points, normals = _walls(scan, imu, belief, config)
        if before is not None:
            voters += len(points)
            for start in range(0, len(velocities), 64):
                moved = points + interval * velocities[start : start + 64, None]
                found = before.surfaces(moved.reshape(-1, 3), tuning.SPEED_STEP * interval / 4, belief.state.position)[0]
                alike = np.abs(np.einsum("vpi,pi->vp", found.reshape(moved.shape), normals)) > 0.9
                support[start : start + 64] += np.tensordot(
                    alike, normals[:, :2, None] * normals[:, None, :2], 1
                )
        before = planes
    # The determinant lets a few faces across a street count as much as the long walls along it.
    scores = np.linalg.det(support + (3 + 0.01 * voters) * np.eye(2))
    # Where the scene cannot tell velocities apart, as along a tunnel, take the slowest.
    plausible = velocities[scores >= 0.85 * scores.max()]
    return plausible[np.argmin(np.linalg.norm(plausible, axis=1))]


def _walls(
    scan: Scan, imu: ImuBuffer, belief: Belief, config: Config
) -> tuple[PlaneMap, np.ndarray, np.ndarray]:
    """A map of this scan alone, and points on its upright planes with their normals."""
    planes = PlaneMap(config.map.voxel_size_m, _MAP_BUDGET)
    matcher = ScanMatcher(config.lidars[scan.lidar], planes, imu)
    deskewed = matcher.deskew(scan, belief)
    matcher.extend_map(Belief(belief.stamp_ns, belief.state, 0 * belief.covariance), deskewed)
    points = world_points(deskewed.sparse, belief.state)
    normals, rays = planes.surfaces(points, origin=belief.state.position)[0], points - belief.state.position
    ranges = np.linalg.norm(rays, axis=1)
    # Scan lines on rough ground make false planes along the rays, which move with the sensor.
    walls = (np.abs(normals[:, 2]) < 0.8) & (
        np.abs((normals * rays).sum(1)) > _LEAST_FACING * ranges
    )
    far = walls & (ranges > _OWN_BODY_M)
    chosen = np.flatnonzero(far if far.sum() >= _POINTS / 4 else walls)
    # Prefer the rarer of the two level directions, or the long walls would crowd it out.
    level = normals[chosen, :2]
    leverage = (level @ np.linalg.inv(level.T @ level + np.eye(2)) * level).sum(1)
    marks = np.cumsum(leverage) * _POINTS / (leverage.sum() + 1e-9)
    chosen = chosen[np.diff(np.floor(marks), prepend=-1) > 0]
    return planes, points[chosen], normals[chosen]
