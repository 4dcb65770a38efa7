"""What a scan does to the filter and to the plane map."""

import math

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3
from mvlivo.geometry.voxel_table import ABSENT
from mvlivo.measurements import Scan
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.state import DIMENSION, MOTION, POSE, Belief, State
from mvlivo.odometry.esikf.update import NormalEquations, iterated_update
from mvlivo.odometry.lio.degeneracy import Degeneracy, find_degeneracy
from mvlivo.odometry.lio.deskew import Sweep, deskew, sampled, thin, world_points
from mvlivo.odometry.lio.plane_map import BUDGET, PlaneMap
from mvlivo.odometry.lio.point_noise import pose_covariances, sensor_covariances
from mvlivo.odometry.lio.point_to_plane import accumulate, match, share_on_planes

# Points deskewed of each scan. At speed, a surface passes in fewer scans and needs more of each.
_POINTS_AT_REST, _POINTS_A_SPEED = 12_000, 3000  # and for each m/s
_WANTED_POINTS = 3000  # after thinning
_CELL_SIZES = 0.2, 1.8  # the least and the greatest, in finest voxel edges
_TIMING_NOISE_S = 1e-3  # of a point against the IMU; in a turn it acts as bearing noise
_POSE_FADE = 0.25  # the pose's doubt widens the gate at first, then fades by this each iteration
_REMATCH_M = 0.01
_MAX_ITERATIONS = 15


class LidarUpdater:
    def __init__(self, config: Config, map_budget: int = BUDGET) -> None:
        self.map = PlaneMap(config.map.voxel_size_m, map_budget)
        self.degeneracy = Degeneracy()
        self.matched_share = 1.0  # of the last scan's points that lie on a plane
        self._config = config.lidar
        self._T_imu_lidar = se3.from_values(config.lidar.T_imu_lidar)
        self._cell_size = config.map.voxel_size_m / 2

    def deskew(self, scan: Scan, state: State, imu: ImuBuffer) -> Sweep:
        start_ns = scan.stamp_ns + round(scan.times.min() * 1e9)
        scan = sampled(
            scan, round(_POINTS_AT_REST + _POINTS_A_SPEED * min(math.hypot(*state.velocity), 40))
        )
        return deskew(scan, state, imu.integrate(state, scan.stamp_ns, start_ns), self._T_imu_lidar)

    def thin(self, sweep: Sweep) -> Sweep:
        """Thin with a cell that follows the scene's scale, so that the cost stays level."""
        sparse = thin(sweep, self._cell_size)
        wanted = self._cell_size * math.sqrt(len(sparse.points) / _WANTED_POINTS)
        least, greatest = (share * self.map.grids[0].edge for share in _CELL_SIZES)
        self._cell_size = min(max(wanted, least), greatest)
        return sparse

    def update(self, prior: Belief, sweep: Sweep, start: State) -> Belief:
        matched_at = world_points(sweep, start)
        noise = self._noise(prior, sweep, matched_at)
        pools, last_degeneracy = self.map.pools, self.degeneracy
        matches = match(pools, self.map.locate(matched_at), matched_at, *noise, 1.0)

        def linearise(state: State, iteration: int) -> NormalEquations:
            nonlocal matched_at, matches
            points = world_points(sweep, state) if iteration else matched_at
            moved = np.linalg.norm(points[::50] - matched_at[::50], axis=1).mean() > _REMATCH_M
            if moved:
                matched_at, located = points, self.map.locate(points)
                matches = match(pools, located, points, *noise, _POSE_FADE**iteration)
            arms = sweep.points @ state.R_world_imu.T
            block, part = accumulate(pools.planes, matches, points, arms, sweep.times)
            if moved or iteration == 0:
                self.degeneracy = find_degeneracy(
                    block, pools.planes, matches.planes, arms, last_degeneracy
                )
            keep = self.degeneracy.projector()
            information, gradient = np.zeros((DIMENSION, DIMENSION)), np.zeros(DIMENSION)
            information[MOTION, MOTION], gradient[MOTION] = keep @ block @ keep, keep @ part
            return NormalEquations(information, gradient)

        posterior = iterated_update(prior, start, linearise, _MAX_ITERATIONS)
        self.matched_share = share_on_planes(
            pools.planes, matches, world_points(sweep, posterior.state)
        )
        return posterior

    def extend_map(self, belief: Belief, sweep: Sweep) -> None:
        points = world_points(sweep, belief.state)
        self.map.insert(points, np.add(*self._noise(belief, sweep, points)))

    def surfaces(
        self, points: np.ndarray, tolerance: float = 0.02
    ) -> tuple[np.ndarray, np.ndarray]:
        """The normals of the planes that world points lie on, or zero, and the points' heights."""
        noise = np.empty((len(points), 3, 3))
        noise[:] = tolerance**2 * np.eye(3)
        indices = match(self.map.pools, self.map.locate(points), points, noise, noise, 0.0).planes
        planes = self.map.pools.planes
        normals = planes["normal"][indices] * (indices != ABSENT)[:, None]
        return normals, np.einsum("ij,ij->i", normals, points - planes["centre"][indices])

    def _noise(
        self, belief: Belief, sweep: Sweep, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The covariances of a sweep's world points: the sensor's share and the pose's."""
        origin = se3.apply(belief.state.T_world_imu, self._T_imu_lidar[:3, 3])
        bearing = math.radians(self._config.bearing_noise_deg)
        bearing = math.hypot(bearing, sweep.turn_rate * _TIMING_NOISE_S)
        return (
            sensor_covariances(points, origin, self._config.range_noise_m, bearing),
            pose_covariances(points, belief.state.position, belief.covariance[POSE, POSE].copy()),
        )
