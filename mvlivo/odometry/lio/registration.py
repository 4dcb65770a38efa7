"""Registering one LiDAR's scans to a plane map."""

import math
from typing import NamedTuple

import numpy as np

from mvlivo.config.sections import LidarConfig
from mvlivo.geometry import se3, so3
from mvlivo.geometry.vectors import dot, row, store_rotated, subtract, vector
from mvlivo.geometry.voxel_table import ABSENT
from mvlivo.jit import kernel
from mvlivo.measurements import Scan
from mvlivo.odometry.esikf.consider import errors_of
from mvlivo.odometry.esikf.degeneracy import Degeneracy
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import Prior, advance, path_along
from mvlivo.odometry.esikf.state import POSE, POSITION, POSITION_ROW, Belief, State, summed_variance
from mvlivo.odometry.esikf.tuning import NOISE_MEMORY
from mvlivo.odometry.esikf.update import Innovation, NormalEquations, iterated_update
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.calibration import ELEVATION
from mvlivo.odometry.lio.degeneracy import Localisability, localisability
from mvlivo.odometry.lio.deskew import Sweep, deskew, raised, seen_from, thin, world_points
from mvlivo.odometry.lio.knots import Knots, knots_along, observed_at
from mvlivo.odometry.lio.plane_map import PlaneMap
from mvlivo.odometry.lio.point_noise import seen_range_noise, sensor_errors, with_pose_errors
from mvlivo.odometry.lio.point_to_plane import Matches, PosePrior, accumulate, agreement, match
from mvlivo.odometry.lio.sampling import sampled
from mvlivo.odometry.lio.voxels import DISTRIBUTION, PLANAR
from mvlivo.odometry.lio.weights import match_weights, regions_of

_SAMPLE_STRIDE = 10
_WORLD = State()
# Where the covariance of each knot's pose lies in that of all that a scan observes, flattened.
_POSES = np.arange(6 * tuning.KNOTS).reshape(-1, 6)
_BLOCKS = (_POSES.size + 1) * _POSES[:, :, None] + _POSES[:, None]


class Deskewed(NamedTuple):
    lidar: str
    dense: Sweep
    sparse: Sweep
    knots: Knots
    returns: np.ndarray  # the dense points as the LiDAR gave them
    intensities: np.ndarray
    errors: tuple[np.ndarray, np.ndarray, np.ndarray]  # the sparse points' `sensor_errors`

    def rigid(self) -> "Deskewed":
        return self._replace(dense=self.dense.rigid(), sparse=self.sparse.rigid())


class Registration(NamedTuple):
    belief: Belief
    scan: Deskewed  # anew, by the motion that the update has found
    degeneracy: Degeneracy
    matched_share: float  # of the points, which lie on a plane
    inlier_share: float | None  # the same among those near a plane, in the worst direction
    innovation: Innovation
    is_placed: bool = True  # its LiDAR's calibration is known well enough to map with it
    weak: Degeneracy = Degeneracy()  # the degenerate directions, and those that few planes hold
    # What it took off the position's covariance, if the pose may slip along them.
    weakly_gained: np.ndarray = np.zeros((3, 3))


class ScanMatcher:
    def __init__(
        self,
        config: LidarConfig,
        plane_map: PlaneMap,
        imu: ImuBuffer,
        is_thorough: bool = False,
        tests_degeneracy: bool = True,
    ) -> None:
        self.map, self._config, self._imu = plane_map, config, imu
        self._tests_degeneracy = tests_degeneracy
        self._factor = tuning.THOROUGH_FACTOR if is_thorough else 1.0
        self._cell_size, self._range_noise = plane_map.voxel_size / 2, config.range_noise_m
        self._directions, self._least = Localisability(), DISTRIBUTION

    def deskew(self, scan: Scan, belief: Belief) -> Deskewed:
        """The scan may end before or after the belief's instant."""
        state, extrinsic = belief.state, belief.state.blocks[scan.lidar]
        speed = min(math.hypot(*state.velocity.tolist()), 40)
        need = self._factor * self._need(belief)
        earliest = scan.times[0]  # but a scan that was cut may have it elsewhere
        scan = sampled(scan, round(need * tuning.POINTS_AT_REST + tuning.POINTS_A_SPEED * speed))

        end_ns = scan.stamp_ns + round(extrinsic.delay * 1e9)
        span = max(-float(min(earliest, scan.times.min())), 1e-3)
        at_end = state
        if end_ns != belief.stamp_ns:
            at_end = advance(state, self._imu.integrate(state, belief.stamp_ns, end_ns))
        backwards = self._imu.integrate(at_end, end_ns, end_ns - round(span * 1e9))
        path = path_along(at_end.packed, backwards)
        knots = knots_along(
            backwards, path, span, (end_ns - belief.stamp_ns) * 1e-9, float(scan.time_sigma)
        )
        T_imu_lidar = seen_from(state.packed, path, extrinsic.R_imu_lidar, extrinsic.position)
        points = raised(scan.points, extrinsic.elevation) if extrinsic.elevation else scan.points
        points = deskew(points, scan.times, backwards.times, T_imu_lidar)
        dense = Sweep(points, scan.times, state.velocity, T_imu_lidar[0, :3, 3].copy())
        sparse = self._thinned(
            dense, need * tuning.THINNED_AT_REST + tuning.THINNED_A_SPEED * speed
        )
        # Only the first LiDAR's elevation is estimated.
        up = state.R_world_imu @ extrinsic.R_imu_lidar[:, 2] * (scan.lidar == "lidar")
        noise, reach = self._noise(knots), tuning.BODY_RADIUS * self.map.voxel_size
        errors = sensor_errors(sparse, state.packed, tuple(up.tolist()), noise, reach)
        return Deskewed(scan.lidar, dense, sparse, knots, scan.points, scan.intensities, errors)

    def register(
        self, prior: Prior, scan: Deskewed, noise_scale: float = 1.0, is_further: bool = False
    ) -> Registration:
        """A scan `is_further` if another LiDAR holds the pose and has made the map. It then counts
        only for what is known of its calibration against that one."""
        sweep, knots, state = scan.sparse, scan.knots, prior.belief.state
        observed, pools = observed_at(knots, prior, scan.lidar), self.map.pools
        is_placed = True
        if is_further:
            mean, covariance = errors_of(prior.belief, observed.by_state)
            observed = observed._replace(covariance=observed.covariance + covariance)
            sigmas = np.sqrt(covariance.diagonal() + mean**2)[POSE]
            is_placed = bool((sigmas < np.repeat(tuning.PLACED_SIGMAS, 3)).all())
        covariances = observed.covariance.take(_BLOCKS)
        pose = PosePrior(state.position, sweep.times / knots.times[1], covariances)
        matched_at, origin = world_points(sweep, state), _origin(state, scan)
        noise, elevation_jacobians, _ = scan.errors
        located = self.map.locate(matched_at, origin)
        matches = match(pools, located, matched_at, noise, pose, self._least)
        if seen := seen_range_noise(pools, located[0], matched_at, origin):
            self._range_noise += NOISE_MEMORY * (seen - self._range_noise)
        directions = self._directions
        regions = regions_of(matched_at, self.map.voxel_size)

        def linearise(error: np.ndarray, iteration: int) -> NormalEquations:
            nonlocal matched_at, matches, directions
            points = matched_at
            if iteration:
                poses = _knot_poses(_WORLD, state, error)
                points = deskew(sweep.points, sweep.times, knots.times, poses)
            moved = iteration and _mean_distance(points, matched_at) > tuning.REMATCH_M
            if moved or (iteration and _is_loose(matches)):
                faded = pose._replace(covariances=covariances * tuning.POSE_FADE**iteration)
                matched_at = points
                matches = match(
                    pools, self.map.locate(points, origin), points, noise, faded, self._least
                )
            weights = match_weights(pools.planes, matches, points, regions, pose.pivot)
            terms = pools.planes, matches, weights, points, elevation_jacobians, pose
            if self._tests_degeneracy and (moved or iteration == 0):
                information, gradient = accumulate(*terms, *Localisability().to_accumulate())
                directions = localisability(
                    information, pools.planes, matches.planes, points, pose.pivot, self._directions
                )
                if not directions.weak.size:
                    return NormalEquations(information, gradient)
            return NormalEquations(*accumulate(*terms, *directions.to_accumulate()))

        belief, error, innovation = iterated_update(
            prior.belief, observed, linearise, tuning.MAX_ITERATIONS, noise_scale
        )
        self._directions = directions
        corrections = _knot_poses(belief.state, state, error)
        lidar_at = se3.apply(corrections[0], sweep.origin)

        def corrected(old: Sweep) -> Sweep:
            points = deskew(old.points, old.times, knots.times, corrections)
            return Sweep(points, old.times, belief.state.velocity, lidar_at)

        scan = Deskewed(scan.lidar, corrected(scan.dense), corrected(sweep), *scan[3:])
        fit = agreement(pools, matches, world_points(scan.sparse, belief.state), self.map.scans)
        is_ample = fit.least_support > tuning.AMPLE_SUPPORT and not directions.weak.size
        self._least = PLANAR if is_ample else DISTRIBUTION
        inliers = None if fit.near_planes < tuning.FEWEST_OVERLAPPING else fit.worst_share
        share = fit.on_planes / len(sweep.points)
        found = belief, scan, directions.degenerate, share, inliers, innovation
        if directions.weak.size:
            gained = (prior.belief.covariance - belief.covariance)[POSITION, POSITION]
            return Registration(*found, is_placed, directions.weak, gained * directions.may_slip)
        return Registration(*found, is_placed)

    def extend_map(self, belief: Belief, scan: Deskewed) -> None:
        state = belief.state
        by_elevation = np.zeros(6)
        if belief.consider is not None:  # the beams' elevation has moved the pose as well
            sensitivity = belief.consider.sensitivity
            own = sensitivity[state.columns("lidar").start + ELEVATION]
            by_elevation = sensitivity[POSE] @ own * (tuning.ELEVATION_MEMORY / (own @ own + 1e-30))
        points, noise, jacobians = with_pose_errors(
            world_points(scan.sparse, state),
            scan.errors,
            tuple(state.position.tolist()),
            belief.covariance,
            by_elevation,
        )
        self.map.insert(points, noise, _origin(state, scan), jacobians)

    def _need(self, prior: Belief) -> float:
        """The factor on the counts of points. With a good IMU among planes, few are enough."""
        doubt = abs(summed_variance(prior.covariance, POSITION)) ** 0.5 / tuning.SURE_POSITION_M
        factor = min(doubt, tuning.DOUBT_FACTOR) if doubt > 1 else 1.0
        return factor if self._least == PLANAR else tuning.FEW_PLANES_FACTOR

    def _thinned(self, sweep: Sweep, count: float) -> Sweep:
        """Thin with a cell that follows the scene's scale, so that the cost stays level."""
        sparse, count = thin(sweep, self._cell_size), min(count, tuning.MOST_THINNED)
        wanted = self._cell_size * math.sqrt(len(sparse.points) / count)
        least, greatest = (share * self.map.voxel_size for share in tuning.CELL_SIZES)
        self._cell_size = min(max(wanted, least), greatest)
        if wanted > greatest and count < tuning.MOST_THINNED:
            # A larger cell's centroid would lie off its surface.
            cells = len(sparse.points)
            kept = np.linspace(0, cells - 1, min(int(count), cells)).astype(int)
            sparse = sparse._replace(points=sparse.points.take(kept, 0), times=sparse.times[kept])
        return sparse

    def _noise(self, knots: Knots) -> tuple[float, float]:
        """In range and bearing. A centroid counts as one return, since those in a cell share much
        of their error."""
        rate = max(math.hypot(*twist[:3]) for twist in knots.twists.tolist())
        bearing = math.hypot(
            math.radians(self._config.bearing_noise_deg), rate * tuning.TIMING_NOISE_S
        )
        return max(self._range_noise, self._config.range_noise_m), bearing


def _origin(state: State, scan: Deskewed) -> np.ndarray:
    return state.R_world_imu @ scan.sparse.origin + state.position


@kernel
def _is_loose(matches: Matches) -> bool:
    """Whether the pose's uncertainty still outweighs the points' own."""
    found = loose = 0
    for i in range(0, len(matches.planes), _SAMPLE_STRIDE):
        found += matches.planes[i] != ABSENT
        loose += matches.total_variances[i] > 2 * matches.variances[i]
    return loose > found / 4


@kernel
def _mean_distance(points: np.ndarray, others: np.ndarray) -> float:
    total = 0.0
    for i in range(0, len(points), _SAMPLE_STRIDE):
        step = subtract(row(points, i), row(others, i))
        total += math.sqrt(dot(step, step))
    return total * _SAMPLE_STRIDE / len(points)


def _knot_poses(frame: State, prior: State, error: np.ndarray) -> np.ndarray:
    """For each knot, the pose that carries the sweep's points into a state's frame."""
    return seen_from(frame.packed, _corrected(prior.packed, error), so3.IDENTITY, _WORLD.position)


@kernel
def _corrected(packed: np.ndarray, error: np.ndarray) -> np.ndarray:
    states = np.zeros((len(error) // 6, POSITION_ROW + 1, 3))
    for k in range(len(states)):
        store_rotated(states[k], vector(error[6 * k :]), packed)
        for a in range(3):
            states[k, POSITION_ROW, a] = packed[POSITION_ROW, a] + error[6 * k + 3 + a]
    return states
