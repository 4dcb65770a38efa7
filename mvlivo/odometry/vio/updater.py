"""What an image does to the filter and to the map's colours."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry.camera import Lens, make_lens
from mvlivo.journal import Journal
from mvlivo.measurements import Image
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import Prior
from mvlivo.odometry.esikf.state import Belief, State
from mvlivo.odometry.esikf.updater import Health
from mvlivo.odometry.vio import depth, residuals, tuning
from mvlivo.odometry.vio.calibration import CAMERA, Calibrator, camera_state
from mvlivo.odometry.vio.colour_map import ColourMap, exposure
from mvlivo.odometry.vio.fit import Fit, fit_tracks
from mvlivo.odometry.vio.frame import Frame, QualityMeter
from mvlivo.odometry.vio.image_intake import ImageIntake
from mvlivo.odometry.vio.keyframes import Keyframes, without_unused
from mvlivo.odometry.vio.lucas_kanade import build_pyramid
from mvlivo.odometry.vio.mask_intake import MaskIntake
from mvlivo.odometry.vio.painter import Painter
from mvlivo.odometry.vio.sampling import colours_and_gradients
from mvlivo.odometry.vio.seeding import SurfaceLookup
from mvlivo.odometry.vio.tracker import Tracker
from mvlivo.odometry.vio.tracks import FROM_LIDAR, Prediction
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


class VisualUpdater:
    # These are made for the first image, which gives the size.
    _calibrator: Calibrator
    _tracker: Tracker
    _keyframes: Keyframes
    _painter: Painter

    def __init__(
        self,
        config: Config,
        colour_map: ColourMap,
        surfaces: SurfaceLookup,
        imu: ImuBuffer,
        journal: Journal,
    ) -> None:
        self.health = Health(CAMERA, journal)
        self.images = ImageIntake(config.camera, journal)
        self.masks = MaskIntake(config.camera, journal)
        self.images_used = self.images_fitted = 0
        self.first_sigmas: Sequence[float] = tuning.CALIBRATED_SIGMAS  # of the given calibration
        self.is_needed = True  # the LiDARs leave some motion to the camera
        self.last_frame: CameraFrame | None = None
        self.tracks_all = False  # or else it spares the images that it does not need
        self._config, self._colour_map, self._surfaces = config, colour_map, surfaces
        self._imu, self._journal, self._stage = imu, journal, journal.stage
        self._meter = QualityMeter()
        self._usual_spread, self._refusals = 1.0, 0
        self._first_ns = self._last_ns = 0  # of the images
        self._was_usable = self._is_learning = False
        self._images_in_motion = 0

    def time_offset(self, state: State) -> float:
        known = CAMERA in state.blocks
        return camera_state(state).time_offset if known else self._config.camera.time_offset_s

    def restart(self) -> None:
        self.health.reset()
        self._refusals = 0
        self.drop_tracks()

    def drop_tracks(self) -> None:
        """For when the keyframes' poses no longer fit the map."""
        if self.images_used:
            self._tracker.keep(np.zeros(0, int))

    def finish(self, belief: Belief) -> None:
        if self.images_used and (text := self._calibrator.warning(belief)):
            self._journal.notice("camera_calibration", text)

    def wants(self, stamp_ns: int, earlier_ns: int) -> bool:
        """Whether this image is worth its cost, if the one before it had the `earlier_ns`."""
        if self.is_needed or self.tracks_all or self._is_learning or not self._was_usable:
            return True
        slots = [
            (1e-9 * (each - self._first_ns) + tuning.SLOT_MARGIN_S) // tuning.IMAGE_SLOT_S
            for each in (stamp_ns, earlier_ns)
        ]
        return slots[0] != slots[1]

    def update(self, prior: Prior, image: Image) -> Belief:
        earlier_ns, self._last_ns = self._last_ns, image.stamp_ns
        is_moving = math.hypot(*prior.belief.state.velocity) > tuning.MOVING_SPEED
        self._images_in_motion += is_moving
        self._is_learning = is_moving and self._images_in_motion <= tuning.LEARNING_IMAGES
        if not self.wants(image.stamp_ns, earlier_ns):
            self.images_used += 1
            return prior.belief
        with self._stage("prepare_image"):
            rgb = self.images.prepare(image)
        self._was_usable = rgb is not None
        if rgb is None:
            return prior.belief
        if not self.images_used:
            self._set_up(rgb)
            self._first_ns = image.stamp_ns
        self.images_used += 1
        belief, stamp_ns = self._calibrator.prior(prior.belief), image.stamp_ns
        with self._stage("mask"):
            turn = partial(self._turn, belief.state, stamp_ns)
            mask = self.masks.for_image(stamp_ns, self.images.working_camera, turn)
        with self._stage("track"):
            viewed = with_view(belief, self._imu, self._config.imu, stamp_ns, len(rgb))
            if viewed is None:
                return belief
            pyramid, shutter = build_pyramid(rgb), viewed[1]
            frame = Frame(stamp_ns, rgb, pyramid, self._meter.rate(pyramid), mask)

        belief, tracker = viewed[0], self._tracker
        view_state = len(window_values(belief.state)) - 6
        with self._stage("track"):
            prediction = tracker.track(frame, shutter, belief.state)
        with self._stage("camera_update"):
            belief, shutter = self._correct(belief, frame, shutter, prediction)
        with self._stage("colour"):
            camera = camera_state(belief.state)
            pose, motion = shutter.T_world_camera(camera), shutter.readout_motion(camera)
            visible = self._painter.paint(frame, pose, camera.K, motion)
        with self._stage("refill"):
            tracker.tracks = self._keyframes.refill(
                tracker.tracks, frame, shutter, camera, visible, view_state
            )
            belief = without_unused(belief, tracker.tracks)
        rate = shutter.middle[0]["angular_velocity"]
        self.last_frame = CameraFrame(
            frame, tracker.lens, camera.K, pose, motion, tracker.tracks, rate
        )
        return belief

    def _set_up(self, rgb: np.ndarray) -> None:
        camera = self.images.working_camera
        lens = make_lens(camera.model, camera.distortion, rgb.shape[1], rgb.shape[0])
        self._calibrator, self._tracker = Calibrator(camera, self.first_sigmas), Tracker(lens)
        self._keyframes = Keyframes(lens, self._colour_map, self._surfaces)
        self._painter = Painter(lens, self._colour_map, self._surfaces)

    def _correct(
        self, belief: Belief, frame: Frame, shutter: Shutter, prediction: Prediction
    ) -> tuple[Belief, Shutter]:
        """Update, end the tracks that then misfit, and triangulate those that are ready."""
        tracker, tracks = self._tracker, self._tracker.tracks
        if not len(tracks):
            return belief, shutter
        reprojection = residuals.reprojection_residuals(prediction, tracks, belief.state)
        colour, kept = self._colour_residuals(frame, reprojection.whiteners)
        if len(tracks) >= tuning.FEWEST_TRACKS:
            if (fit := self._fit(belief, reprojection, colour, frame.quality)) is None:
                self.drop_tracks()
                return belief, shutter
            # The view takes its correction, so that as a keyframe it starts from none.
            values = window_values(fit.belief.state)
            shutter = shutter.corrected(values[-6:])
            belief = with_values(fit.belief, np.append(values[:-6], np.zeros(6)))
            prediction = tracker.predict(shutter, belief.state)
        tracks["whitener"] = residuals.whiteners(prediction, tracks)
        misfits = tracks["whitener"] @ (prediction.pixels - tracks["pixel"])[..., None]
        spread = max(self._usual_spread, 1.0)
        kept &= np.linalg.norm(misfits[..., 0], axis=1) < tuning.OUTLIER_SPREADS * spread
        tracks["ray"] = tracker.rays(prediction, shutter, belief.state)
        tracker.renew_patches(frame, prediction, kept)
        tracker.keep(kept)
        sigma = tuning.PIXEL_SIGMA * max(self._usual_spread, tuning.LEAST_SPREAD)
        sigma *= tuning.CORRELATED_IMAGES**0.5
        return depth.triangulate(belief, tracker.tracks, prediction.of(kept), sigma), shutter

    def _colour_residuals(
        self, frame: Frame, whiteners: np.ndarray
    ) -> tuple[residuals.ColourResiduals, np.ndarray]:
        """The residuals, and whether each track still has its map point's colour."""
        tracks = self._tracker.tracks
        points = self._colour_map.at(tracks["map_point"])
        points[tracks["depth_source"] != FROM_LIDAR] = 0
        colours, gradients = colours_and_gradients(frame.rgb, tracks["pixel"])
        gain = exposure(points, colours) or self._painter.exposure
        misfits = colours - gain * points["colour"]
        variances = tuning.COLOUR_SIGMA**2 + gain**2 / (points["precision"] + np.float64(1e-12))
        alike = (np.abs(misfits).mean(1) < tuning.OUTLIER_COLOUR) | (points["precision"] == 0)
        return residuals.colour_residuals(misfits, gradients.copy(), variances, whiteners), alike

    def _fit(
        self,
        prior: Belief,
        reprojection: residuals.Residuals,
        colour: residuals.ColourResiduals,
        quality: float,
    ) -> Fit | None:
        """None if the image as a whole contradicts the prior."""
        evidence, calibrator = (reprojection, colour, self._usual_spread, quality), self._calibrator
        fit = fit_tracks(prior, *evidence)
        if not fit.is_credible and calibrator.is_trusted:
            fit = fit_tracks(calibrator.widened(prior), *evidence)
            calibrator.is_trusted = not fit.is_credible
        if not fit.is_credible:
            self._refusals += 1
            if self._refusals >= tuning.REFUSALS_TO_SET_ASIDE:
                cause = (
                    "its images move otherwise than the other sensors say. What it sees may be "
                    "moving, its frame may not be the optical one, or its calibration or clock "
                    "may be far off (try `mvlivo calibrate`)"
                )
                self.health.set_aside(prior.stamp_ns, cause, disagrees=True)
            return None
        self._usual_spread += tuning.SPREAD_MEMORY * (fit.spread - self._usual_spread)
        self._refusals, self.images_fitted = 0, self.images_fitted + 1
        if fit.constrains_pose:
            self.health.accept(prior.stamp_ns)
        return fit

    def _turn(self, state: State, image_ns: int, other_image_ns: int) -> np.ndarray:
        """The IMU's attitude at another image's exposure, in its frame at this one's."""
        offset_ns = round(self.time_offset(state) * 1e9)
        motion = self._imu.integrate(state, image_ns + offset_ns, other_image_ns + offset_ns)
        return motion.rotations[-1]
