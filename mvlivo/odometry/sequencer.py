"""Measurements in, estimates out: the queue, the start-up, and a restart after divergence."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.journal import Journal
from mvlivo.measurements import Estimate, GnssFix, Image, ImuSample, Mask, Measurement, Scan
from mvlivo.odometry import lift, startup, tuning
from mvlivo.odometry.esikf.state import Belief
from mvlivo.odometry.estimator import Estimator
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.measurement_queue import Batch, MeasurementQueue
from mvlivo.odometry.modes import for_mode
from mvlivo.odometry.returns import returns_of_surroundings
from mvlivo.odometry.status import OdometryStatus

_CAMERA_SILENCE_NS = 2 * 10**9


PoseListener = Callable[[Estimate, OdometryStatus], None]  # called as each pose is made


class Sequencer:
    def __init__(
        self,
        config: Config,
        journal: Journal,
        uses_all_images: bool = False,
        distrusted: Collection[tuple[str, str]] = (),
    ) -> None:
        """The last two are for runs that measure the calibration; see `Calibrator`."""
        self.config, self.journal = for_mode(config), journal
        self.queue = MeasurementQueue(self.config, journal)
        self.estimator = Estimator(
            self.config, self.queue.imu, journal, uses_all_images, distrusted
        )
        self.plane_map = self.estimator.plane_map
        self.poses: dict[int, np.ndarray] = {}  # the best T_world_imu for each estimate's stamp
        self.listeners: list[Callable[[OdometryFrame], None]] = []
        self.pose_listeners: list[PoseListener] = []
        self.end_listeners: list[Callable[[], None]] = []
        self._window: list[Batch] = []  # what a start-up would use
        self._predicted: Belief | None = None
        self._due: list[str] = []  # the cameras whose image for the last pose is yet to be used
        self._matched_ns: dict[str, int] = {}  # the last pose that had an image, by camera
        self._lead_ns = 0  # how far past a pose the IMU must be: scans may end later than they say
        self._rest = startup.RestProbe(self.config, self.estimator.belief.state)

    @property
    def running(self) -> bool:
        return self.estimator.restarts >= 0

    @property
    def status(self) -> OdometryStatus:
        estimator, cameras = self.estimator, list(self.estimator.cameras.values())
        used = sum(each.images_used for each in cameras)
        shown = max(cameras, key=lambda each: each.turn.is_seeing, default=None)
        dropped = sum(n for cause, n in list(self.journal.dropped.items()) if "image_" in cause)
        return OdometryStatus(
            self.running,
            estimator.monitor.lost,
            max(estimator.restarts, 0),
            estimator.monitor.jumps,
            {name: t.status for name, t in estimator.tests.items()},
            estimator.is_imu_distrusted,
            estimator.degeneracy.size > 0 and self.plane_map.scans > 1,
            used,
            self.queue.images_received - used - dropped,
            sum(each.images_fitted for each in cameras),
            shown.last_frame if shown else None,
            estimator.last_returns,
            estimator.belief,
        )

    def wants_image(self, image: Image, earlier_ns: int) -> bool:
        """A guess, for decoding ahead, at whether an image that follows another will be used."""
        return self.estimator.cameras[image.camera].turn.wants(image.stamp_ns, earlier_ns)

    def add(self, measurement: Measurement) -> list[Estimate]:
        """The estimates that this measurement completes, one for each scan period."""
        cameras = self.estimator.cameras
        if isinstance(measurement, ImuSample):
            if self.config.mode != "lo":
                self.queue.add(measurement)
        elif isinstance(measurement, Scan):
            with self.journal.stage("deskew"):
                measurement = returns_of_surroundings(measurement, self.config)
                self.queue.add(measurement)
        elif isinstance(measurement, Mask):
            if measurement.camera in cameras:
                cameras[measurement.camera].masks.add(measurement)
        elif isinstance(measurement, Image):
            if measurement.camera in cameras:
                self.queue.add(measurement)
        elif isinstance(measurement, GnssFix):  # the back end's
            return []
        else:
            self.queue.add(measurement)
        if not self.running and isinstance(measurement, Scan | ImuSample):
            with self.journal.stage("start_up"):
                if self._rest.finds_rest(measurement):
                    self.queue.stop_holding()
        return self._advance(ended=False)

    def add_cameras(self, config: Config) -> None:
        self.config = for_mode(config)
        self.estimator.add_cameras(self.config)

    def finish(self) -> list[Estimate]:
        """Use all that still waits."""
        self.queue.end()
        estimates = self._advance(ended=True)
        if self._window and not self.running:
            estimates += self._start()
        if self.running:
            self._use_images(self.estimator.belief.stamp_ns + 10**9)
        self._hand_on()
        for listener in self.end_listeners:
            listener()
        return estimates

    def work_ahead(self) -> None:
        """Do now what is left of the last pose's step, so that the next pose need not wait."""
        if not self.running:
            return
        for name in list(self._due):
            belief, camera = self.estimator.belief, self.estimator.cameras[name]
            stamp_ns, time_offset = belief.stamp_ns, camera.time_offset(belief.state)
            image = self.queue.certain_image(name, stamp_ns, time_offset)
            if image and (self.queue.pose_is_due or not camera.masks.awaits(image.stamp_ns)):
                self._predicted = None
                self._step_image(image)
            elif not self._is_silent(name):  # the cameras keep their order, and so the result
                return
        if not self._due:
            self._hand_on()

    def predict(self) -> Estimate | None:
        """The estimate at the newest IMU sample."""
        if not self.running:
            return None
        imu, belief = self.queue.imu, self._predicted or self.estimator.belief
        stamp_ns = max(imu.stamps_ns[-1], belief.stamp_ns)
        self._predicted = self.estimator.prior(belief, stamp_ns).belief
        return self.estimator.monitor.reported(self.estimator.estimate(self._predicted))

    def _advance(self, ended: bool) -> list[Estimate]:
        estimates = []
        while (batch := self.queue.next_batch(self.running, ended, self._lead_ns)) is not None:
            if self.running:
                estimates.append(self._step(batch))
            if self.running and not self.estimator.monitor.fault:
                self._window = []
                continue
            self._window.append(batch)
            scans = startup.scans_of_one_lidar(self._window)
            if not scans or batch.stamp_ns - scans[-1].stamp_ns > tuning.PAUSE_S * 1e9:
                self._window = []
            elif scans[2:] and scans[-1].stamp_ns - scans[0].stamp_ns >= tuning.START_UP_S * 1e9:
                estimates += self._start()
            elif not self.running and self._rest.belief is not None:
                belief = replace(self._rest.belief, stamp_ns=scans[0].stamp_ns)
                estimates += self._begin(belief, scans[0], self._take_window(belief.stamp_ns))
        return estimates

    def _step(self, batch: Batch) -> Estimate:
        # The last pose's image is used by now, when it has surely arrived. So no pose waits
        # for the camera, and the result does not depend on the order of arrival.
        if batch.stamp_ns > self.estimator.belief.stamp_ns:
            self._use_images(batch.stamp_ns)
        self._hand_on()
        estimate = self.estimator.step(batch)
        self.poses[batch.stamp_ns] = estimate.T_world_imu.copy()
        self._due, self._predicted = list(self.estimator.cameras), None
        blocks, status = self.estimator.belief.state.blocks, self.status
        self._lead_ns = round(1e9 * max(0, *(blocks[name].delay for name in self.estimator.lidars)))
        for listener in self.pose_listeners:
            listener(estimate, status)
        return estimate

    def _hand_on(self) -> None:
        if (frame := self.estimator.take_frame()) is not None:
            for listener in self.listeners:
                listener(frame)

    def _start(self) -> list[Estimate]:
        """Start from the window's scans. On a restart, their estimates have already gone out."""
        scans, estimator, is_restart = (
            startup.scans_of_one_lidar(self._window),
            self.estimator,
            self.running,
        )
        start_ns = scans[0].stamp_ns
        batches = self._take_window(start_ns)
        with self.journal.stage("start_up"):
            belief, fault = startup.initial_belief(
                scans, estimator.belief.state, self.queue.imu, self.config
            )
        if fault := fault or estimator.monitor.objection_to(belief):
            self.journal.warn("start_up", f"A start-up is unreliable: {fault}. Try `mvlivo check`.")
            if is_restart:  # the cause may have passed in a moment
                self._window = batches[len(batches) // 2 :]
                return []
        if is_restart:
            belief = startup.moved_to(
                belief, self.poses[batches[0].stamp_ns], level=self.config.mode != "lo"
            )
            self.journal.warn(
                "diverged",
                f"The estimate diverged at {start_ns / 1e9:.3f} s ({estimator.monitor.fault}) and "
                "was restarted. If this recurs, run `mvlivo check` on a recording.",
            )
        estimates = self._begin(belief, scans[0], batches)
        return [] if is_restart else estimates

    def _take_window(self, start_ns: int) -> list[Batch]:
        batches, self._window = [each for each in self._window if each.stamp_ns >= start_ns], []
        return batches

    def _begin(self, belief: Belief, first: Scan, batches: list[Batch]) -> list[Estimate]:
        if not self.running and self.config.base.T_imu_base:
            belief = startup.at_base(belief, self.config)
        self.estimator.start(belief, first)
        self._matched_ns, self._due = {}, list(self.estimator.cameras)
        return [self._step(batch) for batch in batches]

    def _use_images(self, next_pose_ns: int) -> None:
        for name, camera in self.estimator.cameras.items():
            belief = self.estimator.belief
            time_offset = camera.time_offset(belief.state)
            image = self.queue.image_for(name, belief.stamp_ns, next_pose_ns, time_offset)
            if name not in self._due:
                continue
            if image is not None:
                self._step_image(image)
            # An overloaded node sheds images itself.
            elif self._is_silent(name) and not self.journal.dropped[f"{name}_overload"]:
                self.journal.warn(
                    f"{name}_silent",
                    f"No image has matched a pose since {self._matched_ns[name] / 1e9:.3f} s. The "
                    f"run goes on without; check the {name} and its clock.",
                )

    def _is_silent(self, camera: str) -> bool:
        now_ns = self.estimator.belief.stamp_ns
        return now_ns - self._matched_ns.setdefault(camera, now_ns) > _CAMERA_SILENCE_NS

    def _step_image(self, image: Image) -> None:
        estimator = self.estimator
        self._due.remove(image.camera)
        self._matched_ns[image.camera] = estimator.belief.stamp_ns
        if not estimator.monitor.runaway:
            estimator.step_image(image)
            self.poses[estimator.belief.stamp_ns] = lift.in_world(
                estimator.belief
            ).state.T_world_imu
