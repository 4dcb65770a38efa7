"""What an image does to the filter and to the map's colours."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import CameraConfig
from mvlivo.geometry.camera import Lens, make_lens
from mvlivo.journal import Journal
from mvlivo.measurements import Image
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import Prior
from mvlivo.odometry.esikf.state import Belief, State
from mvlivo.odometry.esikf.updater import Health
from mvlivo.odometry.vio import calibration
from mvlivo.odometry.vio.calibration import CAMERA, camera_state
from mvlivo.odometry.vio.colour_map import ColourMap
from mvlivo.odometry.vio.frame import Frame
from mvlivo.odometry.vio.image_intake import ImageIntake
from mvlivo.odometry.vio.mask_intake import MaskIntake
from mvlivo.odometry.vio.seeding import SurfaceLookup
from mvlivo.odometry.vio.tracker import Tracker

_IMAGES_TO_SETTLE = 20


class CameraFrame(NamedTuple):
    """An image that was used, and where it was taken."""

    frame: Frame
    lens: Lens
    K: np.ndarray
    T_world_camera: np.ndarray
    tracks: np.ndarray  # TRACK records


class VisualUpdater:
    def __init__(
        self,
        config: CameraConfig,
        colour_map: ColourMap,
        surfaces: SurfaceLookup,
        imu: ImuBuffer,
        journal: Journal,
    ) -> None:
        self.health = Health(CAMERA, journal)
        self.images, self.masks = ImageIntake(config, journal), MaskIntake(config, journal)
        self.images_used = 0
        self.last_frame: CameraFrame | None = None
        self._config, self._colour_map, self._surfaces = config, colour_map, surfaces
        self._imu, self._stage = imu, journal.stage
        self._tracker: Tracker | None = None  # made for the first image, which gives the size

    def time_offset(self, state: State) -> float:
        known = CAMERA in state.blocks
        return camera_state(state).time_offset if known else self._config.time_offset_s

    def restart(self) -> None:
        self.health.reset()
        self._tracker = None

    def update(self, prior: Prior, image: Image) -> Belief:
        belief = prior.belief
        with self._stage("prepare_image"):
            if (rgb := self.images.prepare(image)) is None:
                return belief
        camera = self.images.working_camera
        if CAMERA not in belief.state.blocks:
            belief = belief.with_block(CAMERA, calibration.given_state(camera))
        if (tracker := self._tracker) is None:
            lens = make_lens(camera.model, camera.distortion, rgb.shape[1], rgb.shape[0])
            tracker = self._tracker = Tracker(lens, self._colour_map, self._surfaces)
        self.images_used += 1
        if self.images_used == _IMAGES_TO_SETTLE and camera.refine_calibration:
            belief = calibration.freed(belief)
        with self._stage("mask"):
            turn = partial(self._turn, belief.state, image.stamp_ns)
            mask = self.masks.for_image(image.stamp_ns, camera, turn)
        with self._stage("track"):
            frame = tracker.frame(image.stamp_ns, rgb, mask, belief, self._imu)
            tracker.track(frame, belief.state)
        with self._stage("camera_update"):
            if (posterior := tracker.update(belief, frame)) is not belief:
                self.health.accept(belief.stamp_ns)
        with self._stage("colour"):
            T_world_camera, K = (
                frame.T_world_camera(posterior.state),
                camera_state(posterior.state).K,
            )
            visible = tracker.colour(frame, T_world_camera, K)
        with self._stage("refill"):
            posterior = tracker.refill(posterior, frame, T_world_camera, visible)
        self.last_frame = CameraFrame(frame, tracker.lens, K, T_world_camera, tracker.tracks)
        return posterior

    def _turn(self, state: State, image_ns: int, other_image_ns: int) -> np.ndarray:
        """The IMU's attitude at another image's exposure, in its frame at this one's."""
        offset_ns = round(self.time_offset(state) * 1e9)
        motion = self._imu.integrate(state, image_ns + offset_ns, other_image_ns + offset_ns)
        return motion.rotations[-1]
