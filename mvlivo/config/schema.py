"""Every setting, once. YAML files, `-s` flags, ROS parameters and the docs all come from here."""

import difflib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from itertools import product
from typing import Any

from mvlivo.config.rules import Axes, Choice, FilePath, Flag, Number, Numbers, Pose, Rule, Text
from mvlivo.errors import ConfigError

Floats = tuple[float, ...]
# Sections, since ROS parameters cannot hold a list of mappings.
FURTHER_LIDARS = ("lidar2", "lidar3", "lidar4")
FURTHER_CAMERAS = ("camera2", "camera3", "camera4", "camera5", "camera6")
CAMERAS = ("camera", *FURTHER_CAMERAS)


def _setting(default: Any, rule: Rule, description: str) -> Any:
    return field(default=default, metadata={"rule": rule, "description": description})


@dataclass(frozen=True)
class LidarConfig:
    topic: str = _setting(
        "", Text(), "PointCloud2 or Livox CustomMsg topic. The first LiDAR's is found if empty."
    )
    optional: bool = _setting(
        False, Flag(), "Among several LiDARs: give no warning if the input lacks this one."
    )
    T_imu_lidar: Floats = _setting(
        (), Pose(), "Row-major 4x4 with p_imu = T p_lidar. Taken from /tf_static if unset."
    )
    time_field: str = _setting(
        "",
        Text(),
        "The cloud's field with each point's time; `azimuth`, `order` or `kitti` to "
        "rebuild the times, or "
        "`none` not to deskew. Found if empty.",
    )
    time_unit: str = _setting("auto", Choice("auto", "s", "ms", "us", "ns"), "Unit of that field.")
    time_origin: str = _setting(
        "auto",
        Choice("auto", "stamp", "epoch", "start", "end"),
        "Point times count from the header's `stamp` or from the `epoch`. With `start` or `end`, "
        "they are shifted so that the first or the last point falls on the stamp.",
    )
    time_offset_s: float = _setting(0.0, Number(), "Added to every point's time.")
    refine_calibration: bool = _setting(
        True,
        Flag(),
        "Correct T_imu_lidar, the time offset and the beams' elevation as the run goes.",
    )
    scan_period_s: float = _setting(
        0.0, Number(0, 2), "How long a scan lasts, for rebuilt times. Measured if 0."
    )
    drop_tagged: bool = _setting(True, Flag(), "Drop points that a Livox tags as noise.")
    min_range_m: float = _setting(0.5, Number(0, 1000), "Nearer returns are dropped.")
    max_range_m: float = _setting(120.0, Number(0.1, 2000), "Farther returns are dropped.")
    range_noise_m: float = _setting(
        0.02, Number(1e-4, 1), "Standard deviation of a return's range."
    )
    bearing_noise_deg: float = _setting(
        0.05, Number(1e-4, 5), "Standard deviation of a ray's direction."
    )
    deskewed_to: str = _setting(
        "auto",
        Choice("auto", "none", "stamp", "start", "end"),
        "The instant to which the driver has deskewed the clouds already, though they keep their "
        "times. With `auto`, the data decide.",
    )
    use_intensity: bool = _setting(
        True, Flag(), "Hold the pose by the returns' intensities where geometry cannot."
    )


@dataclass(frozen=True)
class ImuConfig:
    topic: str = _setting("", Text(), "Imu topic. Found if empty.")
    accel_unit: str = _setting(
        "auto", Choice("auto", "m/s^2", "g"), "Unit of the acceleration in Imu messages."
    )
    accel_axes: str = _setting(
        "x y z",
        Axes(),
        "Which of the acceleration's values lie along the gyro's x, y and z, such as `-x -y -z`.",
    )
    gyro_unit: str = _setting(
        "rad/s", Choice("rad/s", "deg/s"), "Unit of the angular velocity in them."
    )
    gyro_noise: float = _setting(1e-3, Number(1e-7, 1), "Noise density, rad/s/sqrt(Hz).")
    accel_noise: float = _setting(1e-2, Number(1e-6, 10), "Noise density, m/s^2/sqrt(Hz).")
    gyro_bias_walk: float = _setting(1e-4, Number(0, 1), "Bias random walk, rad/s/sqrt(s).")
    accel_bias_walk: float = _setting(1e-3, Number(0, 1), "Bias random walk, m/s^2/sqrt(s).")
    gyro_scale: float = _setting(
        1.0, Number(1e-6, 1e6), "A factor on the messages' rates, for a driver with a wrong range."
    )
    accel_scale: float = _setting(1.0, Number(1e-6, 1e6), "The same for their accelerations.")


@dataclass(frozen=True)
class CameraConfig:
    topic: str = _setting(
        "",
        Text(),
        "Image, CompressedImage or CompressedVideo topic. The first camera's is found if empty.",
    )
    T_imu_camera: Floats = _setting(
        (),
        Pose(),
        "Row-major 4x4 with p_imu = T p_camera, for the optical frame (z forward, x right). "
        "Taken from /tf_static if unset.",
    )
    K: Floats = _setting(
        (), Numbers((4,), low=1e-3), "fx, fy, cx, cy in pixels. Taken from CameraInfo if unset."
    )
    model: str = _setting(
        "auto",
        Choice("auto", "plumb_bob", "rational_polynomial", "equidistant", "omni", "double_sphere"),
        "The lens model. `auto` takes CameraInfo's, or else goes by the number of coefficients.",
    )
    distortion: Floats = _setting(
        (),
        Numbers((2, 4, 5, 8)),
        "k1, k2, p1, p2[, k3[, k4, k5, k6]]; k1 to k4 if equidistant; k1, k2, p1, p2, xi if omni; "
        "or xi, alpha if double_sphere. Taken from CameraInfo with K.",
    )
    size: Floats = _setting(
        (), Numbers((2,), low=1), "Width and height that K belongs to. The first image's if unset."
    )
    downscale: float = _setting(
        0.0, Number(0, 32), "Shrink images by this whole factor. If 0, to at most 0.6 megapixels."
    )
    time_offset_s: float = _setting(0.0, Number(), "Exposure time minus the image's stamp.")
    readout_time_s: float = _setting(
        0.0, Number(-0.2, 0.2), "Of a rolling shutter: from the top row's exposure to the last's."
    )
    refine_calibration: bool = _setting(
        True,
        Flag(),
        "Estimate T_imu_camera, K, the time offset and the readout time as the run goes.",
    )
    mask_topic: str = _setting(
        "", Text(), "Image or CompressedImage topic of masks, non-zero on what is to be ignored."
    )
    mask_file: str = _setting(
        "", FilePath(), "An image that is white where the robot is in view, and black elsewhere."
    )
    detector: str = _setting(
        "",
        Text(),
        "A Hugging Face object detector, by name or folder, that masks people and vehicles.",
    )
    optional: bool = _setting(
        False, Flag(), "Go on without this camera if the input lacks its topic."
    )
    bansac: bool = _setting(True, Flag(), "Find bad tracks by BANSAC. Off, by plain RANSAC.")
    colour_residual: bool = _setting(
        True, Flag(), "Use the tracks' colours in the update, beside their reprojection errors."
    )

    @property
    def is_named(self) -> bool:
        return bool(self.topic or self.T_imu_camera or self.K)

    @property
    def is_calibrated(self) -> bool:
        return bool(self.T_imu_camera and self.K)


@dataclass(frozen=True)
class WheelConfig:
    topic: str = _setting("", Text(), "The wheels' Odometry or stamped twist. It is never guessed.")
    T_imu_base: Floats = _setting(
        (),
        Pose(),
        "Row-major 4x4 with p_imu = T p_base, for the frame of the wheels' twist (x forward). "
        "Taken from /tf_static if unset.",
    )


@dataclass(frozen=True)
class BaseConfig:
    T_imu_base: Floats = _setting(
        (),
        Pose(),
        "Row-major 4x4 with p_imu = T p_base, for the frame at which the world starts. If unset, "
        "that is ros.base_frame by /tf_static, or else the IMU's.",
    )
    box_m: Floats = _setting(
        (),
        Numbers((6,)),
        "The robot's body in that frame: least x, y, z, and greatest x, y, z. Its returns are "
        "dropped.",
    )


@dataclass(frozen=True)
class LiftConfig:
    enabled: bool = _setting(
        True,
        Flag(),
        "Follow a ride in a closed lift, which the IMU feels and the LiDAR cannot see.",
    )


@dataclass(frozen=True)
class GnssConfig:
    topic: str = _setting("", Text(), "NavSatFix topic. It is never guessed, and turns SLAM on.")
    antenna_m: Floats = _setting(
        (), Numbers((3,)), "The antenna's place in the IMU frame. Taken from /tf_static if unset."
    )
    time_offset_s: float = _setting(0.0, Number(), "Added to every fix's stamp.")


@dataclass(frozen=True)
class MapConfig:
    voxel_size_m: float = _setting(
        0.5,
        Number(0.05, 10),
        "Edge of the plane map's voxels. Others are 2 and 4 times it, or half near the LiDAR.",
    )
    point_spacing_m: float = _setting(
        0.1, Number(0.01, 5), "The coloured map keeps one point in each cube of this edge."
    )
    clean: bool = _setting(
        False, Flag(), "Save the points that other scans saw through apart from the map."
    )
    merge_planes: bool = _setting(True, Flag(), "Let neighbouring voxels share a plane.")
    enabled: bool = _setting(
        True, Flag(), "Build and save the coloured map. Odometry alone is cheaper without it."
    )


@dataclass(frozen=True)
class GridConfig:
    publish: bool = _setting(False, Flag(), "Have the node publish an occupancy grid on `~/grid`.")
    resolution_m: float = _setting(0.05, Number(0.01, 5), "Edge of that grid's cells.")
    min_height_m: float = _setting(
        0.15,
        Number(0, 10),
        "What stands lower above the local ground is no obstacle, also on `~/obstacles`.",
    )
    max_height_m: float = _setting(1.5, Number(0, 100), "Nor is what lies higher.")
    floor_m: Floats = _setting(
        (), Numbers((1,)), "In a run over several floors, the path's height on the one to map."
    )


@dataclass(frozen=True)
class SlamConfig:
    enabled: bool = _setting(False, Flag(), "Adjust bundles and close loops, behind the odometry.")
    atlas: str = _setting(
        "", FilePath(), "A folder of stored maps that the run joins and is added to. Turns SLAM on."
    )
    localize: str = _setting(
        "", FilePath(), "An atlas, or a PLY or PCD cloud, in whose frame poses are reported."
    )
    initial_pose: Floats = _setting(
        (),
        Numbers((4,)),
        "The IMU's x, y, z in metres and yaw in degrees, in that map, at the start. "
        "A cloud needs it.",
    )


@dataclass(frozen=True)
class ReplayConfig:
    start_s: float = _setting(
        0.0, Number(0), "Seconds of a recording to skip. Live input ignores it."
    )
    duration_s: float = _setting(
        0.0, Number(0), "Seconds to run; 0 for all. Live input ignores it."
    )


@dataclass(frozen=True)
class EvalConfig:
    lever_arm_m: Floats = _setting(
        (),
        Numbers((3,)),
        "For `mvlivo eval`: the point that the ground truth follows, in the IMU frame.",
    )
    ecef_lever_arm_m: Floats = _setting(
        (),
        Numbers((3,)),
        "If that is unset: the same for a truth in ECEF, as from a GNSS receiver.",
    )
    prism_lever_arm_m: Floats = _setting(
        (), Numbers((3,)), "And for one without attitudes, as from a total station."
    )
    max_gap_s: float = _setting(
        0.5, Number(0, 3600), "Poses are not interpolated over longer gaps."
    )
    drop_repeats: bool = _setting(
        False, Flag(), "Drop ground truth that repeats its last position."
    )
    protocol: str = _setting(
        "settings",
        Choice("settings", "evo", "m2dgr", "ntu_viral"),
        "`evo` pairs the nearest poses within 10 ms. A dataset's name follows its own protocol, "
        "whatever the keys above say.",
    )


@dataclass(frozen=True)
class RosConfig:
    output: str = _setting("", Text(), "The result folder. If empty, only `~/save` writes one.")
    map_frame: str = _setting(
        "map", Text(), "Parent of the odometry frame. If empty, that link is not sent."
    )
    odom_frame: str = _setting("odom", Text(), "The frame that poses are given in.")
    base_frame: str = _setting(
        "",
        Text(),
        "The frame whose pose is published, and at which odom starts. The IMU's if empty.",
    )
    publish_tf: bool = _setting(
        True, Flag(), "Turn off where another node owns odom -> base; then no TF is sent."
    )
    publish_map_tf: bool = _setting(
        False,
        Flag(),
        "Without `publish_tf`: still send map -> odom, fitted to the other node's odom.",
    )
    reliability: str = _setting(
        "auto",
        Choice("auto", "reliable", "best_effort"),
        "Of the subscriptions. `auto` matches each publisher.",
    )
    imu_rate_hz: float = _setting(
        0.0, Number(0, 2000), "The greatest rate of `~/odometry_imu`. If 0, that of the IMU."
    )
    tf_at_imu_rate: bool = _setting(
        False, Flag(), "Send TF with each `~/odometry_imu`, and not with each `~/odometry`."
    )
    transform_tolerance_s: float = _setting(
        0.0, Number(0, 10), "By which map -> odom is post-dated, as AMCL's is."
    )
    tf_while_lost: bool = _setting(True, Flag(), "Turn off to stop TF while the pose is lost.")
    view_frame: str = _setting(
        "", Text(), "A second name for the base frame in TF. The RViz layout follows `mvlivo_view`."
    )
    px4_topic: str = _setting(
        "",
        Text(),
        "Where to publish PX4's VehicleOdometry, such as /fmu/in/vehicle_visual_odometry.",
    )


@dataclass(frozen=True)
class Config:
    """All settings. Make one with `load_config`, and derive others with `updated`."""

    mode: str = _setting(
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
        rules = {setting.key: setting.rule for setting in all_settings(self)}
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
    return (setting for setting in all_settings(config) if not setting.key.startswith(untouched))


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
