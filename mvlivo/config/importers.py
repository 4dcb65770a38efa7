"""Other programs' calibration files, as mvlivo settings."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mvlivo.config.files import node_parameters
from mvlivo.config.schema import Config
from mvlivo.config.text import read_yaml
from mvlivo.errors import ConfigError
from mvlivo.geometry import se3

_Values = dict[str, Any]
_MODELS = {
    "radtan": "plumb_bob",
    "none": "plumb_bob",
    "pinhole": "plumb_bob",
    "equi": "equidistant",
    "fisheye": "equidistant",
    "equidistantcamera": "equidistant",
}


def import_files(paths: Sequence[Path], base: Config, camera: str) -> tuple[Config, list[str]]:
    """`base` with what the files hold, later ones winning, and each file's kind."""
    config, kinds = base, []
    for path in paths:
        source = node_parameters(read_yaml(path), path)
        kind, read = _recognise(source, path, camera)
        try:
            values = read(source)
        except KeyError as error:
            raise ConfigError(f"{path} looks like {kind}, but lacks {error}. Add it.") from None
        except (ValueError, TypeError, IndexError) as error:
            raise ConfigError(
                f"{path} looks like {kind}, but a value is malformed: {error}."
            ) from None
        config = config.updated({key: value for key, value in values.items() if value is not None})
        kinds.append(kind)
    return config, kinds


def lens_model(name: object) -> str:
    """mvlivo's name for a lens model that goes by several."""
    return _MODELS.get(str(name).lower(), str(name))


def _recognise(
    source: _Values, path: Path, camera: str
) -> tuple[str, Callable[[_Values], _Values]]:
    kalibr_cameras = [key.partition(".")[0] for key in source if key.endswith(".intrinsics")]
    if kalibr_cameras:
        if camera not in kalibr_cameras:
            raise ConfigError(
                f"{path} holds no {camera}. Set --camera to {' or '.join(kalibr_cameras)}."
            )
        return "a Kalibr camera chain", lambda source: _kalibr_camera(_section(source, camera))
    for marker, kind, read in (
        ("gyroscope_noise_density", "a Kalibr IMU file", _kalibr_imu),
        (
            "imu0.gyroscope_noise_density",
            "a Kalibr IMU file",
            lambda s: _kalibr_imu(_section(s, "imu0")),
        ),
        ("camera_matrix.data", "a camera_info file", _camera_info_file),
        ("distortion_model", "a CameraInfo message", _camera_info_message),
        ("extrin_calib.extrinsic_R", "a FAST-LIVO2 rig file", _fast_livo2_rig),
        ("cam_fx", "a FAST-LIVO2 camera file", _fast_livo2_camera),
        ("mapping.extrinsic_R", "a FAST-LIO file", _fast_lio),
    ):
        if marker in source:
            return kind, read
    raise ConfigError(
        f"{path} is no file of Kalibr, camera_info, FAST-LIVO2 or FAST-LIO. Check the path."
    )


def _section(source: _Values, name: str) -> _Values:
    return {
        key.partition(".")[2]: value for key, value in source.items() if key.startswith(f"{name}.")
    }


def _pose(rotation: Any, translation: Any) -> np.ndarray:
    return se3.pose(
        np.array(rotation, float).reshape(3, 3), np.array(translation, float).reshape(3)
    )


def _camera(K: Any, model: object, distortion: Any, size: Any) -> _Values:
    return {
        "camera.K": K,
        "camera.model": lens_model(model),
        "camera.distortion": distortion,
        "camera.size": size,
    }


def _kalibr_camera(camera: _Values) -> _Values:
    if camera["camera_model"] != "pinhole":
        raise ValueError(f"camera_model is {camera['camera_model']}, but only pinhole is read")
    values = _camera(
        camera["intrinsics"],
        camera["distortion_model"],
        camera["distortion_coeffs"],
        camera["resolution"],
    )
    if "T_cam_imu" in camera:
        values["camera.T_imu_camera"] = se3.inverse(
            np.array(camera["T_cam_imu"], float).reshape(4, 4)
        )
    return values | {
        "camera.topic": camera.get("rostopic"),
        "camera.time_offset_s": camera.get("timeshift_cam_imu"),
    }


def _kalibr_imu(imu: _Values) -> _Values:
    """Figures from an IMU at rest leave out vibration, so they only ever raise the defaults."""
    defaults = Config().imu
    return {
        "imu.topic": imu.get("rostopic"),
        "imu.gyro_noise": max(float(imu["gyroscope_noise_density"]), defaults.gyro_noise),
        "imu.accel_noise": max(float(imu["accelerometer_noise_density"]), defaults.accel_noise),
        "imu.gyro_bias_walk": max(float(imu["gyroscope_random_walk"]), defaults.gyro_bias_walk),
        "imu.accel_bias_walk": max(
            float(imu["accelerometer_random_walk"]), defaults.accel_bias_walk
        ),
    }


def _camera_info_file(info: _Values) -> _Values:
    K = [info["camera_matrix.data"][k] for k in (0, 4, 2, 5)]
    size = info["image_width"], info["image_height"]
    return _camera(
        K, info.get("distortion_model", "plumb_bob"), info["distortion_coefficients.data"], size
    )


def _camera_info_message(message: _Values) -> _Values:
    info = {key.lower(): value for key, value in message.items()}
    K = [info["k"][k] for k in (0, 4, 2, 5)]
    return _camera(K, info["distortion_model"], info["d"], (info["width"], info["height"]))


def _fast_livo2_camera(camera: _Values) -> _Values:
    model = lens_model(camera["cam_model"])
    names = (
        ("k1", "k2", "k3", "k4")
        if model == "equidistant"
        else ("cam_d0", "cam_d1", "cam_d2", "cam_d3")
    )
    K = [camera[f"cam_{name}"] for name in ("fx", "fy", "cx", "cy")]
    return _camera(
        K,
        model,
        [camera.get(name, 0) for name in names],
        (camera["cam_width"], camera["cam_height"]),
    )


def _fast_livo2_rig(rig: _Values) -> _Values:
    T_imu_lidar = _pose(rig["extrin_calib.extrinsic_R"], rig["extrin_calib.extrinsic_T"])
    T_camera_lidar = _pose(rig["extrin_calib.Rcl"], rig["extrin_calib.Pcl"])
    # It takes its IMU offset off the IMU's stamps; here that clock stays, and the others move.
    lidar, image, imu = (
        float(rig.get(f"time_offset.{name}_time_offset", 0)) for name in ("lidar", "img", "imu")
    )
    return _lidar_and_imu(rig, T_imu_lidar, lidar + imu) | {
        "camera.topic": rig.get("common.img_topic"),
        "camera.T_imu_camera": T_imu_lidar @ se3.inverse(T_camera_lidar),
        "camera.time_offset_s": image + imu,
    }


def _fast_lio(rig: _Values) -> _Values:
    T_imu_lidar = _pose(rig["mapping.extrinsic_R"], rig["mapping.extrinsic_T"])
    return _lidar_and_imu(rig, T_imu_lidar, float(rig.get("common.time_offset_lidar_to_imu", 0)))


def _lidar_and_imu(rig: _Values, T_imu_lidar: np.ndarray, time_offset: float) -> _Values:
    return {
        "lidar.topic": rig.get("common.lid_topic"),
        "lidar.T_imu_lidar": T_imu_lidar,
        "lidar.time_offset_s": time_offset,
        "lidar.min_range_m": rig.get("preprocess.blind"),
        "imu.topic": rig.get("common.imu_topic"),
    }
