"""Which of the topics on offer carry the sensors."""

from collections.abc import Mapping

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.inputs.messages import ROLES, Role

SENSORS = (Role.LIDAR, Role.IMU, Role.CAMERA)


def sensors_in_use(config: Config) -> tuple[Role, ...]:
    return SENSORS[: {"lo": 1, "lio": 2, "livo": 3}[config.mode]]


def configured_topic(config: Config, role: Role) -> str:
    return str(getattr(config, role.value).topic)


def absolute(topic: str, namespace: str) -> str:
    return topic if topic.startswith("/") else f"{namespace.rstrip('/')}/{topic}"


def candidates(role: Role, types: Mapping[str, str]) -> list[str]:
    """The topics that could be this sensor, from a mapping of topic to type name."""
    topics = sorted(topic for topic, type_name in types.items() if ROLES.get(type_name) is role)
    if role is Role.CAMERA:  # neither depth, nor a compressed twin of a raw topic
        twins = {f"{topic}/compressed" for topic in topics}
        return [topic for topic in topics if "depth" not in topic.lower() and topic not in twins]
    return topics


def choose_topic(role: Role, config: Config, types: Mapping[str, str]) -> str:
    wanted, found = configured_topic(config, role), candidates(role, types)
    key = f"{role.value}.topic"
    if wanted:
        for name in (wanted, f"{wanted}/compressed", wanted.removesuffix("/compressed")):
            for topic, type_name in types.items():
                if topic.lstrip("/") == name.lstrip("/") and ROLES.get(type_name) is role:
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
    static = [topic for topic in candidates(Role.TF, types) if topic.endswith("tf_static")]
    return static + candidates(Role.CAMERA_INFO, types)
