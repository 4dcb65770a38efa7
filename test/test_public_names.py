"""Programs rely on these names. One may be added, but none may go or change its meaning."""

import inspect

import typer
from runs import ROOT

import mvlivo
from mvlivo.cli.main import app
from mvlivo.config.schema import settings

CONFIGURING = "--config -c --set -s --output -o"
FLAGS = {
    "demo": "--output -o",
    "run": f"{CONFIGURING} --mode --start --duration --slam --atlas --localize --clean "
    "--view --view-file",
    "batch": f"{CONFIGURING} --mode --start --duration --slam --atlas --localize --clean "
    "--truth --scheduler --protocol --rescore --compare",
    "calibrate": f"{CONFIGURING} --mode --start --duration",
    "check": f"{CONFIGURING} --mode --start --duration",
    "eval": f"{CONFIGURING} --delta --protocol",
    "recover": "",
    "atlas": "--remove --join --pose",
    "compile": "",
    "view": "--dense",
    "export": "--output -o --frame --resolution --image-step --dense --heights --floor",
    "import": f"{CONFIGURING} --camera",
}
SETTINGS = {
    "": "mode",
    "lidar.": "topic T_imu_lidar time_field time_unit time_origin time_offset_s scan_period_s "
    "drop_tagged min_range_m max_range_m range_noise_m bearing_noise_deg optional "
    "refine_calibration deskewed_to use_intensity",
    "imu.": "topic accel_unit gyro_unit gyro_noise accel_noise gyro_bias_walk accel_bias_walk "
    "accel_axes gyro_scale accel_scale",
    "camera.": "topic T_imu_camera K model distortion size downscale time_offset_s "
    "refine_calibration mask_topic mask_file detector readout_time_s optional bansac "
    "colour_residual",
    "base.": "T_imu_base box_m",
    "lift.": "enabled",
    "wheel.": "topic T_imu_base",
    "gnss.": "topic antenna_m time_offset_s",
    "grid.": "publish resolution_m min_height_m max_height_m floor_m",
    "map.": "voxel_size_m point_spacing_m clean merge_planes enabled",
    "slam.": "enabled atlas localize initial_pose",
    "replay.": "start_s duration_s",
    "eval.": "lever_arm_m max_gap_s drop_repeats ecef_lever_arm_m prism_lever_arm_m protocol",
    "ros.": "output map_frame odom_frame base_frame publish_tf publish_map_tf reliability "
    "imu_rate_hz tf_at_imu_rate transform_tolerance_s tf_while_lost view_frame px4_topic",
}
PRESETS = (
    "fast_livo2_avia hilti_2022 kitti livox_avia livox_mid360 m2dgr ntu_viral ouster r3live "
    "velodyne"
)
METHODS = {
    "__init__": "config",
    "add": "sensor stamp_ns values",
    "add_imu": "stamp_ns gyro accel",
    "add_scan": "stamp_ns points times lidar intensities",
    "add_image": "stamp_ns pixels camera",
    "add_wheel": "stamp_ns velocity angular_velocity",
    "add_mask": "stamp_ns pixels camera",
    "add_fix": "stamp_ns place sigmas",
    "add_measurement": "measurement",
    "save": "output",
    **dict.fromkeys(("finish", "close", "predict", "trajectory", "coloured_map"), ""),
    "calibration": "camera",
    **dict.fromkeys(("lidar_calibrations", "warnings"), ""),
}
ESTIMATE = (
    "stamp_ns T_world_imu velocity angular_velocity pose_covariance twist_covariance "
    "weak_directions lost"
)


def test_commands_and_flags():
    found = {
        name: {flag for parameter in command.params for flag in parameter.opts if flag[0] == "-"}
        for name, command in typer.main.get_command(app).commands.items()
    }
    assert found == {name: set(flags.split()) for name, flags in FLAGS.items()}


def test_settings_and_presets():
    keys = {section + name for section, names in SETTINGS.items() for name in names.split()}
    assert {setting.key for setting in settings(mvlivo.Config())} == keys
    for section in ("lidar2", "lidar3", "lidar4", *(f"camera{k}" for k in range(2, 7))):
        further = {f"{section}.{name}" for name in SETTINGS[f"{section[:-1]}."].split()}
        config = mvlivo.load_config(None, {f"{section}.topic": "/points"})
        assert {setting.key for setting in settings(config)} == keys | further
    assert {path.stem for path in (ROOT / "config").iterdir()} == set(PRESETS.split())


def test_the_library():
    assert " ".join(mvlivo.__all__) == (
        "Config Estimate GnssFix Image ImuSample Mask MvlivoError Odometry Recording Result Scan "
        "WheelSample ate load_config run"
    )
    assert all(getattr(mvlivo, name) for name in mvlivo.__all__)
    found = {
        name: " ".join(list(inspect.signature(method).parameters)[1:])
        for name, method in inspect.getmembers(mvlivo.Odometry, inspect.isfunction)
        if name == "__init__" or not name.startswith("_")
    }
    assert found == METHODS and list(mvlivo.Estimate._fields) == ESTIMATE.split()
    assert list(inspect.signature(mvlivo.load_config).parameters) == ["source", "overrides"]
