"""Every setting, once. YAML files, `-s` flags, ROS parameters and the docs all come from here."""

from dataclasses import dataclass, field
from typing import Any

from mvlivo.config.rules import Axes, Choice, FilePath, Flag, Number, Numbers, Pose, Rule, Text

Floats = tuple[float, ...]


def setting(default: Any, rule: Rule, description: str) -> Any:
    return field(default=default, metadata={"rule": rule, "description": description})


@dataclass(frozen=True)
class LidarConfig:
    topic: str = setting(
        "", Text(), "PointCloud2 or Livox CustomMsg topic. The first LiDAR's is found if empty."
    )
    optional: bool = setting(
        False, Flag(), "Among several LiDARs: give no warning if the input lacks this one."
    )
    T_imu_lidar: Floats = setting(
        (), Pose(), "Row-major 4x4 with p_imu = T p_lidar. Taken from /tf_static if unset."
    )
    time_field: str = setting(
        "",
        Text(),
        "The cloud's field with each point's time; `azimuth`, `order` or `kitti` to "
        "rebuild the times, or "
        "`none` not to deskew. Found if empty.",
    )
    time_unit: str = setting("auto", Choice("auto", "s", "ms", "us", "ns"), "Unit of that field.")
    time_origin: str = setting(
        "auto",
        Choice("auto", "stamp", "epoch", "start", "end"),
        "Point times count from the header's `stamp` or from the `epoch`. With `start` or `end`, "
        "they are shifted so that the first or the last point falls on the stamp.",
    )
    time_offset_s: float = setting(0.0, Number(), "Added to every point's time.")
    refine_calibration: bool = setting(
        True,
        Flag(),
        "Correct T_imu_lidar, the time offset and the beams' elevation as the run goes.",
    )
    scan_period_s: float = setting(
        0.0, Number(0, 2), "How long a scan lasts, for rebuilt times. Measured if 0."
    )
    drop_tagged: bool = setting(True, Flag(), "Drop points that a Livox tags as noise.")
    min_range_m: float = setting(0.5, Number(0, 1000), "Nearer returns are dropped.")
    max_range_m: float = setting(120.0, Number(0.1, 2000), "Farther returns are dropped.")
    range_noise_m: float = setting(0.02, Number(1e-4, 1), "Standard deviation of a return's range.")
    bearing_noise_deg: float = setting(
        0.05, Number(1e-4, 5), "Standard deviation of a ray's direction."
    )
    deskewed_to: str = setting(
        "auto",
        Choice("auto", "none", "stamp", "start", "end"),
        "The instant to which the driver has deskewed the clouds already, though they keep their "
        "times. With `auto`, the data decide.",
    )
    use_intensity: bool = setting(
        True, Flag(), "Hold the pose by the returns' intensities where geometry cannot."
    )


@dataclass(frozen=True)
class ImuConfig:
    topic: str = setting("", Text(), "Imu topic. Found if empty.")
    accel_unit: str = setting(
        "auto", Choice("auto", "m/s^2", "g"), "Unit of the acceleration in Imu messages."
    )
    accel_axes: str = setting(
        "x y z",
        Axes(),
        "Which of the acceleration's values lie along the gyro's x, y and z, such as `-x -y -z`.",
    )
    gyro_unit: str = setting(
        "rad/s", Choice("rad/s", "deg/s"), "Unit of the angular velocity in them."
    )
    gyro_noise: float = setting(1e-3, Number(1e-7, 1), "Noise density, rad/s/sqrt(Hz).")
    accel_noise: float = setting(1e-2, Number(1e-6, 10), "Noise density, m/s^2/sqrt(Hz).")
    gyro_bias_walk: float = setting(1e-4, Number(0, 1), "Bias random walk, rad/s/sqrt(s).")
    accel_bias_walk: float = setting(1e-3, Number(0, 1), "Bias random walk, m/s^2/sqrt(s).")
    gyro_scale: float = setting(
        1.0, Number(1e-6, 1e6), "A factor on the messages' rates, for a driver with a wrong range."
    )
    accel_scale: float = setting(1.0, Number(1e-6, 1e6), "The same for their accelerations.")


@dataclass(frozen=True)
class CameraConfig:
    topic: str = setting(
        "",
        Text(),
        "Image, CompressedImage or CompressedVideo topic. The first camera's is found if empty.",
    )
    T_imu_camera: Floats = setting(
        (),
        Pose(),
        "Row-major 4x4 with p_imu = T p_camera, for the optical frame (z forward, x right). "
        "Taken from /tf_static if unset.",
    )
    K: Floats = setting(
        (), Numbers((4,), low=1e-3), "fx, fy, cx, cy in pixels. Taken from CameraInfo if unset."
    )
    model: str = setting(
        "auto",
        Choice("auto", "plumb_bob", "rational_polynomial", "equidistant", "omni", "double_sphere"),
        "The lens model. `auto` takes CameraInfo's, or else goes by the number of coefficients.",
    )
    distortion: Floats = setting(
        (),
        Numbers((2, 4, 5, 8)),
        "k1, k2, p1, p2[, k3[, k4, k5, k6]]; k1 to k4 if equidistant; k1, k2, p1, p2, xi if omni; "
        "or xi, alpha if double_sphere. Taken from CameraInfo with K.",
    )
    size: Floats = setting(
        (), Numbers((2,), low=1), "Width and height that K belongs to. The first image's if unset."
    )
    downscale: float = setting(
        0.0, Number(0, 32), "Shrink images by this whole factor. If 0, to at most 0.6 megapixels."
    )
    time_offset_s: float = setting(0.0, Number(), "Exposure time minus the image's stamp.")
    readout_time_s: float = setting(
        0.0, Number(-0.2, 0.2), "Of a rolling shutter: from the top row's exposure to the last's."
    )
    refine_calibration: bool = setting(
        True,
        Flag(),
        "Estimate T_imu_camera, K, the time offset and the readout time as the run goes.",
    )
    mask_topic: str = setting(
        "", Text(), "Image or CompressedImage topic of masks, non-zero on what is to be ignored."
    )
    mask_file: str = setting(
        "", FilePath(), "An image that is white where the robot is in view, and black elsewhere."
    )
    detector: str = setting(
        "",
        Text(),
        "A Hugging Face object detector, by name or folder, that masks people and vehicles.",
    )
    optional: bool = setting(
        False, Flag(), "Go on without this camera if the input lacks its topic."
    )
    bansac: bool = setting(True, Flag(), "Find bad tracks by BANSAC. Off, by plain RANSAC.")
    colour_residual: bool = setting(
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
    topic: str = setting("", Text(), "The wheels' Odometry or stamped twist. It is never guessed.")
    T_imu_base: Floats = setting(
        (),
        Pose(),
        "Row-major 4x4 with p_imu = T p_base, for the frame of the wheels' twist (x forward). "
        "Taken from /tf_static if unset.",
    )


@dataclass(frozen=True)
class BaseConfig:
    T_imu_base: Floats = setting(
        (),
        Pose(),
        "Row-major 4x4 with p_imu = T p_base, for the frame at which the world starts. If unset, "
        "that is ros.base_frame by /tf_static, or else the IMU's.",
    )
    box_m: Floats = setting(
        (),
        Numbers((6,)),
        "The robot's body in that frame: least x, y, z, and greatest x, y, z. Its returns are "
        "dropped.",
    )


@dataclass(frozen=True)
class LiftConfig:
    enabled: bool = setting(
        True,
        Flag(),
        "Follow a ride in a closed lift, which the IMU feels and the LiDAR cannot see.",
    )


@dataclass(frozen=True)
class GnssConfig:
    topic: str = setting("", Text(), "NavSatFix topic. It is never guessed, and turns SLAM on.")
    antenna_m: Floats = setting(
        (), Numbers((3,)), "The antenna's place in the IMU frame. Taken from /tf_static if unset."
    )
    time_offset_s: float = setting(0.0, Number(), "Added to every fix's stamp.")


@dataclass(frozen=True)
class MapConfig:
    voxel_size_m: float = setting(
        0.5,
        Number(0.05, 10),
        "Edge of the plane map's voxels. Others are 2 and 4 times it, or half near the LiDAR.",
    )
    point_spacing_m: float = setting(
        0.1, Number(0.01, 5), "The coloured map keeps one point in each cube of this edge."
    )
    clean: bool = setting(
        False, Flag(), "Save the points that other scans saw through apart from the map."
    )
    merge_planes: bool = setting(True, Flag(), "Let neighbouring voxels share a plane.")
    enabled: bool = setting(
        True, Flag(), "Build and save the coloured map. Odometry alone is cheaper without it."
    )


@dataclass(frozen=True)
class GridConfig:
    publish: bool = setting(False, Flag(), "Have the node publish an occupancy grid on `~/grid`.")
    resolution_m: float = setting(0.05, Number(0.01, 5), "Edge of that grid's cells.")
    min_height_m: float = setting(
        0.15,
        Number(0, 10),
        "What stands lower above the local ground is no obstacle, also on `~/obstacles`.",
    )
    max_height_m: float = setting(1.5, Number(0, 100), "Nor is what lies higher.")
    floor_m: Floats = setting(
        (), Numbers((1,)), "In a run over several floors, the path's height on the one to map."
    )


@dataclass(frozen=True)
class SlamConfig:
    enabled: bool = setting(False, Flag(), "Adjust bundles and close loops, behind the odometry.")
    atlas: str = setting(
        "", FilePath(), "A folder of stored maps that the run joins and is added to. Turns SLAM on."
    )
    localize: str = setting(
        "", FilePath(), "An atlas, or a PLY or PCD cloud, in whose frame poses are reported."
    )
    initial_pose: Floats = setting(
        (),
        Numbers((4,)),
        "The IMU's x, y, z in metres and yaw in degrees, in that map, at the start. "
        "A cloud needs it.",
    )


@dataclass(frozen=True)
class ReplayConfig:
    start_s: float = setting(
        0.0, Number(0), "Seconds of a recording to skip. Live input ignores it."
    )
    duration_s: float = setting(0.0, Number(0), "Seconds to run; 0 for all. Live input ignores it.")


@dataclass(frozen=True)
class EvalConfig:
    lever_arm_m: Floats = setting(
        (),
        Numbers((3,)),
        "For `mvlivo eval`: the point that the ground truth follows, in the IMU frame.",
    )
    ecef_lever_arm_m: Floats = setting(
        (),
        Numbers((3,)),
        "If that is unset: the same for a truth in ECEF, as from a GNSS receiver.",
    )
    prism_lever_arm_m: Floats = setting(
        (), Numbers((3,)), "And for one without attitudes, as from a total station."
    )
    max_gap_s: float = setting(0.5, Number(0, 3600), "Poses are not interpolated over longer gaps.")
    drop_repeats: bool = setting(False, Flag(), "Drop ground truth that repeats its last position.")
    protocol: str = setting(
        "settings",
        Choice("settings", "evo", "m2dgr", "ntu_viral"),
        "`evo` pairs the nearest poses within 10 ms. A dataset's name follows its own protocol, "
        "whatever the keys above say.",
    )


@dataclass(frozen=True)
class RosConfig:
    output: str = setting("", Text(), "The result folder. If empty, only `~/save` writes one.")
    map_frame: str = setting(
        "map", Text(), "Parent of the odometry frame. If empty, that link is not sent."
    )
    odom_frame: str = setting("odom", Text(), "The frame that poses are given in.")
    base_frame: str = setting(
        "",
        Text(),
        "The frame whose pose is published, and at which odom starts. The IMU's if empty.",
    )
    publish_tf: bool = setting(
        True, Flag(), "Turn off where another node owns odom -> base; then no TF is sent."
    )
    publish_map_tf: bool = setting(
        False,
        Flag(),
        "Without `publish_tf`: still send map -> odom, fitted to the other node's odom.",
    )
    reliability: str = setting(
        "auto",
        Choice("auto", "reliable", "best_effort"),
        "Of the subscriptions. `auto` matches each publisher.",
    )
    imu_rate_hz: float = setting(
        0.0, Number(0, 2000), "The greatest rate of `~/odometry_imu`. If 0, that of the IMU."
    )
    tf_at_imu_rate: bool = setting(
        False, Flag(), "Send TF with each `~/odometry_imu`, and not with each `~/odometry`."
    )
    transform_tolerance_s: float = setting(
        0.0, Number(0, 10), "By which map -> odom is post-dated, as AMCL's is."
    )
    tf_while_lost: bool = setting(True, Flag(), "Turn off to stop TF while the pose is lost.")
    view_frame: str = setting(
        "", Text(), "A second name for the base frame in TF. The RViz layout follows `mvlivo_view`."
    )
    px4_topic: str = setting(
        "",
        Text(),
        "Where to publish PX4's VehicleOdometry, such as /fmu/in/vehicle_visual_odometry.",
    )
