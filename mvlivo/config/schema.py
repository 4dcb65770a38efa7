"""The sections put together, their dotted keys, and the rules that span several settings."""

import difflib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from itertools import product
from typing import Any

from mvlivo.config.rules import Choice, Rule
from mvlivo.config.sections import (
    BaseConfig,
    CameraConfig,
    EvalConfig,
    GnssConfig,
    GridConfig,
    ImuConfig,
    LidarConfig,
    LiftConfig,
    MapConfig,
    ReplayConfig,
    RosConfig,
    SlamConfig,
    WheelConfig,
    setting,
)
from mvlivo.errors import ConfigError

# Sections, since ROS parameters cannot hold a list of mappings.
FURTHER_LIDARS = ("lidar2", "lidar3", "lidar4")
FURTHER_CAMERAS = ("camera2", "camera3", "camera4", "camera5", "camera6")
CAMERAS = ("camera", *FURTHER_CAMERAS)


@dataclass(frozen=True)
class Config:
    """All settings. Make one with `load_config`, and derive others with `updated`."""

    mode: str = setting(
        "livo",
        Choice("livo", "lio", "lo"),
        "`livo` uses all three sensors, `lio` no camera, and `lo` only LiDARs.",
    )
    lidar: LidarConfig = field(default_factory=LidarConfig)
    lidar2: LidarConfig = field(default_factory=LidarConfig)
    lidar3: LidarConfig = field(default_factory=LidarConfig)
    lidar4: LidarConfig = field(default_factory=LidarConfig)
    imu: ImuConfig = field(default_factory=ImuConfig)
    camera: CameraConfig = field(default_factory=CameraConfig)
    camera2: CameraConfig = field(default_factory=CameraConfig)
    camera3: CameraConfig = field(default_factory=CameraConfig)
    camera4: CameraConfig = field(default_factory=CameraConfig)
    camera5: CameraConfig = field(default_factory=CameraConfig)
    camera6: CameraConfig = field(default_factory=CameraConfig)
    wheel: WheelConfig = field(default_factory=WheelConfig)
    base: BaseConfig = field(default_factory=BaseConfig)
    lift: LiftConfig = field(default_factory=LiftConfig)
    gnss: GnssConfig = field(default_factory=GnssConfig)
    map: MapConfig = field(default_factory=MapConfig)
    grid: GridConfig = field(default_factory=GridConfig)
    slam: SlamConfig = field(default_factory=SlamConfig)
    replay: ReplayConfig = field(default_factory=ReplayConfig)
    eval: EvalConfig = field(default_factory=EvalConfig)
    ros: RosConfig = field(default_factory=RosConfig)

    @property
    def lidars(self) -> dict[str, LidarConfig]:
        """The LiDARs in use, by the names of their sections. The first is always `lidar`.

        A further one is in use if it has a topic or an extrinsic. An optional one gives way to
        another on its topic, so a preset's second LiDAR may be named as the first.
        """
        lidars = {"lidar": self.lidar}
        for name in FURTHER_LIDARS:
            lidar = getattr(self, name)
            if (lidar.topic or lidar.T_imu_lidar) and not (
                lidar.optional and _on_same_topic(lidar, lidars)
            ):
                lidars[name] = lidar
        return lidars

    @property
    def named_cameras(self) -> dict[str, CameraConfig]:
        """By their sections: the first, and each other that has a topic or a calibration."""
        sections = {name: getattr(self, name) for name in CAMERAS}
        return {name: each for name, each in sections.items() if name == "camera" or each.is_named}

    @property
    def cameras(self) -> dict[str, CameraConfig]:
        """Those that take part in mode livo. Once one is calibrated, no other is waited for."""
        named = self.named_cameras if self.mode == "livo" else {}
        calibrated = {name: each for name, each in named.items() if each.is_calibrated}
        return calibrated or {name: each for name, each in named.items() if each.is_named} or named

    def updated(self, values: Mapping[str, object]) -> "Config":
        """A copy with checked values set by dotted key, such as {"lidar.max_range_m": 50}."""
        rules = {each.key: each.rule for each in all_settings(self)}
        config = self
        for key, raw in values.items():
            if key not in rules:
                raise ConfigError(
                    f"Unknown setting {key!r}. The nearest valid one is {_nearest(key, rules)!r}."
                )
            try:
                config = _replaced(config, key, rules[key].parse(raw))
            except ValueError as error:
                raw = raw.tolist() if hasattr(raw, "tolist") else raw
                raise ConfigError(f"{key} is {raw!r:.200}, but {error}.") from None
        _check_together(config)
        return config


@dataclass(frozen=True)
class Setting:
    key: str
    value: Any
    default: Any
    rule: Rule
    description: str


def settings(config: Config) -> Iterator[Setting]:
    """Each setting under its dotted key, less the further sensors that nothing was set for."""
    untouched = tuple(
        f"{name}."
        for name in (*FURTHER_LIDARS, *FURTHER_CAMERAS)
        if getattr(config, name) in (LidarConfig(), CameraConfig())
    )
    return (each for each in all_settings(config) if not each.key.startswith(untouched))


def all_settings(section: Any, prefix: str = "") -> Iterator[Setting]:
    for entry in fields(section):
        value = getattr(section, entry.name)
        if is_dataclass(value):
            yield from all_settings(value, f"{prefix}{entry.name}.")
        else:
            yield Setting(prefix + entry.name, value, entry.default, **entry.metadata)


def _on_same_topic(sensor: Any, others: Mapping[str, Any]) -> list[str]:
    topic = sensor.topic.lstrip("/")
    return [name for name, other in others.items() if topic and other.topic.lstrip("/") == topic]


def _check_together(config: Config) -> None:
    lidars, cameras = config.lidars, config.named_cameras
    for name, lidar in lidars.items():
        if lidar.min_range_m >= lidar.max_range_m:
            raise ConfigError(
                f"{name}.min_range_m is {lidar.min_range_m}, which leaves no points: it must be "
                f"below {name}.max_range_m, {lidar.max_range_m}."
            )
    for kind, sensors in (("LiDAR", lidars), ("camera", cameras)):
        for sensor in sensors.values():
            if (sharing := _on_same_topic(sensor, sensors))[1:]:
                raise ConfigError(
                    f"{sharing[1]}.topic is {sensor.topic!r}, which is {sharing[0]}.topic too. "
                    f"Give each {kind} a topic of its own."
                )
    for name in CAMERAS:
        _check_camera(name, config)
    if config.slam.localize and (config.slam.enabled or config.slam.atlas):
        raise ConfigError(
            f"slam.localize is {config.slam.localize!r}, which leaves the map unchanged, but "
            "slam.enabled or slam.atlas asks to build one. Give one of them."
        )
    users = {
        "map.clean": config.map.clean,
        "slam.atlas": config.slam.atlas,
        "grid.publish": config.grid.publish and not config.slam.localize,
    }
    if not config.map.enabled and (key := next(filter(users.get, users), "")):
        raise ConfigError(
            f"map.enabled is false, but {key} needs the coloured map. Change one of the two."
        )
    if (box := config.base.box_m) and not all(map(float.__lt__, box[:3], box[3:])):
        raise ConfigError(
            f"base.box_m is {list(box)}, which holds nothing. Give the least x, y and z first, and "
            "then the greatest."
        )
    if not config.ros.odom_frame:
        raise ConfigError("ros.odom_frame is empty, but poses need a frame. Set it, say, to odom.")


def _check_camera(name: str, config: Config) -> None:
    camera = getattr(config, name)
    if camera.downscale % 1:
        raise ConfigError(
            f"{name}.downscale is {camera.downscale}, but images shrink by whole factors. Round it."
        )
    if camera.model == "equidistant" and any(camera.distortion[4:]):
        raise ConfigError(
            f"{name}.distortion has {len(camera.distortion)} values, but the equidistant model "
            f"takes k1 to k4. Give four, or choose another {name}.model."
        )
    values = camera.distortion
    if camera.model == "omni" and not (len(values) == 5 and values[4] >= 0):
        raise ConfigError(
            f"{name}.distortion is {list(values)}, but the omni model takes k1, k2, p1, p2 and an "
            "xi of 0 or more. Give those five, or let `mvlivo import` read Kalibr's file."
        )
    is_pair = len(values) == 2 and -1 < values[0] <= 1 and 0 <= values[1] <= 1
    if not is_pair if camera.model == "double_sphere" else len(values) == 2:
        raise ConfigError(
            f"{name}.distortion is {list(values)} and {name}.model is {camera.model}. The model "
            "double_sphere, and no other, takes two values: an xi between -1 and 1, and an alpha "
            "between 0 and 1. Correct one of the two settings."
        )
    for other, key in product(CAMERAS, ("topic", "mask_topic")) if camera.mask_topic else ():
        is_shared = getattr(getattr(config, other), key).lstrip("/") == camera.mask_topic.lstrip(
            "/"
        )
        if is_shared and (other, key) != (name, "mask_topic"):
            raise ConfigError(
                f"{name}.mask_topic is {camera.mask_topic!r}, which is {other}.{key} too. Name the "
                "topic that carries this camera's masks."
            )


def _replaced(section: Any, key: str, value: object) -> Any:
    name, _, rest = key.partition(".")
    return replace(
        section, **{name: _replaced(getattr(section, name), rest, value) if rest else value}
    )


def _nearest(key: str, valid: Mapping[str, Rule]) -> str:
    def likeness(candidate: str) -> float:  # the section is often left out, so try without it too
        forms = (candidate.lower(), candidate.lower().rpartition(".")[2])
        return max(difflib.SequenceMatcher(None, key.lower(), form).ratio() for form in forms)

    return max(valid, key=likeness)
