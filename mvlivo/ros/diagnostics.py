"""The node's health, on /diagnostics."""

import time
from collections import Counter
from statistics import median

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from mvlivo.inputs.camera import CAMERA
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.lidar import LIDAR
from mvlivo.inputs.sensor import Sensor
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
        values["restarts"] = pipeline.sequencer.status.restarts if pipeline else 0
        for name, sensor in pipeline.sequencer.status.sensors.items() if pipeline else ():
            if sensor.noise_scale > 1:
                values[f"{name}_noise_scale"] = round(sensor.noise_scale, 1)
        if pipeline and pipeline.backend:
            values["back_end"] = pipeline.backend.status.text
        values["dropped"] = sum(dropped.values())
        values |= {f"dropped_{cause}": count for cause, count in dropped.items()}
        values["weak_directions"] = np.round(latest.weak_directions, 2).tolist() if latest else []

        level, text = self._status(sum(dropped.values()) > self._last_dropped)
        self._last_time, self._last_received, self._last_dropped = (
            now,
            received,
            sum(dropped.values()),
        )
        message = DiagnosticArray()
        message.header.stamp = self._node.get_clock().now().to_msg()
        message.status = [
            DiagnosticStatus(
                level=level,
                name=f"{self._node.get_fully_qualified_name().lstrip('/')}: odometry",
                message=text,
                hardware_id="mvlivo",
                values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
            )
        ]
        self._publisher.publish(message)

    def _status(self, dropping: bool) -> tuple[bytes, str]:
        worker, latest = self._worker, self._worker.latest
        subscriptions, pipeline = worker.subscriptions, worker.pipeline
        cause = pipeline.sequencer.status.lost if pipeline else ""
        if problems := subscriptions.problems:
            heard = [one for one in subscriptions.sensors if not subscriptions.is_silent(one)]
            grave = any(one.essential and not one.is_dispensable(heard) for one in problems)
            level = DiagnosticStatus.ERROR if grave or cause else DiagnosticStatus.WARN
            return level, " ".join(problems.values())
        if latest is None:
            return (
                DiagnosticStatus.WARN,
                "Starting up" if worker.pipeline else f"Waiting: {worker.preparation.lacking}",
            )
        if latest.lost:
            return DiagnosticStatus.ERROR, f"Lost: {cause or 'the pose only coasts'}"
        if worker.pipeline and (backend := worker.pipeline.backend) and backend.status.lost:
            return DiagnosticStatus.ERROR, backend.status.text
        if faults := list(worker.journal.faults):
            return DiagnosticStatus.WARN, worker.journal.text(faults[0])
        if dropping:
            return DiagnosticStatus.WARN, "Dropping messages"
        if len(latest.weak_directions):
            return (
                DiagnosticStatus.WARN,
                "Degenerate: the LiDAR leaves a direction to the other sensors",
            )
        return DiagnosticStatus.OK, "Tracking"
