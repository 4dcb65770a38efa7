"""The thread that decodes, estimates and publishes, so that callbacks only have to queue."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from rclpy.node import Node

from mvlivo.config.schema import Config
from mvlivo.errors import InputError, MvlivoError, OutputError
from mvlivo.inputs.camera import CAMERA
from mvlivo.inputs.decoder import Decoder
from mvlivo.inputs.detector_process import DetectorProcess
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.lidar import LIDAR, LidarInput
from mvlivo.inputs.masking import fixed_masks
from mvlivo.inputs.sensor import Sensor
from mvlivo.journal import Journal, log
from mvlivo.maps.stored_grid import atlas_grid
from mvlivo.measurements import Estimate
from mvlivo.odometry.status import OdometryStatus
from mvlivo.results.folder import ResultFolder
from mvlivo.ros.grid import GridPublisher
from mvlivo.ros.initial_pose import InitialPose
from mvlivo.ros.message_queue import Arrival, MessageQueue
from mvlivo.ros.other_odometry import OtherOdometry
from mvlivo.ros.point_time_test import PointTimeTest
from mvlivo.ros.preparation import Preparation
from mvlivo.ros.publishers import Frames, Publishers
from mvlivo.ros.subscriptions import Subscriptions
from mvlivo.ros.transport import StallWatch
from mvlivo.runtime.backend_process import BackendProcess
from mvlivo.runtime.pipeline import Pipeline

_DEFAULT_FOLDER = Path("results/node")
_IDLE_S = 0.05
_SCANS_TO_CATCH_UP = 100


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
        detecting = config.mode == "livo" and config.camera.detector
        self._detector = DetectorProcess(config.camera.detector) if detecting else None
        self.queue = MessageQueue(self._note_shed)
        self.subscriptions = Subscriptions(node, config, self.queue)
        self.pipeline: Pipeline | None = None
        self.latest: Estimate | None = None
        self.latencies: deque[float] = deque(maxlen=100)  # from a scan's last input to its odometry
        self._config, self._next_folder = config, first_folder
        self._publishers, self._first = Publishers(node, config), FirstMessages(self.journal)
        self.preparation = Preparation(config, self._first, self.subscriptions)
        self._initial_pose = InitialPose(
            node, config, backend.prior_cloud if backend else np.zeros((0, 3))
        )
        self._decoder: Decoder | None = None
        self._is_replay = bool(node.get_parameter("use_sim_time").value)
        self._arrival_time, self._sent_ns, self._rests_on_tf = 0.0, -1, False
        self._saving: Future[str] | None = None  # the last run
        self._requests: deque[tuple[Callable[[], Future[str]], Future[Future[str]]]] = deque()
        self._writer = ThreadPoolExecutor(1, "mvlivo-save")
        self._grid: GridPublisher | None = None
        if config.grid.publish:
            stored = atlas_grid(config) if config.slam.localize else None
            self._grid = GridPublisher(node, config, self._writer, stored)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, name="mvlivo-estimate")
        self._thread.start()

    @property
    def awaits_camera(self) -> bool:
        """Whether a camera has come that the run does not use yet."""
        pipeline, is_offered = self.pipeline, self.subscriptions.camera_on_offer
        return is_offered and pipeline is not None and pipeline.config.mode != self._config.mode

    def request(self, action: Callable[[], Future[str]]) -> Future[Future[str]]:
        """Have `save` or `reset` run between two messages."""
        future: Future[Future[str]] = Future()
        self._requests.append((action, future))
        return future

    def save(self) -> Future[str]:
        """Take a snapshot now, and write it beside the estimator."""
        if self.pipeline is None or not self.pipeline.scans:
            raise InputError("There is nothing to save yet: no scan has been estimated.")
        return self._save(self.pipeline)

    def reset(self) -> Future[str]:
        """End the run, saving it if it has a folder, and start afresh."""
        saved = None
        try:
            if self.pipeline is not None:
                self.pipeline.finish()
                if self.pipeline.folder or (self._config.slam.atlas and self.pipeline.scans):
                    saved = self._saving = self._save(self.pipeline)
        finally:
            self.pipeline, self.latest = None, None
            self.journal = self._first.journal = Journal()
            self._first.tree.moving.pop(self._frames.base if self._decoder else "", None)  # our own
            self.preparation = Preparation(self._config, self._first, self.subscriptions)
        return saved or self._writer.submit(str, "There was no result folder to save to.")

    def close(self) -> None:
        """Use what has been received, and save."""
        self.subscriptions.close()
        self._stopping.set()
        self._thread.join()
        if self._detector is not None:
            self._detector.close()
        try:
            self.reset().result()
        finally:
            self._writer.shutdown()

    def _save(self, pipeline: Pipeline) -> Future[str]:
        if pipeline.folder is None:
            try:
                pipeline.write_to(ResultFolder(Path(self._config.ros.output or _DEFAULT_FOLDER)))
            except OutputError as error:
                if not self._config.slam.atlas:
                    raise
                write_atlas = pipeline.snapshot_atlas()
                return self._writer.submit(_logged, partial(_atlas_only, write_atlas, error))
        return self._writer.submit(_logged, pipeline.snapshot())

    def _work(self) -> None:
        while (arrival := self.queue.take(_IDLE_S)) or not self._stopping.is_set():
            while self._requests:
                action, future = self._requests.popleft()
                try:
                    future.set_result(action())
                except Exception as error:  # it belongs to whoever asked
                    future.set_exception(error)
            self._guarded(self._handle, arrival)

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
                self._publishers.send_view(self.pipeline)
                if self._grid is not None:
                    stamp_ns = self._frames.on_clock(self.latest.stamp_ns)
                    self._grid.refresh(
                        self.pipeline, self._publishers.map_frame(np.eye(4)), stamp_ns
                    )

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
        if self._config.slam.atlas and self._saving and not self._saving.done():
            return  # this run must start from the atlas that the last one leaves
        if not held or (setup := self.preparation.setup(self._is_replay)) is None:
            return
        config = setup.decoder.config
        self.pipeline = Pipeline(config, self.journal, None, self._backend, live=True)
        self.pipeline.sequencer.pose_listeners.append(self._send)
        self._decoder, self.queue.starting, self._sent_ns = setup.decoder, True, -1
        self._point_times = PointTimeTest(self._config, config, self.journal, self._writer)
        self.pipeline.sequencer.pose_listeners.append(self._point_times.watch)
        other = None
        self._stalls = StallWatch(self.journal)
        self._rests_on_tf = self._first.tree.rests_on_tf(
            self._first.frame(IMU), self._first.frame(LIDAR)
        )
        if config.ros.publish_map_tf and not config.ros.publish_tf:
            other = OtherOdometry(config.ros.odom_frame, setup.base_frame, self._first.tree)
        camera = self._first.frame(CAMERA)
        self._frames = Frames(
            setup.base_frame, setup.T_imu_base, camera, setup.decoder.clocks.on_clock, other
        )
        for mask in self._fixed_masks:
            self.pipeline.add(mask)
        self._publishers.begin(self._frames, self.journal)
        log.info(
            "Running in mode %s: %s -> %s.",
            config.mode,
            config.ros.odom_frame,
            setup.base_frame,
        )
        if self._config.ros.output:
            self._guarded(self._open_folder, self.pipeline)
        while held and self.pipeline is not None:
            self._guarded(self._estimate, held.popleft())

    def _open_folder(self, pipeline: Pipeline) -> None:
        folder, self._next_folder = self._next_folder, None
        pipeline.write_to(folder or ResultFolder(Path(self._config.ros.output)))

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
        self._arrival_time = arrival.time
        for measurement in decoder.decode(*message):
            self._stalls.hear(arrival.raw.topic, measurement.stamp_ns, arrival.time)
            if pipeline.add(measurement):
                if not self.queue.scans_waiting or pipeline.scans > _SCANS_TO_CATCH_UP:
                    self.queue.starting = False
                pipeline.flush()
        if arrival.sensor == IMU:
            self._publishers.send_prediction(pipeline)
        elif arrival.sensor == CAMERA and self._detector is not None:
            self._guarded(self._detect, self._detector, pipeline, arrival)
        if pipeline.sequencer.queue.clock_went_back:
            log.warning("The clock jumped back, so the run starts over.")
            self.reset()

    def _add_camera(self, config: Config, pipeline: Pipeline, decoder: Decoder) -> None:
        decoder.add_camera(config)
        pipeline.add_camera(config)
        for mask in self._fixed_masks:
            pipeline.add(mask)
        self._publishers.frames = self._frames._replace(camera=self._first.frame(CAMERA))
        log.info("The camera has come, so the run goes on in mode livo.")

    def _detect(self, detector: DetectorProcess, pipeline: Pipeline, image: Arrival) -> None:
        if (mask := detector.exchange(image.raw)) is not None:
            shift_ns = self._decoder.clocks.shift_ns(CAMERA) if self._decoder else 0
            pipeline.add(mask._replace(stamp_ns=mask.stamp_ns + shift_ns))

    def _send(self, estimate: Estimate, status: OdometryStatus) -> None:
        if estimate.stamp_ns <= self._sent_ns:  # a restart goes over the last second again
            return
        backend = self.pipeline.backend if self.pipeline else None
        T_backend_world = backend.status.T_map_odom if backend else np.eye(4)
        self._publishers.send_estimate(estimate, status, T_backend_world)
        self.latencies.append(time.monotonic() - self._arrival_time)
        self.latest, self._sent_ns = estimate, estimate.stamp_ns
        if backend and not (backend.status.lost or estimate.lost):
            self._publishers.send_fix(estimate, backend.status)
        if backend and (picked := self._initial_pose.take()):
            backend.set_guess(*picked, self._frames.T_imu_base)

    def _note_shed(self, sensor: Sensor) -> None:
        self.journal.drop(
            f"{sensor.name}_overload",
            f"The estimator has fallen behind, so it sheds {sensor.name} messages. Free some CPU, "
            "or lower the sensor's rate.",
        )


def _atlas_only(write_atlas: Callable[[], None], folder_error: OutputError) -> Path:
    write_atlas()
    raise folder_error


def _logged(write: Callable[[], Path]) -> str:
    try:
        text = f"The results are in {write()}"
    except MvlivoError as error:
        log.error("%s", error)
        raise
    log.info("%s", text)
    return text
