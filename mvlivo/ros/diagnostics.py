"""The node's health, on /diagnostics."""

import time
from collections import Counter
from collections.abc import Iterator
from statistics import median

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.node import Node

from mvlivo.inputs.camera import CAMERA
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.lidar import LIDAR
from mvlivo.inputs.sensor import Sensor
from mvlivo.ros.pose_status import lateness, status_message
from mvlivo.ros.worker import Worker


class Diagnostics:
    def __init__(self, node: Node, worker: Worker) -> None:
        self._node, self._worker = node, worker
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._last_time = time.monotonic()
        self._last_received: Counter[Sensor | None] = Counter()
        self._last_dropped = 0

    def publish(self) -> None:
        worker, now = self._worker, time.monotonic()
        received, dropped = worker.queue.received.copy(), dict(worker.journal.dropped)
        values: dict[str, object] = {
            f"{sensor.name}_rate_hz": round(
                (received[sensor] - self._last_received[sensor]) / (now - self._last_time), 1
            )
            for sensor in (LIDAR, IMU, CAMERA, *worker.subscriptions.sensors)  # three in any mode
        }
        if latencies := list(worker.latencies):
            values["latency_median_ms"] = round(1e3 * median(latencies), 1)
            values["latency_max_ms"] = round(1e3 * max(latencies), 1)
        pipeline, latest = worker.pipeline, worker.latest
        values["scans"] = pipeline.scans if pipeline else 0
        values["scans_waiting"] = worker.queue.scans_waiting
        values["backlog_s"] = round(worker.backlog_s, 2)
        values["restarts"] = pipeline.sequencer.status.restarts if pipeline else 0
        for name, sensor in pipeline.sequencer.status.sensors.items() if pipeline else ():
            if sensor.noise_scale > 1:
                values[f"{name}_noise_scale"] = round(sensor.noise_scale, 1)
        if pipeline and pipeline.backend:
            values["back_end"] = pipeline.backend.status.text
        values["dropped"] = sum(dropped.values())
        values |= {f"dropped_{cause}": count for cause, count in dropped.items()}
        weak = latest.estimate.weak_directions if latest else np.zeros(0)
        values["weak_directions"] = np.round(weak, 2).tolist()

        verdicts = self._verdicts(sum(dropped.values()) > self._last_dropped)
        verdict = max(verdicts, key=lambda each: each[0])
        self._last_time, self._last_received, self._last_dropped = (
            now,
            received,
            sum(dropped.values()),
        )
        message = DiagnosticArray()
        message.header.stamp = self._node.get_clock().now().to_msg()
        name = f"{self._node.get_fully_qualified_name().lstrip('/')}: odometry"
        message.status = [status_message(name, verdict, values)]
        self._publisher.publish(message)

    def _verdicts(self, is_dropping: bool) -> Iterator[tuple[bytes, str]]:
        """Of those with the gravest level, the first is told."""
        worker, warn, error = self._worker, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
        subscriptions, pipeline, latest = worker.subscriptions, worker.pipeline, worker.latest
        if problems := subscriptions.problems:
            heard = [one for one in subscriptions.sensors if not subscriptions.is_silent(one)]
            is_grave = any(one.essential and not one.is_dispensable(heard) for one in problems)
            yield (
                error if is_grave or (latest and latest.lost) else warn,
                " ".join(problems.values()),
            )
        if latest is None:
            yield warn, "Starting up" if pipeline else f"Waiting: {worker.preparation.lacking}"
        if late := lateness(worker.backlog_s):
            yield late
        if disk := worker.saves.problem(pipeline):
            yield error if disk[0] else warn, disk[1]
        for kind in [
            *worker.journal.faults,
            *["ros_clock"] * bool(worker.journal.text("ros_clock")),
        ]:
            yield warn, worker.journal.text(kind)
        if is_dropping:
            yield warn, "Dropping messages"
        if pipeline and pipeline.backend and pipeline.backend.status.lost and latest:
            yield error, pipeline.backend.status.text
        if latest is not None:
            yield latest.verdict
