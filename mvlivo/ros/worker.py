"""The thread that decodes, estimates and publishes, so that callbacks only have to queue."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np
from rclpy.node import Node

from mvlivo.config.schema import Config
from mvlivo.errors import InputError, MvlivoError
from mvlivo.inputs.camera import CameraInput
from mvlivo.inputs.decoder import Decoder
from mvlivo.inputs.detector_process import DetectorProcess
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.lidar import LIDAR, LidarInput
from mvlivo.inputs.masking import detector_names, fixed_masks
from mvlivo.inputs.messages import RawMessage
from mvlivo.inputs.sensor import Sensor
from mvlivo.journal import Journal, log
from mvlivo.maps.stored_grid import atlas_grid
from mvlivo.measurements import Estimate
from mvlivo.odometry.status import OdometryStatus
from mvlivo.results.folder import ResultFolder
from mvlivo.ros.frames import Frames
from mvlivo.ros.grid import GridPublisher
from mvlivo.ros.initial_pose import InitialPose
from mvlivo.ros.message_queue import Arrival, MessageQueue
from mvlivo.ros.other_odometry import OtherOdometry
from mvlivo.ros.point_time_test import PointTimeTest
from mvlivo.ros.pose_status import Pose
from mvlivo.ros.preparation import Preparation
from mvlivo.ros.publishers import Publishers
from mvlivo.ros.saves import Saves
from mvlivo.ros.subscriptions import Subscriptions
from mvlivo.ros.transport import StallWatch
from mvlivo.ros.views import Views
from mvlivo.runtime.backend_process import BackendProcess
from mvlivo.runtime.pipeline import Pipeline

_IDLE_S = 0.05
_CATCH_UP_S = 3.0  # after the first pose, for the start-up's backlog to clear


class Worker:
    """A run lasts from one start to a reset, a bag's starting over, or the shutdown."""

    def __init__(
        self,
        node: Node,
        config: Config,
        first_folder: ResultFolder | None,
        backend: BackendProcess | None,
    ) -> None:
        self.journal, self._backend = Journal(), backend
        self._fixed_masks = fixed_masks(config, self.journal)
        names = detector_names(config)
        self._detectors = {camera: DetectorProcess(name) for camera, name in names.items()}
        self.queue, self.saves = MessageQueue(self._note_shed), Saves(config, first_folder)
        self._publishers = Publishers(node, config)
        self._views = Views(node, config, self.saves.pool)
        self.subscriptions = Subscriptions(node, config, self.queue, self._hear_at_once)
        self.pipeline: Pipeline | None = None
        self.latest: Pose | None = None
        self.latencies: deque[float] = deque(maxlen=100)  # from a scan's last input to its odometry
        self._config, self._first = config, FirstMessages(self.journal)
        self.preparation = Preparation(config, self._first, self.subscriptions)
        self._initial_pose = InitialPose(
            node, config, backend.prior_cloud if backend else np.zeros((0, 3))
        )
        self._decoder: Decoder | None = None
        self._is_replay = bool(node.get_parameter("use_sim_time").value)
        self._arrival_time, self._sent_ns, self._rests_on_tf = 0.0, -1, False
        self._busy_since: float | None = None  # the arrival of the message in hand
        self._first_pose_at: float | None = None
        self._requests: deque[tuple[Callable[[], Future[str]], Future[Future[str]]]] = deque()
        self._grid: GridPublisher | None = None
        if config.grid.publish:
            stored = atlas_grid(config) if config.slam.localize else None
            self._grid = GridPublisher(node, config, self.saves.pool, stored)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, name="mvlivo-estimate")
        self._thread.start()

    @property
    def awaits_camera(self) -> bool:
        """Whether a camera has come that the run does not use yet."""
        if (pipeline := self.pipeline) is None:
            return False
        is_offered = (
            self.subscriptions.camera_on_offer and pipeline.config.mode != self._config.mode
        )
        return is_offered or bool(self.preparation.late_cameras(pipeline.config))

    @property
    def backlog_s(self) -> float:
        """For how long the message in hand has been in the node."""
        return 0.0 if (since := self._busy_since) is None else time.monotonic() - since

    def request(self, action: Callable[[], Future[str]]) -> Future[Future[str]]:
        """Have `save` or `reset` run between two messages."""
        future: Future[Future[str]] = Future()
        self._requests.append((action, future))
        return future

    def save(self) -> Future[str]:
        """Take a snapshot now, and write it beside the estimator."""
        if (saved := self.saves.save(self.pipeline)) is None:
            raise InputError("There is nothing to save yet: no scan has been estimated.")
        return saved

    def reset(self) -> Future[str]:
        """End the run, saving it if it has a folder, and start afresh."""
        saved = None
        try:
            if self.pipeline is not None:
                self._point_times.finish()
                self.pipeline.finish()
                saved = self.saves.end_run(self.pipeline)
        finally:
            self.pipeline, self.latest = None, None
            self.journal = self._first.journal = Journal()
            self._first.tree.moving.pop(self._frames.base if self._decoder else "", None)  # our own
            self.preparation = Preparation(self._config, self._first, self.subscriptions)
        return saved or self.saves.pool.submit(str, "There was no result folder to save to.")

    def close(self) -> None:
        """Use what has been received, and save."""
        self.subscriptions.close()
        self._stopping.set()
        self._thread.join()
        for detector in self._detectors.values():
            detector.close()
        try:
            self.reset()
        finally:
            self.saves.close()

    def _hear_at_once(self, raw: RawMessage, sensor: Sensor | None) -> None:
        if sensor == IMU:
            self._guarded(self._publishers.imu_odometry.hear, raw)

    def _work(self) -> None:
        while (arrival := self.queue.take(_IDLE_S)) or not self._stopping.is_set():
            while self._requests:
                action, future = self._requests.popleft()
                try:
                    future.set_result(action())
                except Exception as error:  # it belongs to whoever asked
                    future.set_exception(error)
            self._busy_since = arrival and arrival.time
            self._guarded(self._handle, arrival)
            self._busy_since = None

    def _guarded(self, action: Callable[..., None], *arguments: object) -> None:
        try:
            action(*arguments)
        except MvlivoError as error:
            self.journal.warn(type(error).__name__, str(error))
        except Exception as error:  # a robot needs the next pose more than a crash
            if not self.journal.text("bug"):
                log.exception("This is a bug in mvlivo; please report it.")
            self.journal.warn("bug", f"A message was lost to an internal error: {error!r}.")

    def _handle(self, arrival: Arrival | None) -> None:
        if arrival is not None:
            sensor = arrival.sensor
            if self.pipeline is None or sensor is None or not self._first.has_enough(sensor):
                self._first.observe(arrival.raw, sensor)
            if self.pipeline is not None and sensor is None and self._first.tree.moving:
                self._note_joints(self.pipeline.config)
            if self.pipeline is None:
                self.preparation.hold(arrival)
            else:
                self._estimate(arrival)
        if self.pipeline is None and (arrival is None or isinstance(arrival.sensor, LidarInput)):
            self._start_if_ready()
        if self.pipeline is not None and not self.queue.scans_waiting:
            self.pipeline.sequencer.work_ahead()
            if self.latest and (arrival is None or not self.pipeline.sequencer.queue.pose_is_due):
                self._views.send_one(self.pipeline)
                if self._grid is not None:
                    self._grid.refresh(self.pipeline, self._frames.on_clock(self._sent_ns))

    def _note_joints(self, config: Config) -> None:
        for lidar in LidarInput.on_rig(config) if config.mode != "lo" else ():
            if text := self._first.moving_joint(IMU, lidar):
                self.journal.fault(f"{lidar.name}_frame", lidar.name, text)

    @property
    def needs_calibration(self) -> bool:
        """A link that came on /tf may be a joint that starts to move."""
        return self.pipeline is None or self.awaits_camera or self._rests_on_tf

    def _start_if_ready(self) -> None:
        held = self.preparation.held
        if not held or (setup := self.preparation.setup(self._is_replay)) is None:
            return
        config = setup.decoder.config
        after = self.saves.last_run if config.slam.atlas else None
        self.pipeline = Pipeline(config, self.journal, None, self._backend, live=True, after=after)
        self.pipeline.sequencer.pose_listeners.append(self._send)
        self._decoder, self.queue.starting, self._sent_ns = setup.decoder, True, -1
        self._point_times = PointTimeTest(self._config, config, self.journal, self.saves.pool)
        self.pipeline.sequencer.pose_listeners.append(self._point_times.watch)
        other = None
        self._stalls = StallWatch(self.journal)
        self._rests_on_tf = self._first.tree.rests_on_tf(
            self._first.frame(IMU), self._first.frame(LIDAR)
        )
        if config.ros.publish_map_tf and not config.ros.publish_tf:
            other = OtherOdometry(config.ros.odom_frame, setup.base_frame, self._first.tree)
        self._frames = Frames(
            config.ros.odom_frame,
            setup.base_frame,
            setup.T_imu_base,
            self._camera_frames(config),
            setup.decoder.clocks.on_clock,
            other,
        )
        for mask in self._fixed_masks:
            self.pipeline.add(mask)
        self._publishers.begin(self._frames, self.journal)
        self._publishers.imu_odometry.begin(config, self._frames, setup.decoder.clocks)
        self._views.begin()
        self._first_pose_at = None
        log.info(
            "Running in mode %s: %s -> %s.",
            config.mode,
            config.ros.odom_frame,
            setup.base_frame,
        )
        self.saves.flush(self.pipeline)
        while held and self.pipeline is not None:
            self._guarded(self._estimate, held.popleft())

    def _estimate(self, arrival: Arrival) -> None:
        pipeline, decoder = self.pipeline, self._decoder
        if pipeline is None or decoder is None:
            return
        if arrival.sensor is None:
            if (other := self._frames.other_odometry) and arrival.raw.topic.endswith("/tf"):
                other.hear(arrival.raw)
            return
        if arrival.sensor != IMU and (config := self.preparation.with_late_camera(pipeline.config)):
            self._add_camera(config, pipeline, decoder)
        message = arrival.sensor, arrival.raw, round(arrival.time * 1e9)
        if changes := self._point_times.hear(*message):
            decoder.change(changes)
            pipeline.record_change(changes)
            pipeline.journal.notice(
                "times_changed",
                "The point times have changed during the run, so its path up to here and its "
                "refined calibration are less accurate.",
            )
        self._arrival_time = arrival.time
        decoder.clocks.note_shed(arrival.sensor, arrival.shed)
        for measurement in decoder.decode(*message):
            self._stalls.hear(arrival.raw.topic, measurement.stamp_ns, arrival.time)
            if pipeline.add(measurement):
                self._first_pose_at = self._first_pose_at or time.monotonic()
                if (
                    not self.queue.scans_waiting
                    or time.monotonic() - self._first_pose_at > _CATCH_UP_S
                ):
                    self.queue.starting = False
                self.saves.flush(pipeline)
        if arrival.sensor.name in self._detectors:
            self._guarded(self._detect, arrival.sensor, pipeline, arrival.raw)
        if pipeline.sequencer.queue.clock_went_back:
            log.warning("The clock jumped back, so the run starts over.")
            self.reset()

    def _add_camera(self, config: Config, pipeline: Pipeline, decoder: Decoder) -> None:
        come = [name for name in config.cameras if name not in pipeline.config.cameras]
        decoder.add_cameras(config)
        pipeline.add_cameras(config)
        for mask in self._fixed_masks:
            pipeline.add(mask)
        self._publishers.frames = self._frames._replace(cameras=self._camera_frames(config))
        log.info("The %s has come, so the run goes on in mode livo.", " and the ".join(come))

    def _camera_frames(self, config: Config) -> dict[str, str]:
        return {each.name: self._first.frame(each) for each in CameraInput.on_rig(config)}

    def _detect(self, camera: Sensor, pipeline: Pipeline, image: RawMessage) -> None:
        if (mask := self._detectors[camera.name].exchange(image)) is not None:
            shift_ns = self._decoder.clocks.shift_ns(camera) if self._decoder else 0
            pipeline.add(mask._replace(stamp_ns=mask.stamp_ns + shift_ns, camera=camera.name))

    def _send(self, estimate: Estimate, status: OdometryStatus) -> None:
        if estimate.stamp_ns <= self._sent_ns:  # a restart goes over the last second again
            return
        backend = self.pipeline.backend if self.pipeline else None
        pose = self._publishers.send(
            estimate, status, backend.status if backend else None, self._arrival_time
        )
        self._views.add(pose)
        self.latencies.append(pose.latency_s)
        self.latest, self._sent_ns = pose, estimate.stamp_ns
        if backend and (picked := self._initial_pose.take()):
            backend.set_guess(*picked, self._frames.T_imu_base)

    def _note_shed(self, sensor: Sensor) -> None:
        self.journal.drop(
            f"{sensor.name}_overload",
            f"The estimator has fallen behind, so it sheds {sensor.name} messages. Free some CPU, "
            "or lower the sensor's rate.",
        )
