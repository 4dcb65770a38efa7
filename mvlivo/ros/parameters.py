"""Every setting of the schema as a declared ROS parameter."""

import difflib

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from mvlivo.config.files import FORMAT_VERSION, check_version, load_config, parse_assignment
from mvlivo.config.schema import Config, all_settings, settings
from mvlivo.journal import log

_OF_ROS_ITSELF = ("use_sim_time", "start_type_description_service", "qos_overrides.")
_MISSPELT = 0.85  # how like a setting's key


def declare_config(node: Node, own: dict[str, str] | None = None) -> Config:
    """The defaults, then the preset or file that `config` names, then the other parameters.

    `own` maps further text parameters to their descriptions.
    """
    given = {
        name: parameter.value
        for name, parameter in node.get_parameters_by_prefix("").items()
        if not name.startswith(_OF_ROS_ITSELF)
    }
    for name in given:  # rclpy declared them, but without descriptions
        node.undeclare_parameter(name)
    texts = {"config": "A preset or a YAML file. Other parameters override it.", **(own or {})}
    texts["set"] = "Lines of KEY=VALUE, as for `mvlivo run -s`."
    texts["launch_arguments"] = "The same, but keys that are no settings are passed over."
    for name, description in texts.items():
        _declare(node, name, str(given.pop(name, "")), description)
    check_version(given.pop("format_version", FORMAT_VERSION), "The parameter file")
    given |= _own_arguments(node.get_parameter("launch_arguments").value.splitlines())
    given |= dict(map(parse_assignment, node.get_parameter("set").value.splitlines()))
    config = load_config(node.get_parameter("config").value, given)
    for setting in settings(config):
        value = (list(setting.value) or None) if isinstance(setting.value, tuple) else setting.value
        _declare(node, setting.key, value, setting.description)
    return config


def _own_arguments(lines: list[str]) -> dict[str, object]:
    """Launch files share their arguments, so most of these may be another node's."""
    keys, own = [each.key for each in all_settings(Config())], []
    for line in lines:
        if (key := line.partition("=")[0]) in keys:
            own.append(line)
        elif near := difflib.get_close_matches(key, keys, 1, _MISSPELT):
            log.warning("%s is no setting, and is ignored. The nearest one is %s.", key, near[0])
    return dict(map(parse_assignment, own))


def _declare(node: Node, name: str, value: object, description: str) -> None:
    descriptor = ParameterDescriptor(
        description=description, read_only=True, dynamic_typing=value is None
    )
    node.declare_parameter(name, value, descriptor, ignore_override=True)
