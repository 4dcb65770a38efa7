import json

import numpy as np
import pytest
import yaml
from runs import ROOT, mvlivo

from mvlivo import Config, MvlivoError, load_config
from mvlivo.config.files import preset_names, to_yaml
from mvlivo.config.importers import import_files
from mvlivo.config.reference import with_table
from mvlivo.config.schema import settings
from mvlivo.geometry import se3, so3

TEXT = """# Kamera für außen
/**:
  ros__parameters:
    lidar:
      topic: /points  # a comment
      max_range_m: 80.0
    imu:
      gyro_noise: 0.001
    camera:
      K: [400.0, 400.0, 320.0, 240.0]
"""
VALUES = {"lidar.topic": "/points", "lidar.max_range_m": 80, "camera.K": (400, 400, 320, 240)}
T = se3.pose(so3.exp(np.array([0.4, -1.0, 2.0])), (0.1, -0.2, 0.3))
U = se3.pose(so3.exp(np.array([-1.2, 1.2, -1.2])), (0.05, 0.02, -0.07))


def loaded(tmp_path, content):
    path = tmp_path / "rig.yaml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_config(path)


@pytest.mark.parametrize(
    "content",
    [
        *(
            TEXT.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace(".0,", ",").replace("80.0", "80"),
        TEXT.replace("0.001", "1e-3"),
        TEXT.replace("80.0", '"80"\t'),
        TEXT.replace("/**", "mvlivo") + "other_node:\n  ros__parameters:\n    rate: 3\n",
        "lidar.topic: /points\nlidar.max_range_m: 80\nimu:\ncamera: {K: [400, 400, 320, 240]}",
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    assert loaded(tmp_path, content) == Config().updated(VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("lidar: {max_rang_m: 3}", "nearest valid one is 'lidar.max_range_m'"),
        ("T_imu_camera: [1]", "nearest valid one is 'camera.T_imu_camera'"),
        ("lidar: {max_range_m: far}", "lidar.max_range_m is 'far'"),
        ("lidar: {max_range_m: .nan}", "finite"),
        ("lidar: {min_range_m: 500}", "must be below lidar.max_range_m"),
        ("camera: {mask_file: außen.png}".encode("cp1252"), "save the file as UTF-8"),
        ("camera: {downscale: 1.5}", "whole factors"),
        ("mode: vio", "one of livo, lio, lo"),
        ("camera: {K: [1, 2, 3]}", "list of 4 numbers, not 3"),
        (f"lidar: {{T_imu_lidar: {T.T.tolist()}}}", "row by row"),
        (f"lidar: {{T_imu_lidar: {(T * [1, 1, -1, 1]).tolist()}}}", "no rotation"),
        ("format_version: 2", "Upgrade"),
        ("mode: lio\nmode: livo", "set again in line 2"),
        ("a: &a [1]\nb: [*a, *a]", "alias"),
        ("lidar: [", "not valid YAML"),
        ("[" * 5000, "not valid YAML"),
        ("- 1", "holds no settings"),
        ("#" * 300_000, "the limit"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_files_name_the_value_and_the_remedy(tmp_path, content, message):
    with pytest.raises(MvlivoError, match=message):
        loaded(tmp_path, content)


@pytest.mark.parametrize("name", preset_names())
def test_presets_hold_facts_and_survive_a_round_trip(tmp_path, name):
    config = load_config(name)
    assert loaded(tmp_path, to_yaml(config)) == config
    assert config.map == Config().map and config.imu.gyro_noise == Config().imu.gyro_noise


def test_further_lidars_are_in_use_with_a_topic_or_an_extrinsic(tmp_path):
    assert list(Config().lidars) == ["lidar"] and "lidar2" not in to_yaml(Config())
    config = Config().updated(
        {"lidar4.topic": "/rear", "lidar2.T_imu_lidar": T, "lidar3.max_range_m": 9}
    )
    assert list(config.lidars) == ["lidar", "lidar2", "lidar4"]
    assert loaded(tmp_path, to_yaml(config)) == config
    twice = {"lidar.topic": "rear"}
    with pytest.raises(MvlivoError, match=r"lidar4\.topic is .* which is lidar\.topic too"):
        config.updated(twice)
    assert list(config.updated(twice | {"lidar4.optional": True}).lidars) == ["lidar", "lidar2"]
    with pytest.raises(MvlivoError, match=r"must be below lidar2\.max_range_m"):
        config.updated({"lidar2.min_range_m": 500})


def test_the_docs_list_every_setting():
    page = (ROOT / "docs/configuration.md").read_text()
    assert page == with_table(page), "Run: python -m mvlivo.config.reference docs/configuration.md"
    assert all(f"| `{setting.key}` |" in page for setting in settings(Config()))


def imported(tmp_path, *documents):
    paths = [tmp_path / f"{k}.yaml" for k in range(len(documents))]
    for path, document in zip(paths, documents, strict=True):
        path.write_text(yaml.safe_dump(document))
    mvlivo("import", *paths, "-o", tmp_path / "rig.yaml")
    return load_config(tmp_path / "rig.yaml")


def test_import_a_kalibr_chain_of_fisheyes(tmp_path):
    lenses = [
        ("pinhole", [], "radtan", [0.1, 0.2, 0.0, 0.0]),
        ("omni", [1.8], "radtan", [0.1, 0.2, 0.3, 0.4]),
        ("ds", [-0.2, 0.6], "none", []),
        ("omni", [0.9], "none", []),
    ]
    chain = {
        f"cam{k}": {"camera_model": kind, "intrinsics": [*own, 400, 401, 320, 240]}
        | {"distortion_model": model, "distortion_coeffs": distortion, "resolution": [640, 480]}
        | {"rostopic": f"/cam{k}/image", "T_cn_cnm1" if k else "T_cam_imu": T.tolist()}
        for k, (kind, own, model, distortion) in enumerate(lenses)
    }
    assert list(imported(tmp_path, chain).cameras) == ["camera"]
    mvlivo("import", tmp_path / "0.yaml", "--camera", "all", "-o", tmp_path / "all.yaml")
    cameras = load_config(tmp_path / "all.yaml").cameras
    assert [(name, each.model, each.distortion) for name, each in cameras.items()][1:] == [
        ("camera2", "omni", (0.1, 0.2, 0.3, 0.4, 1.8)),
        ("camera3", "double_sphere", (-0.2, 0.6)),
        ("camera4", "omni", (0, 0, 0, 0, 0.9)),
    ]
    for k, camera in enumerate(cameras.values()):
        assert (camera.topic, camera.K) == (f"/cam{k}/image", (400, 401, 320, 240))
        assert np.allclose(camera.T_imu_camera, np.linalg.matrix_power(T, -k - 1).ravel())
    mvlivo("import", tmp_path / "0.yaml", "--camera", "cam0,cam2", "-o", tmp_path / "two.yaml")
    two = load_config(tmp_path / "two.yaml").cameras
    assert list(two) == ["camera", "camera2"] and two["camera2"].topic == "/cam2/image"
    assert np.allclose(two["camera2"].T_imu_camera, cameras["camera3"].T_imu_camera)
    chain["cam1"]["camera_model"] = "eucm"
    (tmp_path / "other.yaml").write_text(yaml.safe_dump(chain))
    printed = mvlivo("import", tmp_path / "other.yaml", "--camera", "all", status=2)
    assert "only pinhole, omni and ds" in printed


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"camera2.model": "omni", "camera2.distortion": [0] * 4}, "camera2.distortion .* xi"),
        ({"camera3.model": "double_sphere", "camera3.distortion": [0, 2]}, "an alpha"),
        ({"camera.distortion": [0.1, 0.5]}, "and no other"),
        ({"camera.topic": "/a", "camera6.topic": "a"}, "camera6.topic .* camera.topic too"),
        ({"camera.mask_topic": "/a", "camera2.mask_topic": "/a"}, "camera2.mask_topic too"),
    ],
)
def test_cameras_that_cannot_be_are_refused(values, words):
    with pytest.raises(MvlivoError, match=words):
        Config().updated(values)


def test_import_from_kalibr(tmp_path):
    camera = {
        "T_cam_imu": T.tolist(),
        "camera_model": "pinhole",
        "intrinsics": [400, 401, 320, 240],
    }
    camera |= {"distortion_model": "equidistant", "distortion_coeffs": [0.1, 0.2, 0.3, 0.4]}
    camera |= {"resolution": [640, 480], "rostopic": "/cam0/image", "timeshift_cam_imu": -0.008}
    imu = {
        "gyroscope_noise_density": 0.005,
        "accelerometer_noise_density": 1e-4,
        "rostopic": "/imu0",
    }
    imu |= {"gyroscope_random_walk": 1e-6, "accelerometer_random_walk": 0.01}
    config = imported(tmp_path, {"cam0": camera}, imu)
    assert np.allclose(config.camera.T_imu_camera, np.linalg.inv(T).ravel())
    assert (config.camera.model, config.camera.K, config.camera.time_offset_s) == (
        "equidistant",
        (400, 401, 320, 240),
        -0.008,
    )
    assert (config.imu.topic, config.imu.gyro_noise, config.imu.accel_noise) == (
        "/imu0",
        0.005,
        0.01,
    )
    assert "is left alone" in mvlivo(
        "import", tmp_path / "0.yaml", "-o", tmp_path / "rig.yaml", status=2
    )
    assert "--camera to cam0" in mvlivo("import", tmp_path / "0.yaml", "--camera", "cam3", status=2)


def test_import_from_fast_lio_and_camera_info(tmp_path):
    rig = {"common": {"lid_topic": "/l", "imu_topic": "/i", "time_offset_lidar_to_imu": 0.02}}
    rig["mapping"] = {"extrinsic_R": T[:3, :3].ravel().tolist(), "extrinsic_T": T[:3, 3].tolist()}
    info = {"image_width": 640, "image_height": 480, "distortion_model": "plumb_bob"}
    info["camera_matrix"] = {"data": [400, 0, 320, 0, 401, 240, 0, 0, 1]}
    info["distortion_coefficients"] = {"data": [0.1, 0.2, 0, 0, 0.3]}
    config = imported(tmp_path, {"/**": {"ros__parameters": rig}}, info)
    assert np.allclose(config.lidar.T_imu_lidar, T.ravel()) and config.lidar.time_offset_s == 0.02
    assert (config.camera.K, config.camera.distortion[4], config.camera.size) == (
        (400, 401, 320, 240),
        0.3,
        (640, 480),
    )


def test_import_from_fast_livo2(tmp_path):
    calibration = {"extrinsic_R": T[:3, :3].ravel().tolist(), "extrinsic_T": T[:3, 3].tolist()}
    calibration |= {"Rcl": U[:3, :3].ravel().tolist(), "Pcl": U[:3, 3].tolist()}
    rig = {
        "extrin_calib": calibration,
        "time_offset": {"img_time_offset": 0.1, "imu_time_offset": 0.01},
    }
    camera = {
        "cam_model": "Pinhole",
        "cam_width": 1280,
        "cam_height": 1024,
        "scale": 0.5,
        "cam_d0": -0.07,
    }
    camera |= {"cam_fx": 1293, "cam_fy": 1294, "cam_cx": 626, "cam_cy": 522}
    config = imported(tmp_path, rig, camera)
    point = np.array([1, 2, 3, 1])  # in the LiDAR's frame
    assert np.allclose(np.reshape(config.camera.T_imu_camera, (4, 4)) @ U @ point, T @ point)
    assert (config.lidar.time_offset_s, config.camera.time_offset_s) == pytest.approx((0.01, 0.11))
    assert config.camera.K == (1293, 1294, 626, 522) and config.camera.distortion == (
        -0.07,
        0,
        0,
        0,
    )


def test_import_takes_every_programs_time_offset_and_camera_extrinsic(tmp_path):
    def folder(name):
        (tmp_path / name).mkdir()
        return tmp_path / name

    extrinsic = {"extrinsic_R": T[:3, :3].ravel().tolist(), "extrinsic_T": T[:3, 3].tolist()}
    on_lidar = {"Rcl": U[:3, :3].ravel().tolist(), "Pcl": U[:3, 3].tolist()}
    offsets = {"img_time_offset": 0.1, "exposure_time_init": 0.02}
    fast_livo2 = imported(
        folder("a"), {"extrin_calib": extrinsic | on_lidar, "time_offset": offsets}
    )
    assert fast_livo2.camera.time_offset_s == pytest.approx(0.12)
    point_lio = {"mapping": extrinsic, "common": {"time_diff_lidar_to_imu": 0.03}}
    config = imported(folder("b"), on_lidar, point_lio)  # the first is FAST-Calib's
    assert config.lidar.time_offset_s == 0.03
    assert np.allclose(config.camera.T_imu_camera, (T @ np.linalg.inv(U)).ravel())


def test_import_reads_opencvs_matrices_and_an_echoed_binning(tmp_path):
    (tmp_path / "openvins.yaml").write_text(
        "%YAML:1.0\ncam0:\n  camera_model: PINHOLE\n  intrinsics: [400, 401, 320, 240]\n"
        "  distortion_model: radtan\n  distortion_coeffs: [0.1, 0, 0, 0]\n"
        "  resolution: [640, 480]\n"
        f"  T_imu_cam: !!opencv-matrix\n    rows: 4\n    cols: 4\n    data: {T.ravel().tolist()}\n"
    )
    mvlivo("import", tmp_path / "openvins.yaml", "-o", tmp_path / "openvins_rig.yaml")
    assert np.allclose(load_config(tmp_path / "openvins_rig.yaml").camera.T_imu_camera, T.ravel())
    info = {"width": 640, "height": 480, "distortion_model": "plumb_bob", "d": [0.0] * 5}
    info |= {"k": [400, 0, 319.5, 0, 400, 239.5, 0, 0, 1], "binning_x": 2, "binning_y": 2}
    camera = imported(tmp_path, info).camera
    assert (camera.K, camera.size) == ((200, 200, 159.5, 119.5), (320, 240))


def test_deep_nesting_is_refused_with_the_limit(tmp_path):
    (tmp_path / "deep.yaml").write_text("mode: " + "[" * 2000 + "]" * 2000)
    with pytest.raises(MvlivoError, match=r"\b50\b"):
        load_config(tmp_path / "deep.yaml")


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("mode: lio\n---\nlidar:\n  topic: /a\n", "second document begins in line 3"),
        ("lidar:\n  max_range_m: 010\n", "read as 10"),
        ("camera:\n  distortion: [0,148, 1,217]\n", "read as 4 numbers"),
        ("---\nmode: lio\n---\n", None),
        ("lidar:\n  T_imu_lidar: [1,0,0,0, 0,1,0,0, 0,0,1,0, 0,0,0,1]\n", None),
    ],
)
def test_what_may_be_misread_is_told(tmp_path, caplog, text, told):
    loaded(tmp_path, text)
    assert told in caplog.text if told else not caplog.text


def test_decimal_commas_in_a_list_are_refused(tmp_path):
    with pytest.raises(MvlivoError, match="commas for decimals"):
        loaded(tmp_path, "camera:\n  distortion: [0,148, -0,217]\n")


def _rows(matrix):
    return "\n".join(" ".join(f"{value:.9f}" for value in row) for row in matrix)


_K, _BACK = (600.0, 601.0, 320.0, 240.0), se3.inverse(U)
_LI_INIT = (
    "Time Lag IMU to LiDAR (second)     = {}\nBias of Gyroscope  (rad/s) = 0 0 0\n\n"
    "Homogeneous Transformation Matrix from LiDAR to IMU: \n{}\n\n\n"
)
_PORTED = {"model": "Pinhole", "width": 640, "height": 480, "d0": 0.1}
OTHER_PROGRAMS = {
    "direct_visual": (
        {
            "camera": {"camera_model": "plumb_bob", "intrinsics": _K, "distortion_coeffs": [0] * 5},
            "meta": {"points_topic": "/points", "image_topic": "/image"},
            "results": {"T_lidar_camera": [*U[:3, 3], *so3.to_quaternion_xyzw(U[:3, :3])]},
        },
        {"camera.K": _K, "camera.T_imu_camera": T @ U},
    ),
    "fast_livo": (
        {
            "delta_time": 0.1,
            "mapping": {"extrinsic_R": [*T[:3, :3].ravel()], "extrinsic_T": [*T[:3, 3]]},
            "camera": {"Rcl": [*_BACK[:3, :3].ravel()], "Pcl": [*_BACK[:3, 3]]},
        },
        {"camera.T_imu_camera": T @ U, "camera.time_offset_s": 0.1},
    ),
    "port": (
        {
            "/**": {
                "ros__parameters": {
                    "camera": _PORTED | dict(zip(("fx", "fy", "cx", "cy"), _K, strict=True))
                }
            }
        },
        {"camera.K": _K, "camera.distortion": (0.1, 0, 0, 0), "camera.size": (640, 480)},
    ),
    "lio_sam": (
        {"lio_sam": {"extrinsicRot": [*_BACK[:3, :3].ravel()], "extrinsicTrans": [*_BACK[:3, 3]]}},
        {"lidar.T_imu_lidar": U},
    ),
    "li_init": (
        f"Initialization result:\n{_LI_INIT.format(0.5, _rows(T))}"
        f"Refinement result:\n{_LI_INIT.format(-0.02, _rows(U))}",
        {"lidar.T_imu_lidar": U, "lidar.time_offset_s": -0.02},
    ),
    "ost": (
        "# oST version 5.0 "
        "parameters\n\n[image]\n\nwidth\n640\n\nheight\n480\n\n[narrow_stereo]\n\ncamera "
        "matrix\n600.0 0 320\n0 601 240\n0 0 1\n\ndistortion\n0.1 -0.2 0 0 "
        "1e-3\n\nrectification\n1 0 0\n0 1 0\n0 0 1\n",
        {"camera.K": _K, "camera.distortion": (0.1, -0.2, 0, 0, 0.001), "camera.size": (640, 480)},
    ),
    "vins": (
        {
            "model_type": "PINHOLE",
            "image_width": 640,
            "image_height": 480,
            "distortion_parameters": {"k1": 0.1, "k2": 0, "p1": 0, "p2": 0},
            "projection_parameters": dict(zip(("fx", "fy", "cx", "cy"), _K, strict=True)),
            "extrinsicRotation": {"data": [*U[:3, :3].ravel()]},
            "extrinsicTranslation": {"data": [*U[:3, 3]]},
        },
        {"camera.K": _K, "camera.T_imu_camera": U},
    ),
}


@pytest.mark.parametrize("name", OTHER_PROGRAMS)
def test_import_from_other_programs(tmp_path, name):
    content, expected = OTHER_PROGRAMS[name]
    (tmp_path / "in").write_text(content if isinstance(content, str) else json.dumps(content))
    base = Config().updated({"lidar.T_imu_lidar": T})
    found = {
        each.key: each.value for each in settings(import_files([tmp_path / "in"], base, "")[0])
    }
    for key, value in expected.items():
        assert np.ravel(found[key]) == pytest.approx(np.ravel(value), abs=1e-6)
