"""Other programs' calibration files, as mvlivo settings."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mvlivo.config.calibration_texts import text_values
from mvlivo.config.files import node_parameters
from mvlivo.config.schema import CAMERAS, Config
from mvlivo.config.text import read_yaml
from mvlivo.errors import ConfigError
from mvlivo.geometry import se3, so3

_Values = dict[str, Any]
_ON_LIDAR = "T_lidar_camera"  # no setting: it waits until the LiDAR's extrinsic is known
_ON_LAST = "T_last_camera"  # nor is this: a camera's pose in the frame of the section before
_MODELS = {
    "radtan": "plumb_bob",
    "none": "plumb_bob",
    "pinhole": "plumb_bob",
    "equi": "equidistant",
    "fisheye": "equidistant",
    "equidistantcamera": "equidistant",
}


def import_files(paths: Sequence[Path], base: Config, cameras: str) -> tuple[Config, list[str]]:
    """`base` with what the files hold, later ones winning, and each file's kind.

    `cameras` names those of a Kalibr chain to take, parted by commas, or is "all".
    """
    config, kinds, on_lidar, on_last = base, [], None, dict[str, np.ndarray]()
    for path in paths:
        source = text_values(path) or node_parameters(read_yaml(path), path)
        kind, read = _recognise(source, path, cameras)
        try:
            values = read(source)
        except KeyError as error:
            raise ConfigError(f"{path} looks like {kind}, but lacks {error}. Add it.") from None
        except (ValueError, TypeError, IndexError) as error:
            raise ConfigError(
                f"{path} looks like {kind}, but a value is malformed: {error}."
            ) from None
        on_last |= values.pop(_ON_LAST, {})
        if "camera.T_imu_camera" in values or _ON_LIDAR in values:
            on_lidar = (path, values.pop(_ON_LIDAR)) if _ON_LIDAR in values else None
        config = config.updated({key: value for key, value in values.items() if value is not None})
        kinds.append(kind)
    if on_lidar is not None:
        if not config.lidar.T_imu_lidar:
            raise ConfigError(
                f"{on_lidar[0]} places the camera on the LiDAR, but lidar.T_imu_lidar is unknown. "
                "Add a file or a preset (-c) that holds it."
            )
        T_imu_camera = se3.from_values(config.lidar.T_imu_lidar) @ on_lidar[1]
        config = config.updated({"camera.T_imu_camera": T_imu_camera})
    for last, name in pairwise(CAMERAS):
        if name in on_last and (T_imu_last := getattr(config, last).T_imu_camera):
            T_imu_camera = se3.from_values(T_imu_last) @ on_last[name]
            config = config.updated({f"{name}.T_imu_camera": T_imu_camera})
    return config, kinds


def lens_model(name: object) -> str:
    """mvlivo's name for a lens model that goes by several."""
    return _MODELS.get(str(name).lower(), str(name))


def windowed(
    K: Any, size: Any, roi: Sequence[float], binning: Sequence[int]
) -> tuple[np.ndarray, tuple[int, int]]:
    """K and the size of an image that is cut to `roi` (x, y, width, height) and then binned."""
    factors = np.maximum(binning, 1)
    corner, size = (roi[:2], roi[2:]) if roi[2] and roi[3] else ((0, 0), size)
    centre = (np.subtract(K[2:], corner) + 0.5) / factors - 0.5
    width, height = (np.array(size, int) // factors).tolist()
    return np.concatenate([np.divide(K[:2], factors), centre]), (width, height)


def _recognise(
    source: _Values, path: Path, cameras: str
) -> tuple[str, Callable[[_Values], _Values]]:
    if "camera.camera_model" in source and "meta.points_topic" in source:
        return "a result of direct_visual_lidar_calibration", _direct_visual
    if chain := [key.partition(".")[0] for key in source if key.endswith(".intrinsics")]:
        names = list(dict.fromkeys(cameras.replace(",", " ").split()))
        names = chain if names in ([], ["all"]) else names
        if missing := [name for name in names if name not in chain]:
            raise ConfigError(
                f"{path} holds no {missing[0]}. Set --camera to {' or '.join(chain)}."
            )
        if len(names) > len(CAMERAS):
            raise ConfigError(
                f"{len(names)} cameras of {path} are too many. Name up to {len(CAMERAS)} with "
                f"--camera, such as {','.join(chain[:2])}."
            )
        return "a Kalibr camera chain", lambda source: _kalibr_chain(source, chain, names)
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
        ("Rcl", "a FAST-Calib result", _fast_calib),
        ("cam_fx", "a FAST-LIVO2 camera file", _fast_livo2_camera),
        ("camera.fx", "a FAST-LIVO2 camera file", _ported_camera),
        ("camera.Rcl", "a FAST-LIVO rig file", _fast_livo),
        ("mapping.extrinsic_R", "a FAST-LIO or Point-LIO file", _fast_lio),
        ("extrinsicRot", "a LIO-SAM file", _lio_sam),
        ("lio_sam.extrinsicRot", "a LIO-SAM file", lambda s: _lio_sam(_section(s, "lio_sam"))),
        ("lvi_sam.extrinsicRot", "an LVI-SAM file", _lvi_sam_lidar),
        ("projection_parameters.fx", "a VINS camera file", _vins_camera),
        ("li_init.matrix", "a result of LI-Init", _li_init),
    ):
        if marker in source:
            return kind, read
    raise ConfigError(
        f"{path} can be read, but its keys are not those of Kalibr, OpenVINS, VINS, camera_info, "
        "FAST-LIVO, FAST-Calib, FAST-LIO, Point-LIO, LIO-SAM, LI-Init or "
        "direct_visual_lidar_calibration. Write its values into a configuration by hand."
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


def _kalibr_chain(source: _Values, chain: list[str], names: list[str]) -> _Values:
    """Without an IMU, Kalibr places each camera only on the one before it."""
    values: _Values = {_ON_LAST: {}}
    on_first: dict[str, np.ndarray] = {chain[0]: np.eye(4)}
    for last, name in pairwise(chain):
        if last in on_first and (rows := source.get(f"{name}.T_cn_cnm1")) is not None:
            on_first[name] = on_first[last] @ se3.inverse(np.array(rows, float).reshape(4, 4))
    for section, last, name in zip(CAMERAS, ["", *names], names, strict=False):
        own = _kalibr_camera(_section(source, name))
        values |= {key.replace("camera.", f"{section}.", 1): value for key, value in own.items()}
        if "camera.T_imu_camera" not in own and {last, name} <= on_first.keys():
            values[_ON_LAST][section] = se3.inverse(on_first[last]) @ on_first[name]
    return values


def _kalibr_camera(camera: _Values) -> _Values:
    """The `intrinsics` of a fisheye begin with its xi, and then its alpha if it has one."""
    kind, model = str(camera["camera_model"]).lower(), str(camera["distortion_model"]).lower()
    *own, fx, fy, cx, cy = camera["intrinsics"]
    distortion = camera["distortion_coeffs"]
    if (kind, len(own)) == ("omni", 1) and model in ("radtan", "none"):
        model, distortion = "omni", [*(distortion or [0.0] * 4), *own]
    elif (kind, len(own), model) == ("ds", 2, "none"):
        model, distortion = "double_sphere", own
    elif kind != "pinhole" or own:
        raise ValueError(
            f"camera_model is {kind} with {len(own) + 4} intrinsics and the distortion {model}, "
            "but only pinhole, omni and ds are read, as Kalibr writes them"
        )
    values = _camera([fx, fy, cx, cy], model, distortion, camera["resolution"])
    for key, convert in (("T_cam_imu", se3.inverse), ("T_imu_cam", np.array)):  # OpenVINS's
        if (rows := camera.get(key, camera.get(f"{key}.data"))) is not None:
            values["camera.T_imu_camera"] = convert(np.array(rows, float).reshape(4, 4))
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
    size, distortion = (info["image_width"], info["image_height"]), "distortion_coefficients.data"
    usual = "rational_polynomial" if len(info[distortion]) > 5 else "plumb_bob"
    model = info.get("distortion_model", "equidistant" if info.get("fisheye_model") else usual)
    return _camera(K, model, info[distortion], size)


def _camera_info_message(message: _Values) -> _Values:
    info = {key.lower(): value for key, value in message.items()}
    K, size = windowed(
        [float(info["k"][k]) for k in (0, 4, 2, 5)],
        (info["width"], info["height"]),
        [info.get(f"roi.{name}", 0) for name in ("x_offset", "y_offset", "width", "height")],
        [info.get(f"binning_{axis}", 0) for axis in "xy"],
    )
    return _camera(K, info["distortion_model"], info["d"], size)


def _fast_calib(result: _Values) -> _Values:
    camera = _fast_livo2_camera(result) if "cam_fx" in result else {}
    return camera | {_ON_LIDAR: se3.inverse(_pose(result["Rcl"], result["Pcl"]))}


def _fast_livo2_camera(camera: _Values) -> _Values:
    model = lens_model(camera["cam_model"])
    names = (
        ("k1", "k2", "k3", "k4")
        if model == "equidistant"
        else ("cam_d0", "cam_d1", "cam_d2", "cam_d3")
    )
    k3 = camera.get("cam_d4")
    K = [camera[f"cam_{name}"] for name in ("fx", "fy", "cx", "cy")]
    return _camera(
        K,
        model,
        [camera.get(name, 0) for name in names] + [k3] * bool(k3),
        (camera["cam_width"], camera["cam_height"]),
    )


def _ported_camera(source: _Values) -> _Values:
    """The ROS 2 ports keep the same values in a section."""
    camera = _section(source, "camera")
    camera["model"] = {0: "pinhole", 1: "equidistant"}.get(camera["model"], camera["model"])
    return _fast_livo2_camera(camera | {f"cam_{key}": value for key, value in camera.items()})


def _fast_livo(rig: _Values) -> _Values:
    return _fast_lio(rig) | {
        "camera.topic": rig.get("camera.img_topic"),
        "camera.time_offset_s": rig.get("delta_time"),
        _ON_LIDAR: se3.inverse(_pose(rig["camera.Rcl"], rig["camera.Pcl"])),
    }


def _direct_visual(result: _Values) -> _Values:
    """Its pose is a translation and a quaternion. It does not keep the images' size."""
    *position, x, y, z, w = map(float, result["results.T_lidar_camera"])
    model, K = lens_model(result["camera.camera_model"]), result["camera.intrinsics"]
    return _camera(K, model, result["camera.distortion_coeffs"], None) | {
        "lidar.topic": result["meta.points_topic"],
        "camera.topic": result.get("meta.image_topic"),
        _ON_LIDAR: _pose(so3.from_quaternion_xyzw(np.array([x, y, z, w])), position),
    }


def _lio_sam(rig: _Values) -> _Values:
    """Its extrinsic is the IMU's pose in the LiDAR's frame."""
    return {
        "lidar.topic": rig.get("pointCloudTopic"),
        "lidar.T_imu_lidar": se3.inverse(_pose(rig["extrinsicRot"], rig["extrinsicTrans"])),
        "lidar.min_range_m": rig.get("lidarMinRange"),
        "imu.topic": rig.get("imuTopic"),
    }


def _lvi_sam_lidar(source: _Values) -> _Values:
    raise ConfigError(
        "LVI-SAM's extrinsicTrans runs one way in some forks and the other way in others, so it is "
        "not imported. For M2DGR, use -c m2dgr; or else set lidar.T_imu_lidar."
    )


def _vins_camera(camera: _Values) -> _Values:
    if camera["model_type"] != "PINHOLE":
        raise ValueError(f"model_type is {camera['model_type']}, but only PINHOLE is read")
    K = [camera[f"projection_parameters.{name}"] for name in ("fx", "fy", "cx", "cy")]
    distortion = [camera[f"distortion_parameters.{name}"] for name in ("k1", "k2", "p1", "p2")]
    values = _camera(K, "pinhole", distortion, (camera["image_width"], camera["image_height"]))
    if "extrinsicRotation.data" in camera:
        pose = camera["extrinsicRotation.data"], camera["extrinsicTranslation.data"]
        values["camera.T_imu_camera"] = _pose(*pose)
    return values | {
        "camera.topic": camera.get("image_topic"),
        "camera.time_offset_s": camera.get("td"),
        "imu.topic": camera.get("imu_topic"),
    }


def _li_init(result: _Values) -> _Values:
    """Its lag is to be taken off the IMU's stamps."""
    return {"lidar.T_imu_lidar": result["li_init.matrix"], "lidar.time_offset_s": result["lag"]}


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
        "camera.time_offset_s": image + imu + float(rig.get("time_offset.exposure_time_init", 0)),
    }


def _fast_lio(rig: _Values) -> _Values:
    T_imu_lidar = _pose(rig["mapping.extrinsic_R"], rig["mapping.extrinsic_T"])
    names = "time_offset_lidar_to_imu", "time_diff_lidar_to_imu", "time_lag_imu_to_lidar"
    offset = sum(float(rig.get(f"common.{name}", 0)) for name in names)  # all taken off the IMU's
    return _lidar_and_imu(rig, T_imu_lidar, offset)


def _lidar_and_imu(rig: _Values, T_imu_lidar: np.ndarray, time_offset: float) -> _Values:
    return {
        "lidar.topic": rig.get("common.lid_topic"),
        "lidar.T_imu_lidar": T_imu_lidar,
        "lidar.time_offset_s": time_offset,
        "lidar.min_range_m": rig.get("preprocess.blind"),
        "imu.topic": rig.get("common.imu_topic"),
    }
