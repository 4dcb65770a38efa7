"""Configurations as YAML in ROS 2 parameter form, and the presets that ship with the package."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from mvlivo.config.schema import FURTHER_LIDARS, Config, settings
from mvlivo.config.text import parse_yaml, read_yaml
from mvlivo.errors import ConfigError

FORMAT_VERSION = 1
_PRESETS = Path(__file__).parent / "presets"
_PARAMETERS = "ros__parameters"


def preset_names() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.yaml"))


def load_config(
    source: str | Path | None = None, overrides: Mapping[str, object] | None = None
) -> Config:
    """The defaults, then a preset or a YAML file, then overrides by dotted key."""
    values, overrides = read_values(source) if source else {}, overrides or {}
    config = Config().updated({**values, **overrides})
    # With another IMU, a preset's optional LiDARs would keep an extrinsic that is no longer true.
    moved = "lidar.T_imu_lidar" in overrides and config.imu.topic != values.get("imu.topic")
    for name in FURTHER_LIDARS if moved and source in preset_names() else ():
        if getattr(config, name).optional and f"{name}.T_imu_lidar" not in overrides:
            config = config.updated({f"{name}.topic": "", f"{name}.T_imu_lidar": ()})
    return config


def read_values(source: str | Path) -> dict[str, object]:
    """What a preset or a file sets, by dotted key."""
    path = _PRESETS / f"{source}.yaml" if source in preset_names() else Path(source).expanduser()
    if not os.path.exists(path):
        raise ConfigError(
            f"The configuration {str(source)!r} is no file and no preset. The presets are "
            f"{', '.join(preset_names())}."
        )
    values = node_parameters(read_yaml(path), path)
    values.pop("use_sim_time", None)  # every ROS node has it
    check_version(values.pop("format_version", FORMAT_VERSION), str(path))
    return values


def check_version(version: object, origin: str) -> None:
    if str(version) not in (f"{FORMAT_VERSION}", f"{FORMAT_VERSION}.0"):
        raise ConfigError(
            f"{origin} has format_version {version!r}, but this mvlivo reads {FORMAT_VERSION}. "
            "Upgrade mvlivo."
        )


def parse_assignment(text: str) -> tuple[str, object]:
    """Split KEY=VALUE, and read the value as YAML."""
    key, equals, value = text.partition("=")
    if not equals:
        raise ConfigError(f"{text!r} is not KEY=VALUE. Write it like lidar.max_range_m=80.")
    return key.strip(), parse_yaml(value, f"The value in {text!r}")


def to_yaml(config: Config, with_defaults: bool = True) -> str:
    tree: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for setting in settings(config):
        # A ROS parameter file cannot hold an empty list.
        if setting.value != (() if with_defaults else setting.default):
            section, _, name = setting.key.rpartition(".")
            value = list(setting.value) if isinstance(setting.value, tuple) else setting.value
            (tree.setdefault(section, {}) if section else tree)[name] = value
    return yaml.dump(
        {"/**": {_PARAMETERS: tree}}, Dumper=_Dumper, sort_keys=False, allow_unicode=True
    )


class _Dumper(yaml.SafeDumper):
    """Lists on one line, mappings in blocks."""


_Dumper.add_representer(
    list, lambda dumper, items: dumper.represent_sequence("tag:yaml.org,2002:seq", items, True)
)


def node_parameters(document: dict[Any, Any], path: Path) -> dict[Any, Any]:
    """By dotted key: this node's part of a parameter file, or all of a bare document."""
    blocks = dict(_node_blocks(document))
    if not blocks:
        return dict(_flatten(document))
    ours = [block for node, block in blocks.items() if node.endswith(("*", "mvlivo"))]
    if not ours and len(blocks) > 1:
        raise ConfigError(f"{path} sets up {', '.join(blocks)}, but no node named mvlivo or /**.")
    return {key: value for block in ours or blocks.values() for key, value in _flatten(block)}


def _node_blocks(tree: dict[Any, Any], node: str = "") -> Iterator[tuple[str, dict[Any, Any]]]:
    for key, value in tree.items():
        if key == _PARAMETERS and isinstance(value, dict | None):
            yield node, value or {}
        elif isinstance(value, dict):
            yield from _node_blocks(value, str(key))


def _flatten(tree: dict[Any, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        elif value is not None:  # a heading whose entries are all commented out
            yield f"{prefix}{key}", value
