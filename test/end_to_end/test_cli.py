"""`mvlivo run`, `demo` and `check`, as a user calls them."""

import json
import re
import resource
import signal
import subprocess
import time

import numpy as np
import pytest
from bags import Layout, Recorder, sensor_of, write_bag
from PIL import Image as Pillow
from runs import command, mvlivo, mvlivo_process, read_ply
from scipy.spatial.transform import Rotation

from mvlivo import load_config
from mvlivo.geometry import se3
from mvlivo.inputs.imu import IMU
from mvlivo.measurements import Image, ImuSample, Scan

FILES = {
    "odometry.tum",
    "trajectory.tum",
    "map.ply",
    "map.png",
    "report.html",
    "calibration.json",
    "summary.json",
    "config.yaml",
}


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def bag_of(walk, tmp_path, events=None, **options):
    return write_bag(
        tmp_path / "walk.bag", Recorder(walk.rig, **options).record(events or walk.until(12))
    )


def restamped(events, kind, by):
    return [
        (t, m._replace(stamp_ns=m.stamp_ns + round(by * 1e9)) if isinstance(m, kind) else m)
        for t, m in events
    ]


def test_the_demo(tmp_path, monkeypatch):
    monkeypatch.setattr("mvlivo.cli.demo._SECONDS", 7.0)
    printed = mvlivo("demo", cwd=tmp_path)
    assert float(re.search(r"ATE (\S+) m", printed)[1]) < 0.005
    assert {path.name for path in (tmp_path / "results/demo").iterdir()} == FILES | {
        "groundtruth.tum",
        "dense.ply",
        "dense.png",
    }


@pytest.mark.short_leg
def test_a_run_writes_the_contract_and_its_configuration_repeats_it(
    walk, clean, clean_bag, tmp_path
):
    first, second = tmp_path / "out", tmp_path / "out_2"
    mvlivo("run", clean_bag, "-o", first, "--duration", 8, "-s", "lidar.max_range_m=60")
    assert {path.name for path in first.iterdir()} == FILES
    odometry = np.loadtxt(first / "odometry.tum")
    assert np.allclose(odometry[:-1, 1:4], clean.poses[: len(odometry) - 1, :3, 3], atol=1e-6)
    assert np.allclose(Rotation.from_quat(odometry[50, 4:]).as_matrix(), clean.poses[50, :3, :3])
    assert walk.ate_of_file(first / "trajectory.tum") < 0.002
    assert read_ply(first / "map.ply")["colour"].any(1).mean() > 0.2
    assert Pillow.open(first / "map.png").width > 1000
    calibration = json.loads((first / "calibration.json").read_text())
    assert np.allclose(
        calibration["T_imu_camera"], walk.rig.settings()["camera.T_imu_camera"], atol=0.02
    )
    assert {"K", "K_deviation", "time_offset", "time_offset_deviation"} < calibration.keys()
    expected = {
        "format_version": 1,
        "mode": "livo",
        "scans": 79,
        "loops": 0,
        "restarts": 0,
        "warnings": [],
        "dropped": {},
    }
    assert expected.items() <= summary(first).items()

    assert str(second) in mvlivo_process("run", clean_bag, "-o", first, "-c", first / "config.yaml")
    for name in ("odometry.tum", "trajectory.tum", "map.ply", "config.yaml"):
        assert (first / name).read_bytes() == (second / name).read_bytes()


def test_without_a_camera_the_mode_is_lio_with_a_notice(walk, tmp_path):
    bag = bag_of(
        walk, tmp_path, [event for event in walk.until(3) if not isinstance(event[1], Image)]
    )
    assert "There is no camera" in mvlivo("run", bag, "-o", tmp_path / "out")
    assert (
        summary(tmp_path / "out")["mode"] == "lio"
        and not read_ply(tmp_path / "out/map.ply")["colour"].any()
    )


def test_bad_input_and_configuration_exit_with_2(clean_bag, tmp_path):
    (tmp_path / "cut.bag").write_bytes(clean_bag.read_bytes()[:5_000_000])
    (tmp_path / "cut.mcap").write_bytes(b"\x89MCAP0\r\n" + bytes(100))
    (tmp_path / "file").touch()
    for arguments, message in [
        ([tmp_path / "[bold]absent.bag"], "[bold]absent.bag does not exist"),
        ([tmp_path / "file"], "is no recording"),
        ([tmp_path / "cut.bag"], "rosbag reindex"),
        ([tmp_path / "cut.mcap"], "mcap recover"),
        ([clean_bag, "-c", "m2dg"], "m2dgr, ntu_viral"),
        ([clean_bag, "-s", "lidar.topik=/a"], "nearest valid one is 'lidar.topic'"),
        ([clean_bag, "-s", 'lidar.topic="/a\\e[2J"'], "Set it to /points"),
        ([clean_bag, "-s", "lidar.time_field=when"], "the cloud's fields are x, y, z, time"),
        ([clean_bag, "--mode", "vio"], "one of livo, lio, lo"),
        ([clean_bag, "--start", 99], "lasts 20.0 s"),
        ([clean_bag, "-o", tmp_path / "file/out"], "Cannot write"),
    ]:
        printed = mvlivo("run", *arguments, status=2, cwd=tmp_path)
        assert message in printed and "\x1b" not in printed
    assert "does not exist" in mvlivo_process("run", "absent.bag", status=2, cwd=tmp_path)
    assert not (tmp_path / "results").exists()


def test_a_bag_damaged_halfway_keeps_what_was_computed(walk, clean_bag, tmp_path):
    data = bytearray(clean_bag.read_bytes())
    start = data.index(b"op=\x02", len(data) // 2)
    data[start - 8 : start + 40] = bytes(48)
    (tmp_path / "damaged.bag").write_bytes(data)
    assert "damaged part of the way in" in mvlivo(
        "run", tmp_path / "damaged.bag", "-o", tmp_path / "out", status=2
    )
    assert "The run ended early" in (tmp_path / "out/report.html").read_text("utf-8")
    assert (
        summary(tmp_path / "out")["scans"] > 80
        and walk.ate_of_file(tmp_path / "out/trajectory.tum") < 0.002
    )


def signalled(bag, folder, number):
    with subprocess.Popen(command("run", bag, "-o", folder), stdout=subprocess.DEVNULL) as process:
        odometry = folder / "odometry.tum"
        while process.poll() is None and not (odometry.exists() and odometry.stat().st_size > 1200):
            time.sleep(0.005)
        process.send_signal(number)
    return process.returncode


def test_ctrl_c_leaves_a_valid_trajectory_and_map(walk, clean_bag, tmp_path):
    assert signalled(clean_bag, tmp_path, signal.SIGINT) == 130
    assert (
        10 < summary(tmp_path)["scans"] < 200
        and walk.ate_of_file(tmp_path / "trajectory.tum") < 0.002
    )
    assert len(read_ply(tmp_path / "map.ply")) > 5000


def test_a_kill_leaves_the_odometry_and_nothing_half_written(walk, clean_bag, tmp_path):
    assert signalled(clean_bag, tmp_path, signal.SIGKILL) == -signal.SIGKILL
    assert {path.name for path in tmp_path.iterdir()} == {"config.yaml", "odometry.tum"}
    assert walk.ate_of_file(tmp_path / "odometry.tum") < 0.002


@pytest.mark.parametrize(
    ("room", "files"), [(5000, set()), (200_000, {"trajectory.tum", "calibration.json"})]
)
def test_a_full_disk_leaves_only_whole_files(walk, short_bag, tmp_path, room, files):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    # So that no cache is written below.
    mvlivo("run", short_bag, "-o", tmp_path / "warm", "--duration", 1)
    assert "Cannot write" in mvlivo_process(
        "run", short_bag, "-o", tmp_path / "out", status=2, preexec_fn=limit
    )
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "config.yaml",
        "odometry.tum",
    } | files
    assert walk.ate_of_file(tmp_path / "out/odometry.tum") < 0.002


def test_check_describes_a_good_recording(clean_bag, tmp_path):
    printed = mvlivo("check", clean_bag, cwd=tmp_path)
    for fact in (
        "10.0 Hz",
        "200.0 Hz",
        "12.0 Hz",
        "m/s^2",
        "lidar.time_unit",
        "210 208 162 117",
        "Passed: The lidar's time offset is right",
        "picture agrees",
    ):
        assert fact in printed
    assert Pillow.open(tmp_path / "overlay.png").size == (640, 480)


def test_check_suggests_the_right_rotation_and_time_offset(walk, tmp_path):
    true_T = walk.rig.settings()["lidar.T_imu_lidar"]
    wrong_T = true_T @ se3.pose(Rotation.from_euler("x", 180, degrees=True).as_matrix(), (0, 0, 0))
    bag = bag_of(walk, tmp_path, restamped(walk.until(15), Scan, 0.06))
    printed = mvlivo(
        "check", bag, "-s", f"lidar.T_imu_lidar={wrong_T.tolist()}", status=2, cwd=tmp_path
    )
    assert float(re.search(r"time_offset_s to (\S+) and", printed)[1]) == pytest.approx(
        -0.06, abs=0.008
    )
    suggested = load_config(
        None, {"lidar.T_imu_lidar": json.loads(re.search(r"lidar=(\[.*?\])", printed)[1])}
    )
    assert np.allclose(suggested.lidar.T_imu_lidar, true_T.ravel(), atol=0.03)


def test_check_and_run_name_a_gyro_in_degrees(walk, tmp_path):
    bag = bag_of(walk, tmp_path, gyro_unit=np.pi / 180)
    assert re.search(
        r"reads 5\d\.\d times .* set imu.gyro_unit to deg/s",
        mvlivo("check", bag, status=2, cwd=tmp_path),
    )
    assert "set imu.gyro_unit to deg/s" in mvlivo("run", bag, "--duration", 3, cwd=tmp_path)


def second_imu(messages):
    return messages + [
        (messages[-1][0], raw._replace(topic="/imu2"))
        for _, raw in messages[:9]
        if sensor_of(raw) == IMU
    ]


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        (
            lambda r, e: r.record(restamped(e, ImuSample, 500)),
            [],
            "set lidar.time_offset_s to about (499|500)",
        ),
        (
            lambda r, e: r.record(e),
            ["-s", "camera.size=[640, 480]"],
            "are 320x240, but the calibration is for 640x480",
        ),
        (lambda r, e: second_imu(r.record(e)), [], "could be the imu: /imu, /imu2. Set imu.topic"),
        (
            lambda r, e: r.record(e)[1:],
            [],
            "does not link the IMU's frame 'imu' to the lidar's frame 'lidar'",
        ),
        (
            lambda r, e: Recorder(camera_info=False).record(e),
            [],
            "No CameraInfo goes with /camera/image",
        ),
        (
            lambda r, e: Recorder(
                encoding="mono8", layout=Layout(xyz="x:f4@0 y:f4@4 z:f4@40", step=44)
            ).record([event for event in e if not isinstance(event[1], ImuSample)]),
            [],
            "Mode lo runs without an IMU",
        ),
    ],
)
def test_check_and_run_both_name_the_cheap_faults(walk, tmp_path, record, options, message):
    bag = write_bag(tmp_path / "walk.bag", record(Recorder(walk.rig), walk.until(2)))
    for name in ("check", "run"):
        assert re.search(message, mvlivo(name, bag, *options, status=2, cwd=tmp_path))
