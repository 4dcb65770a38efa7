"""The filter and its maps, stepped with measurements that are already in order."""

from dataclasses import replace

import numpy as np

from mvlivo.config.schema import CameraConfig, Config
from mvlivo.geometry import se3, so3
from mvlivo.geometry.camera import make_lens
from mvlivo.journal import Journal
from mvlivo.measurements import Estimate, Scan
from mvlivo.odometry import startup
from mvlivo.odometry.esikf import state as layout
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import propagate
from mvlivo.odometry.esikf.state import Belief
from mvlivo.odometry.frames import CameraFrame, OdometryFrame
from mvlivo.odometry.health import Drift, Watchdog
from mvlivo.odometry.lio.deskew import Sweep, world_points
from mvlivo.odometry.lio.updater import LidarUpdater
from mvlivo.odometry.vio.colour_map import ColourMap
from mvlivo.odometry.vio.frame import Frame
from mvlivo.odometry.vio.updater import VisualUpdater

_BLIND_GAP_S = 0.15  # over a longer gap between samples, the gyro says little about a scan
_IMAGES_TO_SETTLE = 20


class Estimator:
    """Lives from a start-up to a divergence. The colour map outlives it."""

    def __init__(
        self,
        belief: Belief,
        imu: ImuBuffer,
        colour_map: ColourMap,
        config: Config,
        journal: Journal,
    ) -> None:
        self.belief = belief
        self.lidar = LidarUpdater(config)
        self.drift = Drift()
        self.fault = ""  # why the last scan's outcome is not credible
        self.camera: VisualUpdater | None = None  # made for the first image, which gives the size
        self.frame: Frame | None = None  # the last image, and where it was taken
        self.T_world_camera = np.eye(4)
        self._imu, self._colour_map, self._config = imu, colour_map, config
        self._lidar_position = se3.from_values(config.lidar.T_imu_lidar)[:3, 3]
        self._images = 0
        self._sweeps: tuple[Sweep, Sweep] | None = None  # of a scan that is not yet handed on
        self._has_image = False
        self._stage, self._watchdog = journal.stage, Watchdog()

    def step_scan(self, scan: Scan) -> None:
        before = self.belief
        with self._stage("propagate"):
            prior = propagate(before, self._imu, scan.stamp_ns, self._config.imu)
        with self._stage("deskew"):
            dense = self.lidar.deskew(scan, prior.state, self._imu)
            sparse = self.lidar.thin(dense)
        with self._stage("lidar_update"):
            blind = self._gyro_is_blind(before, scan)
            self.belief = self.lidar.update(prior, sparse.rigid() if blind else sparse, prior.state)
            if blind:
                dense = self._deskew_in_hindsight(scan, before, prior)
                sparse = self.lidar.thin(dense).rigid()
                self.belief = self.lidar.update(prior, sparse, self.belief.state)
            self.fault = self._watchdog.fault(self.belief, self.lidar.matched_share)
        if self.fault:  # leave the maps alone, and let the IMU carry the filter to the next scan
            self.belief = prior
            return
        self.drift.add(before, self.belief, self.lidar.degeneracy)
        with self._stage("plane_map"):
            self.lidar.extend_map(self.belief, sparse)
        with self._stage("point_map"):
            state = self.belief.state
            viewpoint = se3.apply(state.T_world_imu, self._lidar_position)
            self._colour_map.insert(world_points(dense, state), viewpoint)
        self._sweeps, self._has_image = (dense, sparse), False

    def step_image(
        self, stamp_ns: int, rgb: np.ndarray, mask: np.ndarray | None, camera: CameraConfig
    ) -> None:
        """`camera` describes `rgb` and `mask`, which may have been scaled down."""
        if self.camera is None:
            self.belief = startup.with_camera(self.belief, camera)
            lens = make_lens(camera.model, camera.distortion, rgb.shape[1], rgb.shape[0])
            self.camera = VisualUpdater(lens, self._colour_map, self.lidar.surfaces)
        self._images += 1
        if self._images == _IMAGES_TO_SETTLE and camera.refine_calibration:
            self.belief = startup.with_calibration_freed(self.belief)
        with self._stage("track"):
            self.frame = frame = self.camera.frame(stamp_ns, rgb, mask, self.belief, self._imu)
            self.camera.track(frame, self.belief.state)
        with self._stage("camera_update"):
            self.belief = self.camera.update(self.belief, frame)
        with self._stage("colour"):
            self.T_world_camera = frame.T_world_camera(self.belief.state)
            sightings = self.camera.colour(frame, self.T_world_camera, self.belief.state.K)
        with self._stage("refill"):
            self.belief = self.camera.refill(self.belief, frame, self.T_world_camera, sightings)
        self._has_image = True

    def turn(self, image_ns: int, other_image_ns: int) -> np.ndarray:
        """The IMU's attitude at another image's exposure, in its frame at this one's."""
        state = self.belief.state
        offset_ns = round(state.time_offset * 1e9)
        motion = self._imu.integrate(state, image_ns + offset_ns, other_image_ns + offset_ns)
        return motion.rotations[-1]

    def take_step(self, segment: int) -> OdometryFrame | None:
        """The last scan's outcome, once; None if it did not fit."""
        sweeps, self._sweeps, shot = self._sweeps, None, None
        if sweeps is None:
            return None
        if self._has_image and self.camera is not None and self.frame is not None:
            shot = CameraFrame(
                self.frame, self.camera.lens, self.T_world_camera, self.camera.tracks
            )
        number, fit = self._colour_map.scans - 1, (self.lidar.degeneracy, self.lidar.matched_share)
        return OdometryFrame(number, segment, self.belief, *sweeps, *fit, shot)

    def recognise(self, scan: Scan, guess: Belief) -> np.ndarray:
        """The pose at which a fresh start's first scan fits this map, or else the guess's."""
        covariance = np.zeros_like(guess.covariance)
        covariance[layout.POSE, layout.POSE] = startup.RESTART_DOUBT
        sweep = self.lidar.thin(self.lidar.deskew(scan, guess.state, self._imu)).rigid()
        found = self.lidar.update(replace(guess, covariance=covariance), sweep, guess.state)
        fits = not self._watchdog.fault(found, self.lidar.matched_share / 2)  # twice as strict
        return (found if fits else guess).state.T_world_imu

    def estimate(self, belief: Belief) -> Estimate:
        """The filter's belief, or one propagated from it, in the terms that users read."""
        state, P = belief.state, belief.covariance
        R_imu_world = state.R_world_imu.T
        gyro, period = self._imu.gyro_at(belief.stamp_ns)
        twist_by_state = np.zeros((6, layout.DIMENSION))
        twist_by_state[:3, layout.ROTATION] = R_imu_world @ so3.hat(state.velocity)
        twist_by_state[:3, layout.VELOCITY] = R_imu_world
        twist_by_state[3:, layout.GYRO_BIAS] = -np.eye(3)
        gyro_noise = np.diag(np.repeat([0, self._config.imu.gyro_noise**2 / period], 3))
        return Estimate(
            belief.stamp_ns,
            state.T_world_imu,
            R_imu_world @ state.velocity,
            np.array(gyro) - state.gyro_bias,
            np.roll(P[layout.POSE, layout.POSE] + self.drift.total, 3, axis=(0, 1)),
            twist_by_state @ P @ twist_by_state.T + gyro_noise,
            self.lidar.degeneracy.directions(),
            lost=False,
        )

    def _gyro_is_blind(self, before: Belief, scan: Scan) -> bool:
        gap = max(
            self._imu.gyro_at(stamp_ns)[1] for stamp_ns in (before.stamp_ns + 1, scan.stamp_ns)
        )
        return scan.stamp_ns > before.stamp_ns and (self._config.mode == "lo" or gap > _BLIND_GAP_S)

    def _deskew_in_hindsight(self, scan: Scan, before: Belief, prior: Belief) -> Sweep:
        """Spread the turn that the update has found evenly over the time since the last scan."""
        state = self.belief.state
        missed = so3.log(prior.state.R_world_imu.T @ state.R_world_imu)
        rate = missed / ((scan.stamp_ns - before.stamp_ns) * 1e-9)
        return self.lidar.deskew(
            scan, replace(state, gyro_bias=prior.state.gyro_bias - rate), self._imu
        )
