"""The node as a process, and a real rclpy peer that feeds it and listens to it over DDS."""

import itertools
import signal
import subprocess
import sys
import threading
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from mvlivo.inputs.messages import TF_MESSAGE
from mvlivo.ros.interop import message_class

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_NUMBERS = itertools.count()


def stamp_ns(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def positions(messages):
    return np.array([[(p := message.pose.pose.position).x, p.y, p.z] for message in messages])


def back_end_of(node):
    children = " ".join(
        path.read_text() for path in Path(f"/proc/{node.pid}/task").glob("*/children")
    )
    return next(
        int(pid)
        for pid in children.split()
        if "spawn_main" in Path(f"/proc/{pid}/cmdline").read_text()
    )


class Live:
    def __init__(self, folder):
        self.folder, self.heard, self.publishers, self.processes = folder, defaultdict(list), {}, []
        self.context = rclpy.Context()
        self.context.init()
        self.peer = rclpy.create_node(f"peer_{next(_NUMBERS)}", context=self.context)
        self._executor, self._closing = SingleThreadedExecutor(context=self.context), False
        self._executor.add_node(self.peer)
        self.listen("/mvlivo/odometry", Odometry)
        self.listen("/diagnostics", DiagnosticArray)
        self._thread = threading.Thread(target=self._spin)
        self._thread.start()

    def _spin(self):
        while not self._closing:
            self._executor.spin_once(timeout_sec=0.05)

    def close(self):
        for process in self.processes:
            if process.poll() is None:
                process.terminate()
                process.wait(60)
        self._closing = True
        self._thread.join()
        self.peer.destroy_node()
        self.context.shutdown()

    def launch(self, executable, parameters=None, arguments=(), **options):
        assignments = [
            word for key, value in (parameters or {}).items() for word in ("-p", f"{key}:={value}")
        ]
        command = [
            Path(sys.executable).with_name(executable),
            "--ros-args",
            *assignments,
            *arguments,
        ]
        with (self.folder / "log").open("a") as log:
            self.processes.append(
                subprocess.Popen(command, stdout=log, stderr=log, cwd=self.folder, **options)
            )
        return self.processes[-1]

    def start(self, parameters=None, arguments=(), **options):
        self.node = self.launch("mvlivo_node", parameters, arguments, **options)
        self.wait(lambda: "Ready." in self.log, 300)
        self.wait(lambda: self.peer.count_publishers("/mvlivo/odometry") and self.diagnostics)

    def stop(self, number=signal.SIGINT):
        self.node.send_signal(number)
        assert self.node.wait(120) == 0, self.log
        assert "Traceback" not in self.log, self.log

    @property
    def log(self):
        return (self.folder / "log").read_text()

    @property
    def odometry(self):
        return self.heard["/mvlivo/odometry"]

    @property
    def diagnostics(self):
        return [message.status[0] for message in self.heard["/diagnostics"]]

    def value(self, key):
        return {pair.key: pair.value for pair in self.diagnostics[-1].values}.get(key)

    def listen(self, topic, kind, qos=2000):
        self.peer.create_subscription(kind, topic, self.heard[topic].append, qos)

    def wait(self, condition, seconds=60):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline and self.processes[0].poll() is None, self.log
            time.sleep(0.02)

    def advertise(self, messages, reliable=True, matched=True):
        reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        new = {raw.topic: raw for _, raw in messages if raw.topic not in self.publishers}
        for topic, raw in new.items():
            qos = (
                LATCHED
                if raw.type_name == TF_MESSAGE
                else QoSProfile(depth=5000, reliability=reliability)
            )
            self.publishers[topic] = self.peer.create_publisher(
                message_class(raw.type_name, topic), topic, qos
            )
        if matched and new:
            self.wait(lambda: all(self.publishers[topic].get_subscription_count() for topic in new))
            time.sleep(0.3)  # the other side of the match

    def play(self, messages, speed=1.0):
        self.advertise(messages)
        began = time.monotonic()
        for time_ns, raw in messages:
            time.sleep(max(began + (time_ns - messages[0][0]) / 1e9 / speed - time.monotonic(), 0))
            self.publishers[raw.topic].publish(raw.data)

    def call(self, kind, name, request=None):
        client = self.peer.create_client(kind, name)
        assert client.wait_for_service(30)
        future = client.call_async(request or kind.Request())
        self.wait(future.done)
        return future.result()
