"""The filter, its updaters and its maps, stepped with measurements that are already in order."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3, so3
from mvlivo.journal import Journal
from mvlivo.measurements import Estimate, Image, Scan, sensor_of
from mvlivo.odometry import lift, startup, tuning
from mvlivo.odometry.drift import Drift, carried
from mvlivo.odometry.esikf import state as layout
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import Prior, propagate
from mvlivo.odometry.esikf.state import Belief, State
from mvlivo.odometry.esikf.updater import Updater
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.health import Monitor
from mvlivo.odometry.lio.calibration import is_notable
from mvlivo.odometry.lio.degeneracy import Degeneracy, shared_degeneracy
from mvlivo.odometry.lio.plane_map import PlaneMap
from mvlivo.odometry.lio.registration import Registration
from mvlivo.odometry.lio.updater import LidarUpdater
from mvlivo.odometry.measurement_queue import Batch
from mvlivo.odometry.modes import MotionModel
from mvlivo.odometry.vio.colour_map import ColourMap
from mvlivo.odometry.vio.updater import VisualUpdater
from mvlivo.odometry.wheels import WheelUpdater

_POSITION_FIRST = np.array([3, 4, 5, 0, 1, 2])


class Estimator:
    _last_prior: Prior  # that led to the belief

    def __init__(
        self, config: Config, imu: ImuBuffer, colour_map: ColourMap, journal: Journal
    ) -> None:
        self.colour_map = colour_map
        self.plane_map = planes = PlaneMap(config.map.voxel_size_m)
        self.lidars = [
            LidarUpdater(name, lidar, planes, colour_map.insert, imu, journal)
            for name, lidar in config.lidars.items()
        ]
        self.updaters: dict[str, Updater] = {lidar.name: lidar for lidar in self.lidars}
        self.wheel = WheelUpdater(config, imu, journal)
        self.updaters["wheel"] = self.wheel

        self.belief = Belief(0, State(), np.zeros((layout.IMU_DIMENSION,) * 2))
        for lidar in self.lidars:
            self.belief = self.belief.with_block(lidar.name, lidar.given)
        self.monitor, self.drift = Monitor(self.updaters, journal), Drift()
        self.degeneracy, self._lift = Degeneracy(), lift.Lift(imu)
        self._motion_model = MotionModel(imu)
        self.corrects_lidars = True  # or else the evidence on their calibration is only gathered
        self.restarts = -1  # until the first start
        self._config, self._imu, self._journal = config, imu, journal
        self._frame: OdometryFrame | None = None  # of the last pose, until it is taken
        self._scans: list[Registration] = []  # that fitted, in the last step
        self._follows_imu = True  # since the last frame
        self.add_camera(config)

    def add_camera(self, config: Config) -> None:
        """A camera may come after the start, as long as no image has been used."""
        surfaces = self.plane_map.surfaces
        self.camera = VisualUpdater(config, self.colour_map, surfaces, self._imu, self._journal)
        self.updaters["camera"] = self.camera

    def step(self, batch: Batch) -> Estimate:
        """Propagate to each scan and update, go on to the pose, and update with the rest."""
        self._skip_pause(batch.stamp_ns)
        before = self.belief
        samples: defaultdict[str, list[Any]] = defaultdict(list)
        for measurement in batch.measurements:
            if isinstance(measurement, Scan):
                self._use_scan(measurement)
            else:
                samples[sensor_of(measurement)].append(measurement)
        if self.belief.stamp_ns < batch.stamp_ns:
            self._last_prior = self.prior(self.belief, batch.stamp_ns)
            self.belief = self._last_prior.belief
        scans = self._scans = [each for lidar in self.lidars for each in lidar.take_registered()]
        self.degeneracy = shared_degeneracy([each.degeneracy for each in scans])
        has_map = self.plane_map.scans > 1
        self.wheel.is_needed = self.degeneracy.size > 0 and has_map
        for sensor, some in samples.items() if not self.monitor.runaway else ():
            self.belief = self.updaters[sensor].update(self._prior_at_pose, some)
        self._make_frame(scans)
        if self._config.mode == "lo":
            self._motion_model.follow(before, self.belief)
        else:
            self._follow_lift(bool(scans))
        self.drift.add(before, self.belief, self.degeneracy, scans)
        drift, position = self.drift.total, (layout.POSITION, layout.POSITION)
        if drift[position].trace() > tuning.FORGETTING_M**2:
            self.plane_map.forget_stale()
        if self._frame is not None:
            drift[position] += self.belief.covariance[position]
            drift[-1, -1] += self._lift.height_variance
            self._frame = self._frame._replace(drift=drift)
        return self.monitor.judge(self.estimate(self.belief), self.belief, scans)

    def prior(self, belief: Belief, stamp_ns: int) -> Prior:
        with self._journal.stage("propagate"):
            prior = propagate(belief, self._imu, stamp_ns, self._config.imu)
            return prior._replace(
                belief=lift.with_cabin_moved(prior.belief, prior.motion.times[-1])
            )

    def step_image(self, image: Image) -> None:
        """The filter stays at the last pose; the IMU reaches from there to the exposure."""
        earlier = self.camera.last_frame
        self.camera.is_needed = self.degeneracy.size > 0
        self.belief = self.camera.update(self._prior_at_pose, image)
        if self._frame is not None and self.camera.last_frame is not earlier:
            self._frame = self._frame._replace(belief=self.belief, image=self.camera.last_frame)

    def last_returns(self, T_world_imu: np.ndarray) -> np.ndarray:
        """Rows of x, y, z and intensity: the last step's points, for this pose at its end."""
        T = T_world_imu @ se3.inverse(self.belief.state.T_world_imu)
        tables = [np.empty((len(each.scan.intensities), 4), np.float32) for each in self._scans]
        for table, each in zip(tables, self._scans, strict=True):
            table[:, :3] = se3.apply(T @ each.belief.state.T_world_imu, each.scan.dense.points)
            table[:, 3] = each.scan.intensities
        return np.concatenate([np.zeros((0, 4), np.float32), *tables])

    def take_frame(self) -> OdometryFrame | None:
        """The last pose's outcome, once; None if no scan fitted."""
        frame, self._frame = self._frame, None
        return None if self.monitor.runaway else frame

    def start(self, fresh: Belief, scan: Scan) -> None:
        """Go on from a start-up at this scan. A restart keeps the calibration, and if the scan
        fits the old map, that too."""
        old, is_first = self.belief, self.restarts < 0
        covariance = old.covariance.copy()
        covariance[layout.IMU] = covariance[:, layout.IMU] = 0
        covariance[layout.IMU, layout.IMU] = fresh.covariance[layout.IMU, layout.IMU]
        belief = replace(fresh, covariance=covariance)
        if is_first:
            slip = np.append(np.zeros(3), tuning.START_TIMING_S * belief.state.velocity)
            self.drift = Drift(np.outer(slip, slip))
            rate = np.array(self._imu.gyro_at(belief.stamp_ns)[0])
            for lidar in self.lidars:
                if lidar.config.refine_calibration:
                    own_rate = rate if lidar.name == scan.lidar else None
                    belief = lidar.calibrator.hold(belief, own_rate, self._config.mode != "lo")
        else:
            belief = self._rejoined(belief, scan)
            if old.held is not None:
                sensitivity = old.held.sensitivity.copy()
                sensitivity[layout.IMU] = 0
                belief = replace(belief, held=old.held._replace(sensitivity=sensitivity))
            self.drift = Drift(self.drift.total + startup.restart_covariance())
        if lift.CABIN in belief.state.blocks:
            belief = belief.without_block(lift.CABIN)
        self.belief, self.restarts = belief, self.restarts + 1
        self.monitor.reset()
        for updater in self.updaters.values():
            updater.restart()

    def estimate(self, belief: Belief) -> Estimate:
        """The filter's belief, or one propagated from it, in the terms that users read."""
        belief = lift.in_world(belief)
        state, P = belief.state, belief.covariance[layout.IMU, layout.IMU]
        R_imu_world, unmeasured = state.R_world_imu.T, self._imu.unmeasured_axes(belief.stamp_ns)
        gyro, period = self._imu.gyro_at(belief.stamp_ns)
        twist_by_state = np.zeros((6, layout.IMU_DIMENSION))
        twist_by_state[:3, layout.ROTATION] = R_imu_world @ so3.hat(state.velocity)
        twist_by_state[:3, layout.VELOCITY] = R_imu_world
        twist_by_state[3:, layout.GYRO_BIAS] = -np.eye(3)
        twist_by_state[3:, layout.UNMEASURED_RATE] = np.diag(unmeasured)
        twist_covariance = twist_by_state @ P @ twist_by_state.T
        twist_covariance[3:, 3:] += self._config.imu.gyro_noise**2 / period * np.eye(3)
        pose_covariance = P[layout.POSE, layout.POSE] + self.drift.total
        for lidar in self.lidars:
            if lidar.calibrator.has_corrected:
                first = lidar.calibrator.first_pose_covariance(belief, lidar.correction(belief))
                pose_covariance += carried(first, state.position)
        pose_covariance[-1, -1] += self._lift.height_variance
        return Estimate(
            belief.stamp_ns,
            state.T_world_imu,
            R_imu_world @ state.velocity,
            gyro - state.gyro_bias + unmeasured * state.unmeasured_rate,
            pose_covariance.take(_POSITION_FIRST, 0).take(_POSITION_FIRST, 1),
            twist_covariance,
            self.degeneracy.directions(),
            lost=False,
        )

    @property
    def _prior_at_pose(self) -> Prior:
        return self._last_prior._replace(belief=self.belief)

    def _use_scan(self, scan: Scan) -> None:
        if self.monitor.runaway:
            return
        stamp_ns = max(scan.stamp_ns, self.belief.stamp_ns)
        prior = self._last_prior = self.prior(self.belief, stamp_ns)
        scan = self._lift.within_cabin(prior.belief, scan)
        self.belief = self.updaters[scan.lidar].update(prior, scan)
        old, new = (belief.state.blocks[scan.lidar] for belief in (prior.belief, self.belief))
        if new is not old and is_notable(new.minus(old)):
            self._break_with_past()

    def _follow_lift(self, has_scan: bool) -> None:
        has_ridden = lift.has_ridden(self.belief)
        self.belief = self._lift.follow(self.belief, has_scan)
        for lidar in self.lidars:  # a correction would be read as the cabin's motion
            lidar.may_calibrate = (
                self.corrects_lidars and lift.CABIN not in self.belief.state.blocks
            )
        if self._frame is not None and lift.CABIN in self.belief.state.blocks:
            self._frame = self._frame._replace(follows_imu=False)
        if has_ridden:  # the cabin is no part of the map
            self._frame, self._follows_imu = None, False
            if not lift.has_ridden(self.belief):
                self._break_with_past()
                for lidar in self.lidars:
                    lidar.expect_other_place()

    def _break_with_past(self) -> None:
        """The pose has changed by more than the IMU's motion."""
        self._follows_imu = False
        self.camera.drop_tracks()

    def _make_frame(self, scans: list[Registration]) -> None:
        """Gather the scans that fitted, in the frame of the pose."""
        self._frame, state = None, self.belief.state
        if not scans:
            return
        sweeps = [
            each.scan.dense
            if each.belief.stamp_ns == self.belief.stamp_ns
            else each.scan.dense.moved(
                se3.inverse(state.T_world_imu) @ each.belief.state.T_world_imu
            )._replace(velocity=state.velocity)
            for each in scans
        ]
        number, share = self.colour_map.scans - 1, max(each.matched_share for each in scans)
        self._frame = OdometryFrame(
            number,
            self.restarts,
            self.belief,
            sweeps,
            self.degeneracy,
            share,
            min(each.innovation for each in scans),
            None,
            self._follows_imu,
        )
        self._follows_imu = True

    def _skip_pause(self, stamp_ns: int) -> None:
        """Only a silence of the clock itself makes so long a step."""
        if (seconds := (stamp_ns - self.belief.stamp_ns) / 1e9) > tuning.PAUSE_S:
            self._journal.warn(
                "pause",
                f"No sensor was heard for {seconds:.1f} s from {self.belief.stamp_ns / 1e9:.3f} s "
                "on. That is taken for a pause, in which the rig stayed where it was.",
            )
            noise = np.diag(np.repeat(tuning.PAUSE_SIGMAS, 3) ** 2)
            self.belief = replace(self.belief.with_noise(layout.MOTION, noise), stamp_ns=stamp_ns)
            self.monitor.reset()

    def _rejoined(self, guess: Belief, scan: Scan) -> Belief:
        """At the pose where the scan fits the old map. If there is none, that map is forgotten."""
        (lidar,) = (lidar for lidar in self.lidars if lidar.name == scan.lidar)
        unsure = guess.with_noise(layout.POSE, startup.restart_covariance())
        prior = propagate(unsure, self._imu, guess.stamp_ns, self._config.imu)
        found = lidar.matcher.register(prior, lidar.matcher.deskew(scan, guess).rigid())
        if lidar.recognises(found):
            return startup.moved_to(guess, found.belief.state.T_world_imu, level=False)
        self.plane_map.clear()
        return guess
