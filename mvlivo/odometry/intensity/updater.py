"""What the scans' intensities do to the filter, along the directions in which geometry is weak."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mvlivo.config.schema import Config
from mvlivo.geometry import se3, so3
from mvlivo.geometry.statistics import rms
from mvlivo.journal import Journal
from mvlivo.odometry.esikf.degeneracy import Degeneracy
from mvlivo.odometry.esikf.propagation import Prior
from mvlivo.odometry.esikf.state import POSE, POSITION, ROTATION, VELOCITY, Belief, Block
from mvlivo.odometry.esikf.update import NormalEquations, Observed, Posterior, iterated_update
from mvlivo.odometry.esikf.updater import Context, Update
from mvlivo.odometry.intensity import residuals, tuning
from mvlivo.odometry.intensity.response import Response, knots_of
from mvlivo.odometry.intensity.texture import TextureMap
from mvlivo.odometry.lio.deskew import world_points
from mvlivo.odometry.lio.plane_map import PlaneMap
from mvlivo.odometry.lio.registration import Registration

ANCHOR = "texture_anchor"
_FAN = np.array([(np.cos(angle), np.sin(angle)) for angle in np.arange(8) * np.pi / 8])


@dataclass(frozen=True)
class Anchor(Block):
    """The texture map's own correction, as a twist about the world's origin.

    The map is as unsure as the poses that built it, so it measures only the motion since then.
    """

    values: np.ndarray


class _Returns(NamedTuple):
    """Those of one scan that lie on a surface."""

    points: np.ndarray  # in the world, under the prior
    times: np.ndarray
    intensities: np.ndarray
    knots: np.ndarray
    response: Response


class _Placed(NamedTuple):
    prior: Belief
    returns: list[_Returns]


class IntensityUpdater:
    """It takes the registered scans of one pose."""

    title = "LiDAR's intensity"
    possible_causes = "a pattern that repeats, glossy surfaces, or surfaces that move"

    def __init__(self, config: Config, plane_map: PlaneMap, journal: Journal) -> None:
        self._lidars = [name for name, lidar in config.lidars.items() if lidar.use_intensity]
        self._planes, self._stage = plane_map, journal.stage
        self._texture, self._responses = TextureMap(), dict[str, Response]()
        self._needed_ns, self._is_current = -(2**62), False

    def update(self, prior: Prior, scans: list[Registration], context: Context) -> Update:
        belief = prior.belief
        if context.degeneracy.size:
            self._needed_ns = belief.stamp_ns
        if belief.stamp_ns - self._needed_ns > tuning.KEPT_S * 1e9:
            return Update(_unanchored(belief))
        with self._stage("intensity"):
            if not (returns := [each for each in map(self._returns, scans) if each]):
                return Update(belief)
            placed = _Placed(belief, returns)
            if not (self._is_current and ANCHOR in belief.state.blocks):
                return Update(_unanchored(belief), details=placed)
            return self._register(placed, context)

    def conclude(self, prior: Belief, update: Update, is_accepted: bool) -> Belief:
        belief = update.belief if is_accepted else _unanchored(prior)
        if update.details is None:
            return belief
        with self._stage("intensity"):
            if ANCHOR not in belief.state.blocks:
                self._texture.clear()
                belief, self._is_current = belief.with_block(ANCHOR, Anchor(np.zeros(6))), True
            before, returns = update.details
            for points, times, intensities, knots, response in returns:
                points = _in_texture(_moved(points, times, before, belief), belief)
                indices = self._texture.locate(points)
                scan = residuals.Located(points, intensities.astype(float), indices)
                expected = residuals.expected_reflectances(self._texture.cells, scan)
                response.learn(knots, intensities, expected)
                share = self._texture.insert(points, response.reflectances(knots, intensities))
                belief = _inheriting(belief, share)
        return belief

    def restart(self) -> None:
        self._is_current = False

    def _returns(self, found: Registration) -> _Returns | None:
        scan, state = found.scan, found.belief.state
        if scan.lidar not in self._lidars or not np.ptp(scan.intensities):
            return None
        points, origin = (
            world_points(scan.dense, state),
            se3.apply(state.T_world_imu, scan.dense.origin),
        )
        some = np.arange(0, len(points), len(points) // tuning.MOST_POINTS + 1)
        rays = points[some] - origin
        normals, _ = self._planes.surfaces(points[some], tuning.PLANE_TOLERANCE_M, origin)
        ranges = np.sqrt(np.einsum("ij,ij->i", rays, rays))
        facings = np.minimum(np.abs(np.einsum("ij,ij->i", normals, rays)) / ranges, 1)
        is_usable = (facings > tuning.LEAST_FACING) & (ranges < tuning.FARTHEST_M)
        is_usable &= scan.intensities[some] > 0  # drivers give 0 for what they could not measure
        some, facings = some[is_usable], facings[is_usable]
        raw, intensities = scan.returns.take(some, 0), scan.intensities[some]
        if not len(some):
            return None
        if scan.lidar not in self._responses:
            self._responses[scan.lidar] = Response(raw, facings, intensities)
        columns = points.take(some, 0), scan.dense.times[some], intensities, knots_of(raw, facings)
        return _Returns(*columns, self._responses[scan.lidar])

    def _register(self, placed: _Placed, context: Context) -> Update:
        belief, weak, cells = placed.prior, context.degeneracy, self._texture.cells
        if not weak.size:
            return Update(belief, details=placed)
        points = _in_texture(np.concatenate([each.points for each in placed.returns]), belief)
        times = np.concatenate([each.times for each in placed.returns])
        seen = [each.response.reflectances(each.knots, each.intensities) for each in placed.returns]
        scan = residuals.Located(points, np.concatenate(seen), self._texture.locate(points))
        lever = rms(np.linalg.norm(points[::20] - belief.state.position, axis=1))
        motions = _motions(weak, belief.state.position, lever)
        by_state = _jacobians(belief, weak, lever, times)
        found, moved = self._fit(belief, scan, motions, by_state, context)
        # All the open directions count, or none. Lines on a road show the motion across them, but
        # their direction wobbles from scan to scan, and the filter would triangulate the rest.
        if len(weak.translations) == 2:
            information = residuals.normal_equations(cells, moved, motions[-2:], 0.0).sum(0)[:, :2]
            axes = np.linalg.eigh(information)[1].T
            motions = np.vstack([motions[:-2], _FAN @ axes @ motions[-2:]])
        if all(residuals.is_textured(cells, moved, each) for each in motions):
            return Update(found.belief, found.innovation, Degeneracy(), details=placed)
        variances = np.einsum("ki,ij,kj->k", by_state[-1], belief.covariance, by_state[-1])
        is_sure = variances.max() < tuning.SMEARING_M**2
        return Update(belief if is_sure else _unanchored(belief), details=placed)

    def _fit(
        self,
        prior: Belief,
        scan: residuals.Located,
        motions: np.ndarray,
        by_state: np.ndarray,
        context: Context,
    ) -> tuple[Posterior, residuals.Located]:
        """Also returns the scan where it has come to lie."""
        by_state = by_state.reshape(-1, by_state.shape[-1])
        observed = Observed.linear(prior, by_state, np.full(len(by_state), tuning.SETTLED_M))
        count, moved = len(scan.points), scan
        sizes = np.bincount(np.arange(count) * tuning.SECTORS // count, minlength=tuning.SECTORS)

        def linearise(error: np.ndarray, iteration: int) -> NormalEquations:
            nonlocal moved
            if iteration:
                twists = error.reshape(tuning.SECTORS, -1) @ motions
                parts = zip(np.split(scan.points, np.cumsum(sizes)[:-1]), twists, strict=True)
                points = np.concatenate([_twisted(*part) for part in parts])
                moved = scan._replace(points=points, indices=self._texture.locate(points))
            variance = observed.covariance.diagonal().max() * tuning.POSE_FADE**iteration
            sums = residuals.normal_equations(self._texture.cells, moved, motions, variance)
            # The returns of a sector share the errors of the map and of the response.
            floor = np.eye(len(motions)) + tuning.SECTOR_SIGMA_M**2 * sums[..., :-1]
            sums = np.linalg.solve(floor, sums)
            return NormalEquations(block_diag(*sums[..., :-1]), sums[..., -1].ravel())

        noise = context.noise_scale
        return iterated_update(prior, observed, linearise, tuning.MAX_ITERATIONS, noise), moved


def _motions(weak: Degeneracy, position: np.ndarray, lever: float) -> np.ndarray:
    """The rotations are about the `position`, and move points at the `lever` by a metre."""
    twists = weak.twists()
    twists[:, POSITION] += np.cross(position, twists[:, ROTATION])
    twists[: len(weak.rotations)] /= lever
    return twists


def _jacobians(belief: Belief, weak: Degeneracy, lever: float, times: np.ndarray) -> np.ndarray:
    """(sectors, K, dimension): how far each sector moves against the map, in those motions."""
    by_state = np.zeros((tuning.SECTORS, 6, len(belief.covariance)))
    by_state[..., POSE] = np.eye(6)
    by_state[..., belief.state.columns(ANCHOR)] = -np.linalg.inv(_about_origin(belief))
    middles = times[(2 * np.arange(tuning.SECTORS) + 1) * len(times) // (2 * tuning.SECTORS)]
    by_state[:, POSITION, VELOCITY] = middles[:, None, None] * np.eye(3)
    turns, shifts = by_state[:, ROTATION], by_state[:, POSITION]
    return np.concatenate([lever * weak.rotations @ turns, weak.translations @ shifts], axis=1)


def _about_origin(belief: Belief) -> np.ndarray:
    """From an error of the pose to the same one as a twist about the world's origin."""
    adjoint = np.eye(6)
    adjoint[POSITION, ROTATION] = so3.hat(belief.state.position)
    return adjoint


def _inheriting(belief: Belief, share: float) -> Belief:
    """The map takes on the pose's error, by the share that a scan has in it."""
    F, anchor = np.eye(len(belief.covariance)), belief.state.columns(ANCHOR)
    F[anchor] *= 1 - share
    F[anchor, POSE] = share * _about_origin(belief)
    return belief.transformed(belief.state, F)


def _unanchored(belief: Belief) -> Belief:
    return belief.without_block(ANCHOR) if ANCHOR in belief.state.blocks else belief


def _twisted(points: np.ndarray, twist: np.ndarray) -> np.ndarray:
    """To the first order, which holds at any distance from the origin."""
    return points + points @ so3.hat(twist[ROTATION]).T + twist[POSITION]


def _in_texture(points: np.ndarray, belief: Belief) -> np.ndarray:
    return _twisted(points, -belief.state.blocks[ANCHOR].values)


def _moved(points: np.ndarray, times: np.ndarray, before: Belief, after: Belief) -> np.ndarray:
    T = after.state.T_world_imu @ se3.inverse(before.state.T_world_imu)
    return se3.apply(T, points) + np.outer(times, after.state.velocity - before.state.velocity)
