"""Finding the sensors' topics in the graph, and subscribing as their publishers require."""

import time
from collections import Counter
from typing import Any, NamedTuple

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.inputs import topics
from mvlivo.inputs.messages import ROLES, RawMessage, Role
from mvlivo.journal import log
from mvlivo.ros.interop import message_class
from mvlivo.ros.message_queue import MessageQueue
from mvlivo.ros.receiver import Receiver

_DEPTHS = {
    Role.LIDAR: 30,
    Role.CAMERA: 30,
    Role.MASK: 30,
    Role.IMU: 4000,
    Role.TF: 100,
    Role.CAMERA_INFO: 1,
}
_PATIENCE_S = 3.0
_REPEAT_S = 30.0


class _Link(NamedTuple):
    subscription: Any
    reliability: ReliabilityPolicy


class Subscriptions:
    def __init__(self, node: Node, config: Config, inbox: MessageQueue) -> None:
        self.chosen: dict[Role, str] = {}
        self.camera_on_offer = False
        self.problems: dict[Role, str] = {}
        self._node, self._inbox = node, inbox
        self._config = config.updated(
            {
                topics.topic_key(role): topics.absolute(topic, node.get_namespace())
                for role in topics.MEASURED
                if (topic := topics.configured_topic(config, role))
            }
        )
        self._links: dict[str, _Link] = {}
        self._counts: Counter[Role] = Counter()
        self._heard_at = dict.fromkeys(topics.roles_in_use(config), time.monotonic())
        self._warned_at: dict[str, float] = {}
        self._receiver = Receiver(node)

    def close(self) -> None:
        self._receiver.close()

    def refresh(self, needs_calibration: bool) -> None:
        """Call it often: a publisher may come, or come back changed, at any time."""
        types = self._topics_on_offer()
        self.camera_on_offer = bool(topics.candidates(Role.CAMERA, self._config, types))
        problems = {role: self._connect(role, types) for role in self._heard_at}
        self.problems = {role: problem for role, problem in problems.items() if problem}
        for topic in topics.calibration_topics(types):
            if needs_calibration or ROLES[types[topic]] is Role.TF:
                try:
                    self._subscribe(ROLES[types[topic]], topic, types[topic])
                except InputError as error:
                    self._warn(str(error))
            elif topic in self._links:
                self._node.destroy_subscription(self._links.pop(topic).subscription)

    def _connect(self, role: Role, types: dict[str, str]) -> str:
        """What is wrong with this sensor, once it has been silent for a while."""
        if self._inbox.received[role] != self._counts[role]:
            self._counts[role], self._heard_at[role] = self._inbox.received[role], time.monotonic()
        try:
            topic = self.chosen.get(role) or topics.choose_topic(role, self._config, types)
            if topic in types:
                self._subscribe(role, topic, types[topic])
                self.chosen[role] = topic
            problem = (
                f"The {role.value} topic {topic} is silent. Check its driver, and that "
                "ros.reliability is auto; large messages may need more room in DDS."
            )
            if topic not in types:
                problem = f"The {role.value} topic {topic} is silent: its publisher has gone."
        except InputError as error:
            problem = str(error)
        optional = role is Role.CAMERA and not (
            self._config.camera.topic or self.camera_on_offer or role in self.chosen
        )
        if optional or time.monotonic() - self._heard_at[role] < _PATIENCE_S:
            return ""
        self._warn(problem)
        return problem

    def _topics_on_offer(self) -> dict[str, str]:
        """Those with a publisher, less the outputs of mvlivo nodes, which look like sensors."""
        graph = dict(self._node.get_topic_names_and_types())
        outputs = {
            f"{topic.removesuffix('odometry_imu')}{name}"
            for topic in graph
            if topic.endswith("/odometry_imu")
            for name in ("scan", "map", "planes", "tracks", "prior_map")
        }
        return {
            topic: type_name
            for topic, type_names in graph.items()
            for type_name in type_names
            if type_name in ROLES and topic not in outputs and self._node.count_publishers(topic)
        }

    def _subscribe(self, role: Role, topic: str, type_name: str) -> None:
        link, is_mask = self._links.get(topic), role is Role.MASK
        offers = [info.qos_profile for info in self._node.get_publishers_info_by_topic(topic)]
        # Best effort loses large messages, but reliable gets nothing from a best-effort publisher.
        reliable = all(offer.reliability == ReliabilityPolicy.RELIABLE for offer in offers)
        if role in topics.MEASURED and self._config.ros.reliability != "auto":
            reliable = self._config.ros.reliability == "reliable"
        reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        if not offers or (link and link.reliability == reliability):
            return
        latched = role not in topics.MEASURED and all(
            offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers
        )
        durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
        subscription = self._node.create_subscription(
            message_class(type_name, topic),
            topic,
            lambda data: self._inbox.put(
                RawMessage(topic, type_name, data, is_ros1=False, is_mask=is_mask)
            ),
            QoSProfile(depth=_DEPTHS[role], reliability=reliability, durability=durability),
            callback_group=self._receiver.group,
            raw=True,
        )
        self._links[topic] = _Link(subscription, reliability)
        if link:
            self._node.destroy_subscription(link.subscription)
        if role in topics.MEASURED:
            log.info(
                "Subscribed to %s as the %s, %s.",
                topic,
                role.value,
                "reliable" if reliable else "best effort",
            )

    def _warn(self, text: str) -> None:
        if time.monotonic() - self._warned_at.get(text, -_REPEAT_S) >= _REPEAT_S:
            self._warned_at[text] = time.monotonic()
            log.warning("%s", text)
