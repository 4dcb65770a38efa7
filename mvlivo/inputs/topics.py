"""Which of the topics on offer carry the sensors."""

import re
from collections.abc import Mapping
from operator import attrgetter

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.inputs.messages import ROLES, Role

SENSORS = (Role.LIDAR, Role.IMU, Role.CAMERA)
MEASURED = (*SENSORS, Role.MASK)  # the roles whose messages become measurements
_MASK_NAME = re.compile("masks?(?![a-z])", re.IGNORECASE)


def sensors_in_use(config: Config) -> tuple[Role, ...]:
    return SENSORS[: {"lo": 1, "lio": 2, "livo": 3}[config.mode]]


def topic_key(role: Role) -> str:
    return "camera.mask_topic" if role is Role.MASK else f"{role.value}.topic"


def configured_topic(config: Config, role: Role) -> str:
    return str(attrgetter(topic_key(role))(config))


def roles_in_use(config: Config) -> tuple[Role, ...]:
    masked = config.mode == "livo" and config.camera.mask_topic
    return (*sensors_in_use(config), Role.MASK) if masked else sensors_in_use(config)


def absolute(topic: str, namespace: str) -> str:
    return topic if topic.startswith("/") else f"{namespace.rstrip('/')}/{topic}"


def candidates(role: Role, config: Config, types: Mapping[str, str]) -> list[str]:
    """The topics that could be this sensor, from a mapping of topic to type name."""
    topics = _of_type(role, types)
    if role not in (Role.CAMERA, Role.MASK):
        return topics
    twins, masks = {f"{topic}/compressed" for topic in topics}, _forms(config.camera.mask_topic)
    return [
        topic
        for topic in topics
        if "depth" not in topic.lower()
        and topic not in twins
        and (role is Role.MASK) == bool(topic.lstrip("/") in masks or _MASK_NAME.search(topic))
    ]


def choose_topic(role: Role, config: Config, types: Mapping[str, str]) -> str:
    wanted, found = configured_topic(config, role), candidates(role, config, types)
    key = topic_key(role)
    if wanted:
        for name in _forms(wanted):
            for topic in _of_type(role, types):
                if topic.lstrip("/") == name:
                    return topic
        remedy = f"Set it to {' or '.join(found)}" if found else "There is no other either"
        raise InputError(f"{key} is {wanted!r}, but there is no such {role.value} topic. {remedy}.")
    if len(found) > 1:
        raise InputError(
            f"Several topics could be the {role.value}: {', '.join(found)}. Set {key}."
        )
    if not found:
        remedy = " Mode lo runs without an IMU." if role is Role.IMU else ""
        accepted = " or ".join(name for name, its_role in ROLES.items() if its_role is role)
        raise InputError(
            f"There is no {role.value} topic. It must have the type {accepted}.{remedy}"
        )
    return found[0]


def calibration_topics(types: Mapping[str, str]) -> list[str]:
    static = [topic for topic in _of_type(Role.TF, types) if topic.endswith("tf_static")]
    return static + _of_type(Role.CAMERA_INFO, types)


def _of_type(role: Role, types: Mapping[str, str]) -> list[str]:
    typed_as = Role.CAMERA if role is Role.MASK else role
    return sorted(topic for topic, type_name in types.items() if ROLES.get(type_name) is typed_as)


def _forms(topic: str) -> tuple[str, ...]:
    """The names that a setting may mean, the likeliest first."""
    name = topic.lstrip("/")
    return (name, f"{name}/compressed", name.removesuffix("/compressed")) if name else ()
