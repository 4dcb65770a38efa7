"""Registering one LiDAR's scans to a plane map."""

import math
from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import LidarConfig
from mvlivo.geometry import se3, so3
from mvlivo.geometry.voxel_table import ABSENT
from mvlivo.measurements import Scan
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import Prior, advance
from mvlivo.odometry.esikf.state import IMU, POSE, Belief, State
from mvlivo.odometry.esikf.update import NormalEquations, Observed, iterated_update
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.calibration import ELEVATION
from mvlivo.odometry.lio.degeneracy import Degeneracy, find_degeneracy
from mvlivo.odometry.lio.deskew import (
    Sweep,
    by_elevation,
    deskew,
    poses_along,
    sampled,
    thin,
    world_points,
)
from mvlivo.odometry.lio.plane_map import PlaneMap
from mvlivo.odometry.lio.point_noise import pose_covariances, sensor_covariances
from mvlivo.odometry.lio.point_to_plane import Matches, PosePrior, accumulate, agreement, match


class Knots(NamedTuple):
    """The IMU's motion at even steps back through a scan, as it was assumed in deskewing."""

    times: np.ndarray  # (M,) seconds after the scan's end, descending from 0
    end: float  # the scan's end, in seconds after the filter's instant
    poses: np.ndarray  # (M, 4, 4) T_world_imu
    twists: np.ndarray  # (M, 6) angular and linear velocity, in the world's axes


class Deskewed(NamedTuple):
    lidar: str
    dense: Sweep
    sparse: Sweep
    members: np.ndarray  # how many returns each sparse point is the mean of
    knots: Knots

    def rigid(self) -> "Deskewed":
        return self._replace(sparse=self.sparse.rigid())


class Registration(NamedTuple):
    belief: Belief
    scan: Deskewed  # anew, by the motion that the update has found
    degeneracy: Degeneracy
    matched_share: float  # of the points, which lie on a plane
    agreement: float | None  # the same among those near a plane, in the worst direction
    innovation: float


class ScanMatcher:
    def __init__(self, config: LidarConfig, plane_map: PlaneMap, imu: ImuBuffer) -> None:
        self.map, self._config, self._imu = plane_map, config, imu
        self._cell_size = plane_map.voxel_size / 2
        self._degeneracy = Degeneracy()

    def deskew(self, scan: Scan, belief: Belief) -> Deskewed:
        """The scan may end before or after the belief's instant."""
        state, mounting = belief.state, belief.state.blocks[scan.lidar]
        end_ns, span = scan.stamp_ns + round(mounting.delay * 1e9), max(-scan.times.min(), 1e-3)
        at_end = state
        if end_ns != belief.stamp_ns:
            at_end = advance(state, self._imu.integrate(state, belief.stamp_ns, end_ns))
        backwards = self._imu.integrate(at_end, end_ns, end_ns - round(span * 1e9))
        poses = poses_along(at_end, backwards)
        T_imu_lidar = se3.inverse(state.T_world_imu) @ poses @ mounting.T_imu_lidar

        speed = min(math.hypot(*state.velocity), 40)
        scan = sampled(scan, round(tuning.POINTS_AT_REST + tuning.POINTS_A_SPEED * speed))
        points = scan.points
        if mounting.elevation:
            points = points + np.float32(mounting.elevation * by_elevation(points, (0.0, 0.0, 1.0)))
        points = deskew(points, scan.times, backwards.times, T_imu_lidar)
        dense = Sweep(points, scan.times, state.velocity, T_imu_lidar[0, :3, 3].copy())

        times = np.linspace(0, -span, tuning.KNOTS)
        gaps = np.abs(backwards.times - times[:, None])
        # Averaged over a knot's span, since the gyro's noise would pass for motion.
        weights = np.maximum(1 + gaps / times[1], 1e-9)
        rates = np.einsum("kij,kj->ki", poses[:, :3, :3], backwards.rates)
        velocities = at_end.velocity + backwards.velocities @ at_end.R_world_imu.T
        velocities += backwards.times[:, None] * state.gravity
        twists = weights @ np.hstack([rates, velocities]) / weights.sum(1, keepdims=True)
        knots = Knots(times, (end_ns - belief.stamp_ns) * 1e-9, poses[gaps.argmin(1)], twists)
        return Deskewed(scan.lidar, dense, *self._thinned(dense), knots)

    def register(self, prior: Prior, scan: Deskewed) -> Registration:
        sweep, knots, state = scan.sparse, scan.knots, prior.belief.state
        observed, count, pools = _observed(prior, scan), len(knots.times), self.map.pools
        covariances = np.einsum(
            "kakb->kab", observed.covariance[:-1, :-1].reshape(count, 6, count, 6)
        )
        pose = PosePrior(state.position, sweep.times / knots.times[1], covariances.copy())
        matched_at, origin = world_points(sweep, state), _origin(state, scan)
        noise, rises = self._sensor_noise(state, scan, matched_at), _rises(state, scan)
        matches = match(pools, self.map.locate(matched_at, origin), matched_at, noise, pose)
        degeneracy = self._degeneracy

        def linearise(error: np.ndarray, iteration: int) -> NormalEquations:
            nonlocal matched_at, matches, degeneracy
            points = matched_at
            if iteration:
                points = deskew(sweep.points, sweep.times, knots.times, _corrected(state, error))
            moved = (
                np.linalg.norm(points[::50] - matched_at[::50], axis=1).mean() > tuning.REMATCH_M
            )
            if moved or (iteration and _is_loose(matches)):
                faded = pose._replace(covariances=covariances * tuning.POSE_FADE**iteration)
                matched_at = points
                matches = match(pools, self.map.locate(points, origin), points, noise, faded)
            information, gradient = accumulate(pools.planes, matches, points, rises, pose)
            if moved or iteration == 0:
                whole = information[:-1, :-1].reshape(count, 6, count, 6).sum((0, 2))
                degeneracy = find_degeneracy(
                    whole, pools, matches.planes, points - pose.pivot, self._degeneracy
                )
            if len(degeneracy.rotations) + len(degeneracy.translations):
                keep = np.eye(len(gradient))
                keep[:-1, :-1] = np.kron(np.eye(count), degeneracy.projector())
                information, gradient = keep @ information @ keep, keep @ gradient
            return NormalEquations(information, gradient)

        belief, error, innovation = iterated_update(
            prior.belief, observed, linearise, tuning.MAX_ITERATIONS
        )
        self._degeneracy = degeneracy
        corrections = se3.inverse(belief.state.T_world_imu) @ _corrected(state, error)

        def corrected(old: Sweep, times: np.ndarray) -> Sweep:
            points = deskew(old.points, times, knots.times, corrections)
            origin = se3.apply(corrections[0], old.origin)
            return Sweep(points, old.times, belief.state.velocity, origin)

        scan = scan._replace(
            dense=corrected(scan.dense, scan.dense.times), sparse=corrected(sweep, sweep.times)
        )
        on, off = agreement(pools, matches, world_points(scan.sparse, belief.state), self.map.scans)
        share = on.trace() / len(sweep.points)
        return Registration(belief, scan, degeneracy, share, _worst_share(on, off), innovation)

    def extend_map(self, belief: Belief, scan: Deskewed) -> None:
        state, kept = belief.state, self.beyond_body(scan.sparse)
        if not kept.all():
            sweep = scan.sparse
            sweep = sweep._replace(points=sweep.points.compress(kept, 0), times=sweep.times[kept])
            scan = scan._replace(sparse=sweep, members=scan.members[kept])
        points = world_points(scan.sparse, state)
        noise = pose_covariances(points, state.position, belief.covariance[POSE, POSE].copy())
        noise += self._sensor_noise(state, scan, points)
        self.map.insert(points, noise, _origin(state, scan), _rises(state, scan))

    def beyond_body(self, sweep: Sweep) -> np.ndarray:
        rays, radius = sweep.points - sweep.origin, tuning.BODY_RADIUS * self.map.voxel_size
        return np.einsum("ij,ij->i", rays, rays) > radius**2

    def _thinned(self, sweep: Sweep) -> tuple[Sweep, np.ndarray]:
        """Thin with a cell that follows the scene's scale, so that the cost stays level."""
        sparse, members = thin(sweep, self._cell_size)
        wanted = self._cell_size * math.sqrt(len(sparse.points) / tuning.WANTED_POINTS)
        least, greatest = (share * self.map.voxel_size for share in tuning.CELL_SIZES)
        self._cell_size = min(max(wanted, least), greatest)
        return sparse, members

    def _sensor_noise(self, state: State, scan: Deskewed, points: np.ndarray) -> np.ndarray:
        origin = _origin(state, scan)
        rate = np.linalg.norm(scan.knots.twists[:, :3], axis=1).max()
        bearing = math.hypot(
            math.radians(self._config.bearing_noise_deg), rate * tuning.TIMING_NOISE_S
        )
        shares = np.maximum(1 / scan.members, tuning.LEAST_NOISE_SHARE)
        return sensor_covariances(points, origin, self._config.range_noise_m * shares**0.5, bearing)


def _observed(prior: Prior, scan: Deskewed) -> Observed:
    """The errors of the knots' poses, with the IMU's noise in the scan, and of the elevation."""
    belief, knots = prior.belief, scan.knots
    state, count = belief.state, len(knots.times)
    by_state: np.ndarray = np.zeros((count, 6, len(belief.covariance)))
    by_state[..., IMU], by_noise = prior.pose_jacobians(knots.end + knots.times)
    by_state[..., state.columns(scan.lidar)] = state.blocks[scan.lidar].pose_jacobians(
        knots.poses[:, :3, :3], knots.twists
    )
    levers = so3.hat(knots.poses[:, :3, 3] - state.position)  # all turn about the one pivot
    for jacobians in (by_state, by_noise):
        jacobians[:, 3:] += levers @ jacobians[:, :3]
    by_state, by_noise = by_state.reshape(6 * count, -1), by_noise.reshape(6 * count, -1)

    elevation = np.zeros(len(belief.covariance))
    elevation[state.columns(scan.lidar)][ELEVATION] = 1
    by_state, by_noise = np.vstack([by_state, elevation]), np.vstack([by_noise, 0 * by_noise[0]])

    shared = prior.by_noise @ by_noise.T  # that same noise has made the state uncertain
    cross_covariance = belief.covariance @ by_state.T
    cross_covariance[IMU] += shared
    covariance = by_state @ cross_covariance + (by_state[:, IMU] @ shared).T + by_noise @ by_noise.T
    tolerance = np.resize(np.repeat([tuning.SETTLED_RAD, tuning.SETTLED_M], 3), len(by_state))
    return Observed(by_state, covariance, cross_covariance, tolerance)


def _is_loose(matches: Matches) -> bool:
    """Whether the pose's uncertainty still outweighs the points' own."""
    found = matches.planes[::10] != ABSENT
    return bool(
        (matches.spreads[::10][found] > 2 * matches.variances[::10][found]).sum() > found.sum() / 4
    )


def _origin(state: State, scan: Deskewed) -> np.ndarray:
    return se3.apply(state.T_world_imu, scan.sparse.origin)


def _rises(state: State, scan: Deskewed) -> np.ndarray:
    """How the sparse points move in the world with their beams' elevation.

    The map keeps that for one LiDAR alone, so only the first one's elevation is estimated.
    """
    sweep, R = scan.sparse, state.R_world_imu
    if scan.lidar != "lidar":
        return np.zeros_like(sweep.points)
    rays = (sweep.points - sweep.origin) @ R.T - sweep.times[:, None] * state.velocity
    return by_elevation(rays, tuple(R @ state.blocks[scan.lidar].R_imu_lidar[:, 2]))


def _corrected(state: State, error: np.ndarray) -> np.ndarray:
    """For each knot, the pose that carries the sweep's points into the world."""
    return np.array(
        [
            se3.pose(so3.exp(part[:3]) @ state.R_world_imu, state.position + part[3:])
            for part in error[:-1].reshape(-1, 6)
        ]
    )


def _worst_share(on: np.ndarray, off: np.ndarray) -> float | None:
    """By direction, since the ground fits wherever the scan slides. None without overlap."""
    if (on + off).trace() < tuning.FEWEST_OVERLAPPING:
        return None
    benefit = tuning.FEWEST_OVERLAPPING * np.eye(3)
    return float(np.linalg.eigvals(np.linalg.solve(on + off + benefit, on + benefit)).real.min())
