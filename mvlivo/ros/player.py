"""Replays ROS 1 or ROS 2 bags for the node, in real time, once the node listens."""

import array
import threading
import time
from contextlib import ExitStack, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2, PointField

from mvlivo.config.rules import Number
from mvlivo.config.schema import Config
from mvlivo.errors import ConfigError, InputError
from mvlivo.inputs import topics
from mvlivo.inputs.bag import TF_MESSAGES, bag_recording, choose_topics
from mvlivo.inputs.bag_files import BagFiles
from mvlivo.inputs.camera import MASK, MaskInput
from mvlivo.inputs.clouds import read_cloud
from mvlivo.inputs.first_messages import MOVING_JOINT
from mvlivo.inputs.frames import FrameTree
from mvlivo.inputs.lidar import LidarInput
from mvlivo.inputs.messages import POINT_CLOUD, TF_MESSAGE, RawMessage, deserialise, typestore
from mvlivo.inputs.opening import open_bags
from mvlivo.inputs.recording import replay_window
from mvlivo.journal import Journal, log
from mvlivo.ros import conversions
from mvlivo.ros.interop import message_class
from mvlivo.ros.parameters import declare_config

_CLOCK_PERIOD_NS = 20_000_000
_STATIC_TF_DEPTH = 1000
_SETTLE_S = 0.5  # for the node's other subscriptions to match too
_LIVOX_POINT = np.dtype(
    [
        *((axis, "<f4") for axis in "xyz"),
        ("offset_time", "<u4"),
        ("tag", "u1"),
        ("reflectivity", "u1"),
    ]
)


def play(node: Node, stop: threading.Event) -> None:
    own = {"bag": "The ROS 1 or ROS 2 bag to play.", "rate": "Its speed; 1 if empty."}
    config, text = declare_config(node, own), node.get_parameter("rate").value
    try:
        rate = Number(1e-3, 1e3).parse(text or 1)
    except ValueError as error:
        raise ConfigError(f"rate is {text!r}, but {error}.") from None
    if not (path := node.get_parameter("bag").value):
        raise ConfigError("The parameter bag is empty. Add --ros-args -p bag:=PATH.")
    with ExitStack() as stack:
        Player(node, open_bags([Path(path).expanduser()], stack), config).play(stop, rate)
    if not stop.is_set():
        log.info("The bag has ended. The node finishes its results when it is stopped.")


class Player:
    """Publishes the sensors that a run would use, their calibration, masks, and /clock."""

    def __init__(self, node: Node, bags: BagFiles, config: Config) -> None:
        self._bags, self._replay, self._journal = bags, config.replay, Journal()
        named, chosen, faults = choose_topics(bags, config, self._journal)
        if faults:
            raise InputError("\n".join(faults))
        # The node may be set up for masks, or not for an optional LiDAR, unknown to the player.
        masks = [] if MASK in chosen else topics.candidates(MASK, named, bags.types)
        self._awaited = [
            topic
            for sensor, topic in chosen.items()
            if not isinstance(sensor, MaskInput)
            and not (sensor.is_optional(named) and sensor.is_dispensable(chosen))
        ]
        # Of /tf, only the fixed links are played. The others would fight the node's own.
        self._tree, calibration = FrameTree(), topics.calibration_topics(bags.types)
        moving = [name for name in calibration if name.rpartition("/")[2] == "tf"]
        for _, raw in islice(bags.messages(moving), TF_MESSAGES):
            with suppress(InputError):
                self._tree.add(deserialise(raw), is_static=False)
        if self._tree.moving:  # the node will not see these links, so it could not name one
            for fault in bag_recording(bags, config, Journal(quiet=True)).faults:
                if MOVING_JOINT in fault:
                    raise InputError(fault)
        self._fixed = _publisher(node, "/tf_static", TF_MESSAGE, 1) if self._tree.links else None
        depths = dict.fromkeys({*masks, *calibration} - {*moving}, MASK.qos_depth)
        depths |= {topic: sensor.qos_depth for sensor, topic in chosen.items()}
        self._publishers = {
            topic: _publisher(node, topic, bags.types[topic], depth)
            for topic, depth in depths.items()
        }
        self._clock = node.create_publisher(Clock, "/clock", 1)

    def play(self, stop: threading.Event, rate: float = 1.0) -> None:
        bags, publishers = self._bags, self._publishers
        start_ns, stop_ns = replay_window(bags.start_ns, bags.end_ns, self._replay)
        log.info("Waiting for the node to subscribe.")
        while not all(publishers[topic].get_subscription_count() for topic in self._awaited):
            if stop.wait(0.05):
                return
        static = set(topics.static_tf_topics(bags.types))
        for _, raw in bags.messages(static):
            self.publish(raw)
        if self._fixed is not None:
            links = [
                conversions.transform(
                    conversions.header(start_ns, parent), child, conversions.pose(T)
                )
                for child, (parent, T) in self._tree.links.items()
            ]
            self._fixed.publish(self._fixed.msg_type(transforms=links))
        stop.wait(_SETTLE_S)

        log.info("Playing %.1f s.", (stop_ns - start_ns) / 1e9)
        began, next_tick_ns = time.monotonic(), 0
        for time_ns, raw in bags.messages(publishers.keys() - static, start_ns, stop_ns + 1):
            if stop.wait(max(began + (time_ns - start_ns) / 1e9 / rate - time.monotonic(), 0)):
                return
            self.publish(raw)
            if time_ns >= next_tick_ns:
                next_tick_ns = time_ns + _CLOCK_PERIOD_NS
                self._clock.publish(Clock(clock=conversions.time(time_ns)))
        for publisher in publishers.values():
            publisher.wait_for_all_acked(Duration(seconds=2))

    def publish(self, raw: RawMessage) -> None:
        try:
            if raw.type_name in LidarInput.message_types and raw.type_name != POINT_CLOUD:
                message: object = _livox_as_cloud(raw)
            else:
                message = bytes(
                    typestore(False).ros1_to_cdr(raw.data, raw.type_name)
                    if raw.is_ros1
                    else raw.data
                )
        except Exception as error:  # rosbags passes on whatever its generated converters trip over
            self._journal.drop(raw.topic, f"Skipped a damaged message on {raw.topic}: {error}")
            return
        self._publishers[raw.topic].publish(message)


def _publisher(node: Node, topic: str, type_name: str, depth: int) -> Any:
    qos = QoSProfile(depth=depth, durability=DurabilityPolicy.VOLATILE)
    if type_name == TF_MESSAGE:
        qos = QoSProfile(depth=_STATIC_TF_DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    kind = message_class(POINT_CLOUD if type_name in LidarInput.message_types else type_name, topic)
    return node.create_publisher(kind, topics.absolute(topic, "/"), qos)


def _livox_as_cloud(raw: RawMessage) -> PointCloud2:
    """So that a Livox bag plays where the Livox driver is not installed."""
    cloud = read_cloud(raw)
    points = np.zeros(cloud.columns["x"].size, _LIVOX_POINT)
    codes = {"f": PointField.FLOAT32, "I": PointField.UINT32, "B": PointField.UINT8}
    message = PointCloud2(
        header=conversions.header(cloud.stamp_ns, cloud.frame), height=1, width=len(points)
    )
    for name, (kind, offset, *_) in dict(_LIVOX_POINT.fields or {}).items():
        points[name] = cloud.columns[name].ravel()
        message.fields.append(
            PointField(name=name, offset=offset, datatype=codes[kind.char], count=1)
        )
    message.point_step, message.row_step = points.itemsize, points.nbytes
    message.data = array.array("B", points.tobytes())
    return message
