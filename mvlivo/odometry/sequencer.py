"""Measurements in, estimates out: ordering, start-up, steps, and a restart after divergence."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.journal import Journal
from mvlivo.measurements import Estimate, Image, ImuSample, Measurement, Scan
from mvlivo.odometry import startup
from mvlivo.odometry.esikf.propagation import propagate
from mvlivo.odometry.esikf.state import Belief
from mvlivo.odometry.estimator import Estimator
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.health import Drift, coasted, steadied
from mvlivo.odometry.lio.deskew import usable_returns
from mvlivo.odometry.modes import for_mode
from mvlivo.odometry.timeline import Timeline
from mvlivo.odometry.vio.colour_map import ColourMap
from mvlivo.odometry.vio.image_intake import ImageIntake
from mvlivo.odometry.vio.mask_intake import MaskIntake

_IMU_HISTORY_NS = 4 * 10**9  # covers a start-up's window and the longest scan
_CAMERA_SILENCE_NS = 2 * 10**9


class Sequencer:
    def __init__(
        self, config: Config, journal: Journal, spill: Callable[[np.ndarray], None]
    ) -> None:
        self.config, self.journal = for_mode(config), journal
        self.timeline = Timeline(journal, inertial=config.mode != "lo")
        self.colour_map = ColourMap(config.map.point_spacing_m, spill)
        self.images = ImageIntake(config.camera, journal)
        self.masks = MaskIntake(config.camera, journal)
        self.estimator: Estimator | None = None
        self.poses: dict[int, np.ndarray] = {}  # the best T_world_imu for each scan's stamp
        self.images_used = self.restarts = 0
        self.listeners: list[Callable[[OdometryFrame], None]] = []
        self._window: list[Scan] = []  # the scans that a start-up would use
        self._last_good: Estimate | None = None
        self._predicted: Belief | None = None
        self._last_image_ns, self._image_done = 0, False

    def add(self, measurement: Measurement) -> list[Estimate]:
        """The estimates that this measurement completes, one for each scan."""
        if isinstance(measurement, Scan):
            with self.journal.stage("deskew"):
                self.timeline.add_scan(usable_returns(measurement, self.config.lidar))
        elif isinstance(measurement, ImuSample):
            if self.config.mode != "lo":
                self.timeline.add_imu(measurement)
        elif self.config.mode == "livo":
            if isinstance(measurement, Image):
                self.timeline.add_image(measurement)
            else:
                self.masks.add(measurement)
        return self._advance(ended=False)

    def finish(self) -> list[Estimate]:
        """Use all that still waits."""
        estimates = self._advance(ended=True)
        if self.estimator is not None:
            self._use_image(self.estimator, self.estimator.belief.stamp_ns + 10**9)
        elif self._window:
            estimates += self._start()
        if self.estimator is not None:
            self._hand_on(self.estimator)
        return estimates

    def work_ahead(self) -> None:
        """Do now what is left of the last scan's step, so that the next scan need not wait."""
        if (estimator := self.estimator) is None:
            return
        if not self._image_done:
            belief = estimator.belief
            image = self.timeline.certain_image(belief.stamp_ns, belief.state.time_offset)
            if image is not None and (
                self.timeline.scan_is_due or not self.masks.awaits(image.stamp_ns)
            ):
                self._image_done, self._predicted = True, None
                self._step_image(estimator, image)
        if self._image_done or self.config.mode != "livo":
            self._hand_on(estimator)

    def predict(self) -> Estimate | None:
        """The estimate at the newest IMU sample."""
        if self.estimator is None or self._last_good is None:
            return None
        imu, belief = self.timeline.imu, self._predicted or self.estimator.belief
        stamp_ns = max(imu.stamps_ns[-1], belief.stamp_ns)
        if self.estimator.fault:
            return coasted(self._last_good, stamp_ns)
        self._predicted = propagate(belief, imu, stamp_ns, self.config.imu)
        return self.estimator.estimate(self._predicted)

    def _advance(self, ended: bool) -> list[Estimate]:
        estimates = []
        while (scan := self.timeline.next_scan(ended)) is not None:
            if self.estimator is not None:
                estimates.append(self._step(self.estimator, scan))
            self._window = (
                [*self._window, scan] if self.estimator is None or self.estimator.fault else []
            )
            if self._window[2:] and scan.stamp_ns - self._window[0].stamp_ns >= startup.WINDOW_NS:
                estimates += self._start()
            self.timeline.imu.forget_before((self._window or [scan])[0].stamp_ns - _IMU_HISTORY_NS)
        return estimates

    def _step(self, estimator: Estimator, scan: Scan) -> Estimate:
        # The last scan's image is used by now, when it has surely arrived. So no pose waits
        # for the camera, and the result does not depend on the order of arrival.
        if scan.stamp_ns > estimator.belief.stamp_ns:
            self._use_image(estimator, scan.stamp_ns)
        self._hand_on(estimator)
        estimator.step_scan(scan)
        self._image_done = False
        if estimator.fault and self._last_good is not None:
            estimate = coasted(self._last_good, scan.stamp_ns)
        else:
            estimate = estimator.estimate(estimator.belief)
            self._last_good = steadied(estimate, self._last_good)
        self.poses[scan.stamp_ns], self._predicted = estimate.T_world_imu.copy(), None
        return estimate

    def _hand_on(self, estimator: Estimator) -> None:
        if (step := estimator.take_step(self.restarts)) is not None:
            for listener in self.listeners:
                listener(step)

    def _start(self) -> list[Estimate]:
        """Start from the window's scans. On a restart, their estimates have already gone out."""
        scans, self._window, lost = self._window, [], self.estimator
        with self.journal.stage("start_up"):
            belief, doubt = startup.initial_belief(scans, self.timeline.imu, self.config)
        if doubt:
            self.journal.warn("start_up", f"A start-up is in doubt: {doubt}. Try `mvlivo check`.")
            if lost is not None:  # the cause may have passed in a moment
                self._window = scans[len(scans) // 2 :]
                return []
        if lost is not None:
            guess = startup.moved_to(belief, self.poses[scans[0].stamp_ns])
            belief = startup.moved_to(belief, lost.recognise(scans[0], guess))
            self.restarts += 1
            self.journal.warn(
                "diverged",
                f"The estimate diverged at {scans[0].stamp_ns / 1e9:.3f} s ({lost.fault}) and was "
                "restarted. If this recurs, run `mvlivo check` on a recording.",
            )
        self.estimator = Estimator(
            belief, self.timeline.imu, self.colour_map, self.config, self.journal
        )
        if lost is not None:
            self.estimator.drift = Drift(lost.drift.total + startup.RESTART_DOUBT)
        self._last_image_ns, self._last_good = scans[0].stamp_ns, None
        estimates = [self._step(self.estimator, scan) for scan in scans]
        return estimates if lost is None else []

    def _use_image(self, estimator: Estimator, next_scan_ns: int) -> None:
        belief = estimator.belief
        image = self.timeline.image_for(belief.stamp_ns, next_scan_ns, belief.state.time_offset)
        if self._image_done:
            return
        if image is None:
            if (
                self.config.mode == "livo"
                and belief.stamp_ns - self._last_image_ns > _CAMERA_SILENCE_NS
            ):
                self.journal.warn(
                    "camera_silent",
                    f"No image has matched a scan since {self._last_image_ns / 1e9:.3f} s. The run "
                    "goes on without; check the camera and its clock.",
                )
        else:
            self._step_image(estimator, image)

    def _step_image(self, estimator: Estimator, image: Image) -> None:
        self._last_image_ns = estimator.belief.stamp_ns
        with self.journal.stage("prepare_image"):
            rgb = None if estimator.fault else self.images.prepare(image)
        if rgb is not None:
            camera, turn = self.images.working_camera, partial(estimator.turn, image.stamp_ns)
            with self.journal.stage("mask"):
                mask = self.masks.for_image(image.stamp_ns, camera, turn)
            estimator.step_image(image.stamp_ns, rgb, mask, camera)
            self.poses[estimator.belief.stamp_ns] = estimator.belief.state.T_world_imu
            self.images_used += 1
