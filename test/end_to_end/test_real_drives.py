"""KITTI's real drives, where they are at hand."""

import json
import re

import numpy as np
import pytest
from bags import Layout, Recorder, write_bag
from runs import KITTI_DAY, ate, mvlivo, needs_kitti

from mvlivo import Config, load_config
from mvlivo.geometry import se3, so3
from mvlivo.inputs.opening import open_recording
from mvlivo.journal import Journal


def given_config(drive):
    with open_recording([drive], Config(), Journal(quiet=True)) as recording:
        return recording.config


def projection_error(given, T_imu_lidar, T_imu_camera, K):
    """The mean over the image, in pixels, for points 10 to 30 m ahead."""
    rng, own_K = np.random.default_rng(0), np.array(given.camera.K)
    pixels = rng.random((300, 2)) * (1242, 375)
    points = np.c_[(pixels - own_K[2:]) / own_K[:2], np.ones(300)] * rng.uniform(10, 30, (300, 1))
    poses = T_imu_camera, T_imu_lidar, given.lidar.T_imu_lidar, given.camera.T_imu_camera
    camera, lidar, own_lidar, own_camera = (np.reshape(each, (4, 4)) for each in poses)
    moved = se3.apply(se3.inverse(camera) @ lidar @ se3.inverse(own_lidar) @ own_camera, points)
    return np.linalg.norm(moved[:, :2] / moved[:, 2:] * K[:2] + K[2:] - pixels, axis=1).mean()


def real_ate(drive, trajectory):
    oxts = np.array([np.loadtxt(path) for path in sorted(drive.glob("oxts/data/*.txt"))])
    times = (
        np.array((drive / "oxts/timestamps.txt").read_text().splitlines(), "datetime64[ns]").astype(
            np.int64
        )
        / 1e9
    )
    latitude, longitude = np.radians(oxts[:, :2].T)
    # WGS 84's two radii of curvature. KITTI's own sphere makes the way east 0.19 % too short.
    flattened = 1 - 6.69438e-3 * np.sin(latitude[0]) ** 2
    east, north = 6378137.0 / flattened**0.5, 6378137.0 * (1 - 6.69438e-3) / flattened**1.5
    truth = east * np.cos(latitude[0]) * longitude, north * latitude, oxts[:, 2]
    table = np.loadtxt(trajectory)
    table = table[table[:, 0] <= times[-1]]
    return ate(
        table[:, 1:4], np.column_stack([np.interp(table[:, 0], times, axis) for axis in truth])
    )


@needs_kitti
@pytest.mark.parametrize(
    ("number", "mode", "limit"),
    [(1, "livo", 0.04), (9, "livo", 0.1), (1, "lo", 0.2), (9, "lo", 0.19)],
)
def test_the_real_drives(tmp_path, number, mode, limit):
    drive = KITTI_DAY / f"2011_09_26_drive_{number:04d}_sync"
    mvlivo("run", drive, "--mode", mode, "-o", tmp_path)
    assert real_ate(drive, tmp_path / "odometry.tum") < limit
    if mode == "livo":
        found = json.loads((tmp_path / "calibration.json").read_text())
        values = found["lidars"]["lidar"]["T_imu_lidar"], found["T_imu_camera"], found["K"]
        assert projection_error(given_config(drive), *values) < 3


@needs_kitti
@pytest.mark.parametrize("number", [1, 9])
def test_check_accepts_the_published_calibration_and_finds_a_turned_camera(tmp_path, number):
    drive = KITTI_DAY / f"2011_09_26_drive_{number:04d}_sync"
    assert "Fault" not in mvlivo("check", drive, cwd=tmp_path)
    turn = se3.pose(so3.exp(np.radians([1.2, 1.6, 0])), np.zeros(3))
    T = se3.from_values(given_config(drive).camera.T_imu_camera) @ turn
    printed = mvlivo(
        "check", drive, "-s", f"camera.T_imu_camera={T.tolist()}", status=2, cwd=tmp_path
    )
    claim = "Fault: The data contradict the camera's calibration: its rotation is (about|at least) "
    kind, degrees = re.search(claim + r"([\d.]+) deg off", printed).groups()
    assert 0.6 < float(degrees) <= 2 if kind == "at least" else abs(float(degrees) - 2) < 0.5


@needs_kitti
def test_calibrate_leaves_the_published_calibration_in_place(tmp_path):
    drive = KITTI_DAY / "2011_09_26_drive_0001_sync"
    mvlivo("calibrate", drive, "--start", 2, "--duration", 6, cwd=tmp_path)
    found = load_config(tmp_path / "rig.yaml")
    values = found.lidar.T_imu_lidar, found.camera.T_imu_camera, found.camera.K
    assert projection_error(given_config(drive), *values) < 3


@needs_kitti
def test_a_real_drive_as_a_bag_without_point_times(tmp_path):
    drive = KITTI_DAY / "2011_09_26_drive_0009_sync"
    topics = "/kitti/velo/pointcloud", "/kitti/oxts/imu", ""
    recorder = Recorder(layout=Layout("i:f4@12", 16, None), tf=False, topics=topics)
    with open_recording([drive], Config().updated({"mode": "lio"}), Journal()) as recording:
        messages = [(item.stamp_ns, *recorder.encode(item)) for _, item in recording.read()]
    assert "KITTI's convention" in mvlivo(
        "run", write_bag(tmp_path / "a.bag", messages), "-c", "kitti", "-o", tmp_path
    )
    assert real_ate(drive, tmp_path / "odometry.tum") < 0.1
