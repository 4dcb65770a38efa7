"""The filter, its updaters and its map, stepped with measurements that are already in order."""

import math
import operator
from collections import defaultdict, deque
from collections.abc import Collection
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3
from mvlivo.journal import Journal
from mvlivo.measurements import Estimate, Image, Scan, sensor_of
from mvlivo.odometry import lift, startup, tuning
from mvlivo.odometry.calibration import Calibrator
from mvlivo.odometry.covariance import PoseCovariance
from mvlivo.odometry.esikf import state as layout
from mvlivo.odometry.esikf.consider import likely_errors
from mvlivo.odometry.esikf.consistency import ConsistencyTest
from mvlivo.odometry.esikf.degeneracy import Degeneracy, shared_degeneracy
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.process_noise import ConstantVelocityNoise, ImuNoise
from mvlivo.odometry.esikf.propagation import Prior, propagate
from mvlivo.odometry.esikf.state import Belief, State
from mvlivo.odometry.esikf.tuning import DOUBT, REJECTION, UNAIDED_S
from mvlivo.odometry.esikf.updater import Context, Update, Updater
from mvlivo.odometry.frames import OdometryFrame, returns_table, sweeps_at
from mvlivo.odometry.health import Monitor
from mvlivo.odometry.intensity.updater import IntensityUpdater
from mvlivo.odometry.lio import calibration as lidar_block
from mvlivo.odometry.lio import tuning as lio_tuning
from mvlivo.odometry.lio.deskew import world_points
from mvlivo.odometry.lio.plane_map import PlaneMap
from mvlivo.odometry.lio.registration import Registration, ScanMatcher
from mvlivo.odometry.lio.updater import LidarUpdater
from mvlivo.odometry.measurement_queue import Batch
from mvlivo.odometry.prediction import SWAP, as_estimate
from mvlivo.odometry.vio.turns import Turns
from mvlivo.odometry.vio.updater import VisualUpdater
from mvlivo.odometry.wheels import WheelUpdater


class Estimator:
    _last_prior: Prior  # that led to the belief

    def __init__(
        self,
        config: Config,
        imu: ImuBuffer,
        journal: Journal,
        uses_all_images: bool = False,
        distrusted: Collection[tuple[str, str]] = (),
    ) -> None:
        self._config, self._imu, self._journal = config, imu, journal
        self._has_imu, self._turns = config.mode != "lo", Turns(uses_all_images)
        self.plane_map = PlaneMap(config.map.voxel_size_m, merges=config.map.merge_planes)
        self.belief = Belief(0, State(), np.zeros((layout.IMU_DIMENSION,) * 2))
        self.updaters: dict[str, Updater] = {}
        self.tests: dict[str, ConsistencyTest] = {}
        self.lidars: dict[str, LidarUpdater] = {}
        for name, each in config.lidars.items():
            matcher = ScanMatcher(each, self.plane_map, imu, is_thorough=uses_all_images)
            lidar = self.lidars[name] = LidarUpdater(name, each, matcher, journal)
            self.belief = self.belief.with_block(name, lidar.given)
            self._register(name, lidar)
        self._register("intensity", IntensityUpdater(config, self.plane_map, journal))
        self._register("wheel", WheelUpdater(config, imu))
        self._register("lift", lift.LiftUpdater(imu, journal))
        self.cameras: dict[str, VisualUpdater] = {}
        self.add_cameras(config)
        self.process_noise = ImuNoise(config.imu) if self._has_imu else ConstantVelocityNoise()
        imu.set_noise(-(2**62), self.process_noise.densities)
        # Against the first one's map, a further LiDAR's place is far better seen than measured.
        further = product(list(self.lidars)[1:], ("rotation", "position", "time offset"))
        self.calibrator, self._covariance = Calibrator({*distrusted, *further}), PoseCovariance()
        self.monitor, self.degeneracy = Monitor(self.tests, self.lidars, journal), Degeneracy()
        self._weak = Degeneracy()  # where images and intensities are worth their cost
        self.restarts = -1  # until the first start
        self._frames = 0
        self._held_ns = -(2**62)  # when the first LiDAR last constrained all motion
        self._steady_velocity = np.zeros(3)  # the first one, until the rig's has really changed
        self._frame: OdometryFrame | None = None  # of the last pose, until it is taken
        self._scans: list[Registration] = []  # that were accepted in the last step
        self._newest_scan: Registration | None = None
        self._contradictions: deque[bool] = deque(maxlen=tuning.IMU_HISTORY_SCANS)
        # In rad, as given and as corrected, at the last two reviews. One alone may overshoot.
        self._extrinsic_errors = {name: deque([(0.0, 0.0)], maxlen=2) for name in self.lidars}
        self._follows_imu = True  # since the last frame

    def add_cameras(self, config: Config) -> None:
        """Those that it does not have yet, for a camera may come after the start."""
        sources = self._newest_points, self.plane_map.surfaces, self._imu, self._journal
        for name in config.cameras:
            if name not in self.cameras:
                self.cameras[name] = VisualUpdater(name, config, *sources, self._turns.join())
                self._register(name, self.cameras[name])

    def step(self, batch: Batch) -> Estimate:
        """Propagate to each scan and update, go on to the pose, and update with the rest."""
        self._skip_pause(batch.stamp_ns)
        before, scans, self._scans = self.belief, [], []
        self._imu.set_noise(before.stamp_ns, self.process_noise.densities)
        samples: defaultdict[str, list[Any]] = defaultdict(list, intensity=self._scans)
        for measurement in batch.measurements if not self.monitor.runaway else ():
            if isinstance(measurement, Scan):
                self._use_scan(measurement)
                scans.append(measurement)
            else:
                samples[sensor_of(measurement)].append(measurement)
        if self.belief.stamp_ns < batch.stamp_ns:
            self._last_prior = self.prior(self.belief, batch.stamp_ns)
            self.belief = self._last_prior.belief
        self.degeneracy = shared_degeneracy([each.degeneracy for each in self._scans])
        self._weak = shared_degeneracy([each.weak for each in self._scans])
        for sensor, some in samples.items():
            self._use(sensor, some)
        self._make_frame()
        if self._has_imu and self._config.lift.enabled:
            self._follow_lift(scans)
        self._add_drift(before)
        if self.calibrator.is_due(batch.stamp_ns) and lift.CABIN not in self.belief.state.blocks:
            self._review_calibration()
        # A scan that fits poorly may have been accepted by chance, and vouches for no speed.
        has_scan = any(
            (each.inlier_share or 1.0) > DOUBT[1] * self.tests[each.scan.lidar].usual_inlier_share
            for each in self._scans
        )
        estimate = self.estimate(self.belief)
        return self.monitor.judge(estimate, self.belief, self._covariance, has_scan, self._misfit())

    def step_image(self, image: Image) -> None:
        """The filter stays at the last pose; the IMU reaches from there to the exposure."""
        name, camera = image.camera, self.cameras[image.camera]
        earlier, is_first = camera.last_frame, name not in self.belief.state.blocks
        self._use(name, image)
        if is_first and (parameters := camera.parameters):
            nothing = np.zeros((len(self.belief.covariance), camera.given.dimension))
            self.belief = self.calibrator.add(self.belief, parameters, nothing)
            self._covariance.follow_calibration(self.belief, self.calibrator)
        if self._frame is not None and (seen := camera.last_frame) and seen is not earlier:
            self._frame = self._frame._replace(images={**self._frame.images, name: seen})
            if self._follows_imu:
                self._frame = self._frame._replace(belief=self.belief)

    def prior(self, belief: Belief, stamp_ns: int) -> Prior:
        with self._journal.stage("propagate"):
            prior = propagate(belief, self._imu, stamp_ns, self._config.imu)
            return Prior(lift.with_cabin_moved(prior.belief, prior.motion.times[-1]), *prior[1:])

    @property
    def is_imu_distrusted(self) -> bool:
        return any(self._contradictions) or self.process_noise.scales[0] > tuning.DISTRUSTED_GYRO

    def last_returns(self, T_world_imu: np.ndarray) -> np.ndarray:
        return returns_table(self._scans, T_world_imu @ se3.inverse(self.belief.state.T_world_imu))

    def take_frame(self) -> OdometryFrame | None:
        """The last pose's outcome, once; None if no scan was accepted."""
        frame, self._frame = None if self.monitor.runaway else self._frame, None
        self._frames += frame is not None
        return frame

    def start(self, fresh: Belief, scan: Scan) -> None:
        """Go on from a start-up at this scan. A restart keeps the calibration, and if the scan
        fits the old map, that too."""
        old = self.belief
        covariance = old.covariance.copy()
        covariance[layout.IMU] = covariance[:, layout.IMU] = 0
        covariance[layout.IMU, layout.IMU] = fresh.covariance[layout.IMU, layout.IMU]
        belief = replace(fresh, covariance=covariance)
        if self.restarts < 0:
            belief = self._considering_lidars(belief, scan)
            self._steady_velocity = belief.state.velocity
            sigma = np.hypot(scan.time_sigma, tuning.START_TIMING_S)
            slip = np.append(np.zeros(3), sigma * belief.state.velocity)
            self._covariance.inherit(np.outer(slip, slip))
        else:
            belief = self._rejoined(belief, scan)
            if old.consider is not None:
                sensitivity = old.consider.sensitivity.copy()
                sensitivity[layout.IMU] = 0
                belief = replace(belief, consider=old.consider.mapped(sensitivity))
            self._covariance.inherit(startup.restart_covariance())
        if lift.CABIN in belief.state.blocks:
            belief = belief.without_block(lift.CABIN)
        self.belief, self.restarts = belief, self.restarts + 1
        self._held_ns = scan.stamp_ns if scan.lidar == "lidar" else self._held_ns
        self.monitor.reset()
        for name, updater in self.updaters.items():
            updater.restart()
            self.tests[name].reset()

    def estimate(self, belief: Belief) -> Estimate:
        """The filter's belief, or one propagated from it, in the terms that users read."""
        belief = lift.in_world(belief)
        covariance, weak = self._covariance.total(belief), self.degeneracy.basis().take(SWAP, 1)
        return as_estimate(belief, self._imu, self._config.imu, covariance, weak)

    def _register(self, name: str, updater: Updater) -> None:
        self.updaters[name] = updater
        self.tests[name] = ConsistencyTest(
            name, updater.title, updater.possible_causes, self._journal
        )

    def _propose(self, sensor: str, prior: Prior, measurement: Any) -> Update:
        degeneracy = self._weak if sensor in (*self.cameras, "intensity") else self.degeneracy
        # The first scan is degenerate only for want of a map.
        degeneracy = degeneracy if self.plane_map.scans != 1 else Degeneracy()
        is_held = prior.belief.stamp_ns - self._held_ns < UNAIDED_S * 1e9
        context = Context(self.tests[sensor].noise_scale, degeneracy, is_held and sensor != "lidar")
        return self.updaters[sensor].update(prior, measurement, context)

    def _settle(self, sensor: str, prior: Prior, update: Update) -> bool:
        is_accepted = self.tests[sensor].judge(update)
        self.belief = self.updaters[sensor].conclude(prior.belief, update, is_accepted)
        return is_accepted

    def _use(self, sensor: str, measurement: Any) -> None:
        prior = Prior(self.belief, *self._last_prior[1:])
        self._settle(sensor, prior, self._propose(sensor, prior, measurement))

    def _use_scan(self, scan: Scan) -> None:
        """If the scan and the IMU disagree, either may be at fault, so both ways are tried."""
        start, stamp_ns = self.belief, max(scan.stamp_ns, self.belief.stamp_ns)
        test, scan = self.tests[scan.lidar], lift.within_cabin(start, scan)

        def attempt(densities: np.ndarray) -> tuple[Prior, Update]:
            self._imu.set_noise(start.stamp_ns, densities)
            prior = self.prior(start, stamp_ns)
            return prior, self._propose(scan.lidar, prior, scan)

        prior, update = attempt(self.process_noise.densities)
        is_imu_rejected = False
        if not update.fault and test.objection(update, DOUBT):
            readings = self._imu.readings_between(start.stamp_ns, stamp_ns)
            other = attempt(self.process_noise.if_rejected(readings))
            if is_imu_rejected := test.prefers(other[1], update):
                prior, update = other
            else:
                self._imu.set_noise(start.stamp_ns, self.process_noise.densities)
        self._last_prior = prior
        if self._settle(scan.lidar, prior, update):
            self._scans.append(update.details)
            self._newest_scan = update.details
            if scan.lidar == "lidar" and not update.degeneracy.size:
                self._held_ns = stamp_ns
            # Violent motion is reason enough for an IMU to fail.
            self._contradictions.append(
                self._has_imu
                and is_imu_rejected
                and abs(prior.motion.rates).max() < tuning.VIOLENT_RATE
            )
        if not update.fault:
            self.process_noise.follow(start, self.belief, update.details.innovation)

    def _misfit(self) -> str:
        """Scans may fit the map well, and still move otherwise than the IMU."""
        for name, reviews in self._extrinsic_errors.items():
            angles = list(map(min, zip(*reviews, strict=True)))
            if any(map(operator.gt, angles, tuning.WORST_EXTRINSICS)):
                angle, causes = math.degrees(max(angles)), self.tests[name].causes
                return f"the {name} fits only when turned by {angle:.0f} deg or more. {causes}"
        if sum(self._contradictions) > tuning.IMU_HISTORY_SCANS / 2:
            return f"most scans move otherwise than the IMU. {self.tests['lidar'].causes}"
        return ""

    def _considering_lidars(self, belief: Belief, first: Scan) -> Belief:
        rate = self._imu.gyro_at(belief.stamp_ns)[0]
        for name, lidar in self._config.lidars.items():
            by_block = lidar_block.first_pose_jacobian(belief.state, name, rate)
            parameters = lidar_block.parameters(name, self._has_imu) * lidar.refine_calibration
            belief = self.calibrator.add(belief, parameters, by_block * (name == first.lidar))
        self._covariance.follow_calibration(belief, self.calibrator)
        return belief

    def _review_calibration(self) -> None:
        old, limits = self.belief.state, dict[tuple[str, str], float]()
        if math.dist(old.velocity, self._steady_velocity) > math.hypot(*self._steady_velocity) / 2:
            self._steady_velocity = np.zeros(3)
        for name in self.lidars:
            limits |= lidar_block.limits(name, math.hypot(*self._steady_velocity))
        # The camera's depths and its path come from the LiDAR, and so share its distortion.
        scales = {
            name: test.noise_scale + self._distortion - 1 for name, test in self.tests.items()
        }
        with self._journal.stage("calibration"):
            self.belief, correction = self.calibrator.review(self.belief, scales, limits)
            self._covariance.follow_calibration(self.belief, self.calibrator)
            changes = [
                self.belief.state.blocks[name].minus(old.blocks[name]) for name in self.lidars
            ]
            if any(change.any() for change in changes):
                origin = self._covariance.first_pose_change(correction)[layout.POSITION]
                self._move_map(origin, changes[0][lidar_block.ELEVATION])
        for name, lidar in self.lidars.items():
            left = likely_errors(self.belief, name)[0]  # which may be too unsure to correct
            whole = left + self.belief.state.blocks[name].minus(lidar.given)
            turns = whole[lidar_block.EXTRINSIC_ROTATION], left[lidar_block.EXTRINSIC_ROTATION]
            self._extrinsic_errors[name].append((math.hypot(*turns[0]), math.hypot(*turns[1])))
        if any(map(lidar_block.is_notable, changes)):
            self._break_with_past()

    def _move_map(self, origin: np.ndarray, elevation: float) -> None:
        """The map gives way to a correction, so that the path has no step and starts at zero."""
        origin = origin * (np.linalg.norm(origin) < lio_tuning.LARGEST_MAP_SHIFT_M)
        self.plane_map.shift(-origin, elevation)
        state = replace(self.belief.state, position=self.belief.state.position - origin)
        self.belief = replace(self.belief, state=state)
        if abs(elevation) > lio_tuning.BENDING_ELEVATION:
            self.plane_map.part_merged()  # a shift cannot straighten a large plane

    def _follow_lift(self, scans: list[Scan]) -> None:
        was_riding = lift.has_ridden(self.belief)
        self._use("lift", scans)
        if self._frame is not None and lift.CABIN in self.belief.state.blocks:
            self._frame = self._frame._replace(follows_imu=False)
        if was_riding:  # the cabin is no part of the map
            self._frame, self._follows_imu = None, False
            if not lift.has_ridden(self.belief):
                self._covariance.inherit(self.belief.covariance[layout.POSE, layout.POSE])
                self._break_with_past()
                for name in self.lidars:
                    self.tests[name].expect_other_place()

    def _break_with_past(self) -> None:
        """The pose has changed by more than the IMU's motion."""
        self._follows_imu = False
        self.updaters["intensity"].restart()
        for camera in self.cameras.values():
            camera.restart()

    def _make_frame(self) -> None:
        self._frame = None
        if scans := self._scans:
            tests = [self.tests[each.scan.lidar] for each in scans]
            self._frame = OdometryFrame(
                self._frames,
                self.restarts,
                self.belief,
                sweeps_at(scans, self.belief),
                self.degeneracy,
                max(each.matched_share for each in scans),
                min(test.misfit for test in tests),
                {},
                self._follows_imu,
                intensities=np.concatenate([each.scan.intensities for each in scans]),
            )
            self._follows_imu = True

    @property
    def _distortion(self) -> float:
        return max(self.tests[name].distortion for name in self.lidars)

    def _add_drift(self, before: Belief) -> None:
        self._covariance.add_step(
            before, self.belief, self.degeneracy, self._scans, self._distortion
        )
        drift, position = self._covariance.drift, (layout.POSITION, layout.POSITION)
        if layout.summed_variance(drift, layout.POSITION) > tuning.FORGETTING_M**2:
            self.plane_map.forget_stale()
        if self._frame is not None:
            drift = drift.copy()
            drift[position] += self.belief.covariance[position]
            self._frame = self._frame._replace(drift=drift)

    def _newest_points(self) -> np.ndarray:
        if (found := self._newest_scan) is None:
            return np.zeros((0, 3))
        return world_points(found.scan.dense, found.belief.state)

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
        matcher, usual = self.lidars[scan.lidar].matcher, self.tests[scan.lidar].usual_inlier_share
        unsure = guess.with_noise(layout.POSE, startup.restart_covariance())
        prior = propagate(unsure, self._imu, guess.stamp_ns, self._config.imu)
        found = matcher.register(prior, matcher.deskew(scan, guess).rigid())
        # From so unsure a pose, the test is twice as strict as usual.
        is_inside = (found.inlier_share or 0) > 2 * REJECTION[1] * usual
        if is_inside and found.matched_share > lio_tuning.LEAST_UNCOVERED_SHARE:
            T_world_imu = found.belief.state.T_world_imu
            return startup.moved_to(guess, T_world_imu, level=False)
        self.plane_map.clear()
        return guess
