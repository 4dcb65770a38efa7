"""What an image does to the filter."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry.camera import Lens, focal_lengths, make_lens
from mvlivo.journal import Journal
from mvlivo.measurements import Image
from mvlivo.odometry.calibration import Parameter
from mvlivo.odometry.esikf.degeneracy import Degeneracy
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import Prior
from mvlivo.odometry.esikf.state import Belief, State
from mvlivo.odometry.esikf.tuning import NOISE_MEMORY
from mvlivo.odometry.esikf.updater import Context, Update
from mvlivo.odometry.vio import depth, residuals, tuning
from mvlivo.odometry.vio.calibration import CameraState, camera_state, given_state, parameters
from mvlivo.odometry.vio.fit import fit_tracks
from mvlivo.odometry.vio.frame import Frame, QualityMeter
from mvlivo.odometry.vio.image_intake import ImageIntake
from mvlivo.odometry.vio.keyframes import Keyframes, PointSource, without_unused
from mvlivo.odometry.vio.lucas_kanade import build_pyramid
from mvlivo.odometry.vio.mask_intake import MaskIntake
from mvlivo.odometry.vio.own_body import BodyMask
from mvlivo.odometry.vio.sampling import colours_and_gradients
from mvlivo.odometry.vio.seeding import SurfaceLookup
from mvlivo.odometry.vio.tracker import Tracker
from mvlivo.odometry.vio.tracks import FROM_LIDAR
from mvlivo.odometry.vio.turns import Turn
from mvlivo.odometry.vio.views import Shutter, with_view
from mvlivo.odometry.vio.window import window_values, with_values


class CameraFrame(NamedTuple):
    """An image that was used, and where it was taken."""

    frame: Frame
    lens: Lens
    K: np.ndarray
    T_world_camera: np.ndarray  # at the middle row
    readout_motion: np.ndarray  # its rotation and translation from the top row to the bottom
    tracks: np.ndarray  # TRACK records
    angular_velocity: np.ndarray  # in the world's axes
    weight: float = 1.0  # of its tracks' nominal information; 0 if the image was rejected
    camera: str = "camera"


class _Tracked(NamedTuple):
    """An image between its update and its conclusion."""

    prior: Belief  # with its view
    frame: Frame
    shutter: Shutter
    keeps_colour: np.ndarray  # for each track
    sigma: float = 1.0  # of the whitened residuals


class VisualUpdater:
    possible_causes = (
        "a view that moves, a frame that is not the optical one, or a calibration or a clock that "
        "is far off (try `mvlivo calibrate`)"
    )
    # These are made for the first image, which gives the size.
    given: CameraState
    _tracker: Tracker
    _body: BodyMask
    _keyframes: Keyframes

    def __init__(
        self,
        name: str,
        config: Config,
        last_scan: PointSource,
        surfaces: SurfaceLookup,
        imu: ImuBuffer,
        journal: Journal,
        turn: Turn,
    ) -> None:
        self.title = self._name = name
        self._settings, self.turn = config.cameras[name], turn
        self.images = ImageIntake(self._settings, journal, name)
        self.masks = MaskIntake(self._settings, journal, name)
        self.images_used = self.images_fitted = 0
        self.last_frame: CameraFrame | None = None
        self._config, self._last_scan, self._surfaces = config, last_scan, surfaces
        self._imu, self._stage = imu, journal.stage
        self._meter, self._exposure = QualityMeter(), 1.0
        self._correlation = tuning.GREATEST_CORRELATION  # of the residuals, from image to image
        self._is_set_up = False

    @property
    def parameters(self) -> list[Parameter]:
        """Of its calibration, to be refined. There are none before the first image."""
        if not (self._is_set_up and self._settings.refine_calibration):
            return []
        return parameters(self._name, self.given, is_alone=len(self._config.cameras) == 1)

    def time_offset(self, state: State) -> float:
        block = state.blocks.get(self._name)
        return float(block.time_offset if block else self._settings.time_offset_s)

    def restart(self) -> None:
        """Drop the tracks, whose keyframes' poses no longer fit the map."""
        if self._is_set_up:
            self._tracker.keep(np.zeros(0, int))

    def update(self, prior: Prior, image: Image, context: Context) -> Update:
        belief, name = prior.belief, self._name
        is_moving = math.hypot(*belief.state.velocity) > tuning.MOVING_SPEED
        if not self.turn.takes(
            image.stamp_ns, belief.stamp_ns, is_moving, context.degeneracy.size > 0
        ):
            self.images_used += 1
            return Update(belief)
        with self._stage("prepare_image"):
            rgb = self.images.prepare(image)
        self.turn.note_image(rgb is not None)
        if rgb is None:
            return Update(belief)
        if not self._is_set_up:
            self._set_up(rgb)
            belief = belief.with_block(name, self.given)
        self.images_used += 1
        with self._stage("mask"):
            rotation = partial(self._rotation, belief.state, image.stamp_ns)
            mask = self.masks.for_image(image.stamp_ns, rgb, self.images.working_camera, rotation)
        with self._stage("track"):
            if (viewed := with_view(belief, self._imu, self._config.imu, image, len(rgb))) is None:
                return Update(belief)
            (belief, shutter), pyramid = viewed, build_pyramid(rgb)
            axis = shutter.T_world_camera(belief.state.blocks[name])[:3, 2]
            mask = self._body.added_to(mask, pyramid, axis)
            frame = Frame(image.stamp_ns, rgb, pyramid, self._meter.rate(pyramid), mask)
            prediction = self._tracker.track(frame, shutter, belief)
        tracks = self._tracker.tracks
        if len(tracks) < tuning.FEWEST_TRACKS:
            return Update(
                belief, details=_Tracked(belief, frame, shutter, np.ones(len(tracks), bool))
            )
        with self._stage("camera_update"):
            reprojection = residuals.reprojection_residuals(prediction, tracks, belief.state, name)
            colour, alike = self._colour_residuals(frame, reprojection.whiteners)
            if not self._settings.colour_residual:
                colour = residuals.ColourResiduals(*map(np.zeros_like, colour))
            noise = frame.quality, context.noise_scale, self._correlated_images
            is_further = context.is_further and not context.degeneracy.size
            fit = fit_tracks(belief, name, reprojection, colour, *noise, is_further)
        return Update(
            depth.underweighted(belief, fit.posterior.belief, tracks),
            fit.posterior.innovation,
            Degeneracy(),  # what the tracks leave open shows in the covariance
            details=_Tracked(belief, frame, shutter, alike, fit.sigma),
        )

    def conclude(self, prior: Belief, update: Update, is_accepted: bool) -> Belief:
        if update.details is None:
            return update.belief
        tracked: _Tracked = update.details
        belief, frame, shutter, tracker = (
            tracked.prior,
            tracked.frame,
            tracked.shutter,
            self._tracker,
        )
        view_state = len(window_values(belief.state, self._name)) - 6
        if not is_accepted:
            self.restart()
        elif len(tracker.tracks):
            self.images_fitted += update.innovation is not None
            with self._stage("camera_update"):
                belief, shutter = self._follow_update(update.belief, tracked)
        camera = camera_state(belief.state, self._name)
        with self._stage("refill"):
            tracker.tracks = self._keyframes.refill(
                tracker.tracks, frame, shutter, belief.state, self._exposure, view_state
            )
            belief = without_unused(belief, self._name, tracker.tracks)
        self.turn.note_tracks(len(tracker.tracks))
        self.last_frame = CameraFrame(
            frame,
            tracker.lens,
            camera.K,
            shutter.T_world_camera(camera),
            shutter.readout_motion(camera),
            tracker.tracks,
            shutter.middle[0]["angular_velocity"],
            is_accepted * frame.quality / self._correlated_images,
            self._name,
        )
        return belief

    @property
    def _correlated_images(self) -> float:
        """How many count as one, if their errors are a first-order autoregression."""
        return (1 + self._correlation) / (1 - self._correlation)

    def _set_up(self, rgb: np.ndarray) -> None:
        camera = self.images.working_camera
        lens = make_lens(camera.model, camera.distortion, rgb.shape[1], rgb.shape[0])
        self.given, self._tracker = given_state(camera), Tracker(self._name, lens, camera.bansac)
        self._keyframes = Keyframes(self._name, lens, self._last_scan, self._surfaces)
        self._body, self._is_set_up = BodyMask(focal_lengths(lens, self.given.K)[0]), True

    def _follow_update(self, belief: Belief, tracked: _Tracked) -> tuple[Belief, Shutter]:
        """End the tracks that now misfit, and triangulate those that are ready."""
        tracker, tracks = self._tracker, self._tracker.tracks
        # The view takes its correction, so that as a keyframe it starts from none.
        values = window_values(belief.state, self._name)
        shutter = tracked.shutter.corrected(values[-6:])
        belief = with_values(belief, self._name, np.append(values[:-6], np.zeros(6)))
        prediction = tracker.predict(shutter, belief.state)
        tracks["whitener"] = residuals.whiteners(prediction, tracks)
        misfits = (tracks["whitener"] @ (prediction.pixels - tracks["pixel"])[..., None])[..., 0]
        gate = tuning.OUTLIER_SIGMAS * max(tracked.sigma, 1.0)
        kept = tracked.keeps_colour & (np.linalg.norm(misfits, axis=1) < gate)
        # A depth that is estimated would absorb the lasting part of its own error.
        on_planes = kept & (tracks["depth_source"] == FROM_LIDAR)
        self._measure_correlation(tracks["residual"][on_planes], misfits[on_planes])
        tracks["residual"], tracks["ray"] = misfits, tracker.rays(prediction, shutter, belief.state)
        tracker.renew_patches(tracked.frame, prediction, kept)
        tracker.keep(kept)
        sigma = tuning.PIXEL_SIGMA * max(tracked.sigma, tuning.LEAST_SIGMA_SHARE)
        sigma *= self._correlated_images**0.5
        belief = depth.triangulate(belief, self._name, tracker.tracks, prediction.of(kept), sigma)
        return belief, shutter

    def _measure_correlation(self, before: np.ndarray, now: np.ndarray) -> None:
        before, now = before[before.any(1)], now[before.any(1)]
        if len(now) >= tuning.FEWEST_TRACKS:
            found = (before * now).sum() / (np.linalg.norm(before) * np.linalg.norm(now))
            found = min(max(found, 0.0), tuning.GREATEST_CORRELATION)
            self._correlation += NOISE_MEMORY * (found - self._correlation)

    def _colour_residuals(
        self, frame: Frame, whiteners: np.ndarray
    ) -> tuple[residuals.ColourResiduals, np.ndarray]:
        """The residuals, and whether each track still has its colour."""
        tracks = self._tracker.tracks
        colours, gradients = colours_and_gradients(frame.rgb, tracks["pixel"])
        ratios = np.sort((colours.sum(1) + 1) / (tracks["colour"].sum(1) + 1 / self._exposure))
        self._exposure = ratios[len(ratios) // 2]
        misfits = colours - self._exposure * tracks["colour"]
        variances = np.full(len(tracks), 2 * tuning.COLOUR_SIGMA**2)  # of this image and the first
        alike = np.abs(misfits).mean(1) < tuning.OUTLIER_COLOUR
        return residuals.colour_residuals(misfits, gradients.copy(), variances, whiteners), alike

    def _rotation(self, state: State, image_ns: int, other_image_ns: int) -> np.ndarray:
        """The IMU's attitude at another image's exposure, in its frame at this one's."""
        offset_ns = round(self.time_offset(state) * 1e9)
        motion = self._imu.integrate(state, image_ns + offset_ns, other_image_ns + offset_ns)
        return motion.rotations[-1]
