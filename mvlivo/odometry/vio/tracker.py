"""Following tracks from image to image, and the update that they give."""

import numpy as np

from mvlivo.geometry import se3
from mvlivo.geometry.camera import Lens, unproject
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import transition
from mvlivo.odometry.esikf.state import POSITION, ROTATION, VELOCITY, Belief, State
from mvlivo.odometry.esikf.update import NormalEquations, Observed, iterated_update
from mvlivo.odometry.vio.bansac import Problem, bansac
from mvlivo.odometry.vio.calibration import camera_state
from mvlivo.odometry.vio.colour_map import ColourMap, exposure
from mvlivo.odometry.vio.consensus import essential_problem, pnp_problem
from mvlivo.odometry.vio.depth import check_depths
from mvlivo.odometry.vio.frame import Frame, QualityMeter
from mvlivo.odometry.vio.lucas_kanade import build_pyramid, track_patches
from mvlivo.odometry.vio.painter import Painter
from mvlivo.odometry.vio.residuals import (
    colour_residuals,
    normal_equations,
    reprojection_residuals,
    state_jacobians,
)
from mvlivo.odometry.vio.sampling import colours_at
from mvlivo.odometry.vio.seeding import Seeder, SurfaceLookup
from mvlivo.odometry.vio.tracks import FROM_LIDAR, TRACK, UNKNOWN, inside, predict, select
from mvlivo.odometry.vio.visible_points import VisiblePoints

_FEWEST_TRACKS = 8
_ENOUGH_TRACKS = 80  # below it, tracks also start where the LiDAR gives no depth
_LEAST_CORRELATION = 0.85
_MOST_STRETCH = 1.6
_EPIPOLAR_PX, _PNP_PX, _KEEP_PX = 1.5, 3.0, 3.0
_KEEP_COLOUR = 60.0  # grey levels
_LEAST_QUALITY_TO_SEED = 0.1
_EXPOSURE_CORRECTION = 0.9  # a power; short of 1, so that the map's brightness cannot drift
_BANSAC_ITERATIONS = 30
_MAX_ITERATIONS = 3


class Tracker:
    def __init__(self, lens: Lens, colour_map: ColourMap, surfaces: SurfaceLookup) -> None:
        self.lens = lens
        self.tracks = np.zeros(0, TRACK)
        self.exposure = 1.0  # of the last image, against the map's colours
        self._map = colour_map
        self._seeder, self._meter = Seeder(lens, surfaces), QualityMeter()
        self._painter = Painter(lens, colour_map, surfaces)
        self._rng = np.random.default_rng(0)

    def frame(
        self,
        stamp_ns: int,
        rgb: np.ndarray,
        mask: np.ndarray | None,
        belief: Belief,
        imu: ImuBuffer,
    ) -> Frame:
        """The filter stays at the last scan's end; the IMU reaches from there to the exposure."""
        time_offset, pyramid = camera_state(belief.state).time_offset, build_pyramid(rgb)
        motion = imu.integrate(belief.state, belief.stamp_ns, stamp_ns + round(time_offset * 1e9))
        return Frame(stamp_ns, rgb, pyramid, self._meter.rate(pyramid), motion, time_offset, mask)

    def track(self, frame: Frame, state: State) -> None:
        """Find the tracks in a new image, and keep those that agree with one another."""
        K = camera_state(state).K
        prediction = predict(self.tracks, frame.view(state), state, self.lens)
        usable = inside(prediction.pixels, self.lens) & _mild(prediction.warps)
        tracks, unwarps = select(self.tracks, usable), np.linalg.inv(prediction.warps[usable])
        flow = track_patches(
            frame.pyramid, tracks["patches"].copy(), unwarps, prediction.pixels[usable]
        )
        before, after, seen_at = (
            unproject(self.lens, K, pixels.copy())
            for pixels in (tracks["pixel"], flow.pixels, flow.pixels - prediction.shifts[usable])
        )
        kept = (flow.correlations > _LEAST_CORRELATION) & inside(flow.pixels, self.lens)
        kept &= np.isfinite(before + after + seen_at).all(1)
        kept[kept] = frame.unmasked(flow.pixels[kept])

        if kept.sum() >= _FEWEST_TRACKS:
            problem = essential_problem(before[kept], after[kept], _EPIPOLAR_PX / K[0])
            kept[kept] = self._consensus(problem)
        with_depth = kept & (tracks["depth_source"] != UNKNOWN)
        if with_depth.sum() >= _FEWEST_TRACKS:
            problem = pnp_problem(tracks["point"][with_depth], seen_at[with_depth], _PNP_PX / K[0])
            kept[with_depth] = self._consensus(problem)
        tracks["pixel"], tracks["covariance"] = flow.pixels, flow.covariances
        self.tracks = select(tracks, kept)

    def update(self, prior: Belief, frame: Frame) -> Belief:
        """Refine the state by reprojection and colour, and drop the tracks that then misfit."""
        tracks = self.tracks
        if len(tracks) < _FEWEST_TRACKS:
            return prior
        map_points = self._map.at(tracks["map_point"])
        map_points[tracks["depth_source"] != FROM_LIDAR] = 0
        colours = colours_at(frame.rgb, tracks["pixel"].copy())
        self.exposure = exposure(map_points, colours) or self.exposure
        F, _ = transition(prior.state, frame.motion)

        def linearise(error: np.ndarray, _: int) -> NormalEquations:
            state = prior.state.plus(error)
            prediction = predict(tracks, frame.view(state), state, self.lens)
            information, gradient = normal_equations(
                state_jacobians(prediction, F, state),
                reprojection_residuals(prediction, tracks),
                colour_residuals(prediction, tracks, frame.rgb, map_points, self.exposure),
            )
            return NormalEquations(frame.quality * information, frame.quality * gradient)

        tolerance = np.full(len(prior.covariance), np.inf)
        tolerance[ROTATION], tolerance[POSITION] = 1e-4, 1e-3
        observed = Observed.linear(prior, np.eye(len(tolerance)), tolerance)
        posterior = iterated_update(prior, observed, linearise, _MAX_ITERATIONS).belief
        fitted = predict(tracks, frame.view(posterior.state), posterior.state, self.lens)
        if not np.isfinite(fitted.pixels).all():  # the step threw a track out of the lens
            self.tracks = tracks[:0]
            return prior
        in_place = np.linalg.norm(fitted.pixels - tracks["pixel"], axis=1) < _KEEP_PX
        in_place |= tracks["depth_source"] == UNKNOWN
        in_colour = np.abs(colours - self.exposure * map_points["colour"]).mean(1) < _KEEP_COLOUR
        in_colour |= map_points["precision"] == 0
        credible = check_depths(tracks, fitted)
        self.tracks = select(tracks, in_place & in_colour & credible)
        return posterior

    def colour(self, frame: Frame, T_world_camera: np.ndarray, K: np.ndarray) -> VisiblePoints:
        """Fuse the image into the map. Returns the points of the last scan that it sees."""
        hit = self._map.visible(se3.inverse(T_world_camera), K, self.lens)
        unmasked = np.flatnonzero(frame.unmasked(hit.pixels))
        sample = unmasked[:: len(unmasked) // 300 + 1]
        known, colours = (
            self._map.points.take(hit.indices[sample]),
            colours_at(frame.rgb, hit.pixels[sample]),
        )
        self.exposure = exposure(known, colours) or self.exposure
        self._painter.paint(frame, T_world_camera, K, hit, self.exposure**-_EXPOSURE_CORRECTION)
        return hit

    def refill(
        self, belief: Belief, frame: Frame, T_world_camera: np.ndarray, sightings: VisiblePoints
    ) -> Belief:
        """Start new tracks. The belief returned allows for the error of their first view."""
        if frame.quality < _LEAST_QUALITY_TO_SEED:
            return belief
        old, state = self.tracks, belief.state
        parts = [
            old,
            self._seeder.on_planes(
                frame, state, T_world_camera, old["pixel"], sightings, self._map.points
            ),
        ]
        if sum(map(len, parts)) < _ENOUGH_TRACKS:
            parts += [
                self._seeder.beyond_lidar(
                    frame, state, T_world_camera, np.vstack([old["pixel"], sightings.pixels])
                )
            ]
        self.tracks = np.concatenate([part.view(np.uint8) for part in parts]).view(TRACK)

        # The view lies off the filter's instant, so an unsure velocity displaces it and its tracks.
        shift = frame.motion.times[-1] * (1 - len(old) / max(len(self.tracks), 1))
        return belief.with_noise(POSITION, shift**2 * belief.covariance[VELOCITY, VELOCITY])

    def _consensus(self, problem: Problem) -> np.ndarray:
        inliers = bansac(problem, self._rng, _BANSAC_ITERATIONS).inliers
        return np.ones(problem.size, bool) if inliers is None else inliers


def _mild(warps: np.ndarray) -> np.ndarray:
    """Whether a patch still resembles its warped self: both singular values are near 1."""
    (a, b), (c, d) = warps.transpose(1, 2, 0)
    similar, skewed = np.hypot(a + d, c - b) / 2, np.hypot(a - d, c + b) / 2
    return (similar + skewed < _MOST_STRETCH) & (similar - skewed > 1 / _MOST_STRETCH)
