"""Which of the topics on offer carry the sensors. `types` maps each topic to its type's name."""

import re
from collections.abc import Collection, Mapping

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.inputs.messages import CAMERA_INFO, TF_MESSAGE
from mvlivo.inputs.sensor import Sensor

_OWN_NODE = re.compile("/odometry_imu$|/mvlivo/[^/]+$")
_OUTPUTS = (
    "odometry",
    "odometry_imu",
    "scan",
    "obstacles",
    "map",
    "planes",
    "tracks",
    "prior_map",
    "fix",
)
_PACKETS = re.compile("Packet|VelodyneScan|PandarScan|UdpFrame")


def absolute(topic: str, namespace: str) -> str:
    return topic if topic.startswith("/") else f"{namespace.rstrip('/')}/{topic}"


def candidates(sensor: Sensor, config: Config, types: Mapping[str, str]) -> list[str]:
    own = own_topics(types)
    offered = [topic for topic in _of_types(sensor.message_types, types) if topic not in own]
    return sensor.candidates(offered, config)


def own_topics(topics: Collection[str]) -> set[str]:
    """The outputs of mvlivo's nodes, which look like sensors."""
    nodes = {topic.rpartition("/")[0] for topic in topics if _OWN_NODE.search(topic)}
    return {f"{node}/{name}" for node in nodes for name in _OUTPUTS}


def is_ambiguous(sensor: Sensor, config: Config, types: Mapping[str, str]) -> bool:
    open_ = sensor.is_guessed and not sensor.topic(config)
    return open_ and len(candidates(sensor, config, types)) > 1


def lacks_named(sensor: Sensor, config: Config, types: Mapping[str, str]) -> bool:
    forms = name_forms(sensor.topic(config))
    return bool(forms) and not any(topic.lstrip("/") in forms for topic in types)


def choose_topic(sensor: Sensor, config: Config, types: Mapping[str, str]) -> str:
    wanted, found, key = sensor.topic(config), candidates(sensor, config, types), sensor.topic_key
    for name in name_forms(wanted):
        for topic in _of_types(sensor.message_types, types):
            if topic.lstrip("/") == name:
                return topic
    remedy = f"Set it to {' or '.join(found)}" if found else "There is no other either"
    if not found and sensor.kind == "lidar" and (packets := packet_topics(types)):
        raise InputError(
            f"There is no cloud, only the LiDAR's raw packets on {', '.join(packets)}. Have its "
            "driver turn them into PointCloud2, as in its replay mode, and record that."
        )
    if wanted:
        raise InputError(
            f"{key} is {wanted!r}, but there is no such {sensor.kind} topic. {remedy}."
        )
    if found and not sensor.is_guessed:
        raise InputError(f"{key} is not set, and it is never guessed. {remedy}.")
    if len(found) > 1:
        raise InputError(
            f"Several topics could be the {sensor.name}: {', '.join(found)}. Set {key}."
        )
    if not found:
        accepted = " or ".join(sensor.message_types)
        raise InputError(
            f"There is no {sensor.name} topic. It must have the type {accepted}. "
            f"{sensor.without_it}".rstrip()
        )
    return found[0]


def static_tf_topics(types: Mapping[str, str]) -> list[str]:
    return [topic for topic in _of_types([TF_MESSAGE], types) if topic.endswith("tf_static")]


def calibration_topics(types: Mapping[str, str]) -> list[str]:
    return _of_types([TF_MESSAGE, CAMERA_INFO], types)


def packet_topics(types: Mapping[str, str]) -> list[str]:
    return sorted(topic for topic, name in types.items() if _PACKETS.search(name))


def name_forms(topic: str) -> tuple[str, ...]:
    """The names that a setting may mean, the likeliest first."""
    name = topic.lstrip("/")
    return (name, f"{name}/compressed", name.removesuffix("/compressed")) if name else ()


def _of_types(accepted: Collection[str], types: Mapping[str, str]) -> list[str]:
    return sorted(topic for topic, type_name in types.items() if type_name in accepted)
