"""Finding the sensors' topics in the graph, and subscribing as their publishers require."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.inputs import topics
from mvlivo.inputs.camera import CAMERA
from mvlivo.inputs.messages import CAMERA_INFO, TF_MESSAGE, RawMessage
from mvlivo.inputs.sensor import Sensor
from mvlivo.inputs.sensors import SENSOR_TYPES, sensors_in_use
from mvlivo.journal import log
from mvlivo.ros.camera_search import CameraSearch
from mvlivo.ros.interop import message_class
from mvlivo.ros.message_queue import MessageQueue
from mvlivo.ros.receiver import Receiver

_CALIBRATION_DEPTHS = {TF_MESSAGE: 100, CAMERA_INFO: 1}
_KNOWN_TYPES = {*_CALIBRATION_DEPTHS, *(name for one in SENSOR_TYPES for name in one.message_types)}
_PATIENCE_S = 3.0
_REPEAT_S = 30.0


class _Link(NamedTuple):
    subscription: Any
    reliability: ReliabilityPolicy


class Subscriptions:
    def __init__(
        self,
        node: Node,
        config: Config,
        queue: MessageQueue,
        hear_at_once: Callable[[RawMessage, Sensor | None], None],
    ) -> None:
        self._hear_at_once = hear_at_once
        self.sensors = sensors_in_use(config)
        self.chosen: dict[Sensor, str] = {}
        self.camera_on_offer = False
        self.problems: dict[Sensor, str] = {}
        self._node, self._queue = node, queue
        self._config = config.updated(
            {
                sensor.topic_key: topics.absolute(topic, node.get_namespace())
                for sensor in self.sensors
                if (topic := sensor.topic(config))
            }
        )
        self._links: dict[str, _Link] = {}
        self._counts: Counter[Sensor] = Counter()
        self._heard_at = dict.fromkeys(self.sensors, time.monotonic())
        self._warned_at: dict[str, float] = {}
        self._receiver, self._search = Receiver(node), None
        if CAMERA in self.sensors and not config.camera.topic:
            self._search = CameraSearch(self._config, self._listen, self._forget)

    def close(self) -> None:
        self._receiver.close()

    def refresh(self, needs_calibration: bool) -> None:
        """Call it often: a publisher may come, or come back changed, at any time."""
        types = self._topics_on_offer()
        if self._search is not None:
            types = self._search.sifted(types)
        self.camera_on_offer = bool(topics.candidates(CAMERA, self._config, types))
        problems = {sensor: self._connect(sensor, types) for sensor in self.sensors}
        self.problems = {sensor: problem for sensor, problem in problems.items() if problem}
        for topic in topics.calibration_topics(types):
            is_followed = types[topic] == TF_MESSAGE and self._config.ros.publish_map_tf
            if needs_calibration or is_followed or topic.endswith("tf_static"):
                try:
                    self._subscribe(None, topic, types[topic])
                except InputError as error:
                    self._warn(str(error))
            else:
                self._forget(topic)

    def is_silent(self, sensor: Sensor) -> bool:
        return time.monotonic() - self._heard_at[sensor] >= _PATIENCE_S

    def _listen(self, topic: str, type_name: str) -> None:
        with contextlib.suppress(InputError):  # told if it comes to be the camera
            self._subscribe(CAMERA, topic, type_name)

    def _forget(self, topic: str) -> None:
        if topic in self._links:
            self._node.destroy_subscription(self._links.pop(topic).subscription)
        if self.chosen.get(CAMERA) == topic:
            del self.chosen[CAMERA]

    def _hear(self, raw: RawMessage, sensor: Sensor | None) -> None:
        if sensor != CAMERA or self._search is None or self._search.admits(raw):
            self._queue.put(raw, sensor)
            self._hear_at_once(raw, sensor)

    def _connect(self, sensor: Sensor, types: dict[str, str]) -> str:
        """What is wrong with this sensor, once it has been silent for a while."""
        if (count := self._queue.received[sensor]) != self._counts[sensor]:
            self._counts[sensor], self._heard_at[sensor] = count, time.monotonic()
        try:
            topic = self.chosen.get(sensor) or topics.choose_topic(sensor, self._config, types)
            if topic in types:
                self._subscribe(sensor, topic, types[topic])
                if sensor not in self.chosen:  # it could not be heard until now
                    self.chosen[sensor], self._heard_at[sensor] = topic, time.monotonic()
            problem = (
                f"The {sensor.name} topic {topic} is silent. Check its driver, and that "
                "ros.reliability is auto; large messages may need more room in DDS."
            )
            if topic not in types:
                problem = f"The {sensor.name} topic {topic} is silent: its publisher has gone."
        except InputError as error:
            problem = str(error)
        if not self.is_silent(sensor):
            return ""
        on_offer = sensor in self.chosen or topics.is_ambiguous(sensor, self._config, types)
        if sensor.is_optional(self._config) and not on_offer:
            return ""
        self._warn(problem)
        return problem

    def _topics_on_offer(self) -> dict[str, str]:
        """Those with a publisher, less the outputs of mvlivo nodes, which look like sensors."""
        graph = dict(self._node.get_topic_names_and_types())
        outputs = topics.own_topics(graph)
        return {
            topic: type_name
            for topic, type_names in graph.items()
            for type_name in type_names
            if (type_name in _KNOWN_TYPES or topics.packet_topics({topic: type_name}))
            and topic not in outputs
            and self._node.count_publishers(topic)
        }

    def _subscribe(self, sensor: Sensor | None, topic: str, type_name: str) -> None:
        link = self._links.get(topic)
        offers = [info.qos_profile for info in self._node.get_publishers_info_by_topic(topic)]
        # Best effort loses large messages, but reliable gets nothing from a best-effort publisher.
        reliable = all(offer.reliability == ReliabilityPolicy.RELIABLE for offer in offers)
        if sensor and self._config.ros.reliability != "auto":
            reliable = self._config.ros.reliability == "reliable"
        reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        if not offers or (link and link.reliability == reliability):
            return
        latched = sensor is None and all(
            offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers
        )
        durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
        depth = sensor.qos_depth if sensor else _CALIBRATION_DEPTHS[type_name]
        subscription = self._node.create_subscription(
            message_class(type_name, topic),
            topic,
            lambda data: self._hear(RawMessage(topic, type_name, data, is_ros1=False), sensor),
            QoSProfile(depth=depth, reliability=reliability, durability=durability),
            callback_group=self._receiver.group,
            raw=True,
        )
        self._links[topic] = _Link(subscription, reliability)
        if link:
            self._node.destroy_subscription(link.subscription)
        if sensor and not (sensor == CAMERA and self._search and self._search.has_rivals):
            log.info(
                "Subscribed to %s as the %s, %s.",
                topic,
                sensor.name,
                "reliable" if reliable else "best effort",
            )

    def _warn(self, text: str) -> None:
        if time.monotonic() - self._warned_at.get(text, -_REPEAT_S) >= _REPEAT_S:
            self._warned_at[text] = time.monotonic()
            log.warning("%s", text)
