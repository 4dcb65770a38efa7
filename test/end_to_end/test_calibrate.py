"""`mvlivo calibrate`, and what `mvlivo check` makes of a calibration that is a little off."""

import numpy as np
import pytest
from bags import Recorder, write_bag
from PIL import Image
from runs import Walked, mvlivo

from mvlivo import load_config
from mvlivo.geometry import se3, so3
from mvlivo.measurements import ImuSample, Scan
from mvlivo.sim.motion import Walk
from mvlivo.sim.simulation import FurtherLidar, Rig, Simulation
from mvlivo.slam.loops.places import poses_agree

LIVELY = Walk(speed=1.0, sway_deg=(15, 15, 25))


@pytest.fixture(scope="module")
def turned():
    return Walked.record(Simulation(2, Rig(readout_time=0.02), LIVELY), 15.0)


@pytest.fixture(scope="module")
def turned_bag(turned, tmp_path_factory):
    return write_bag(
        tmp_path_factory.mktemp("turned") / "a.bag", Recorder(turned.rig).record(turned.events)
    )


def assert_mounted(values, true):
    assert poses_agree(se3.from_values(values), true, 0.02, 0.2)


def test_it_finds_extrinsics_clocks_and_units_from_nothing(turned, tmp_path):
    def late(item):
        delay = 0 if isinstance(item, ImuSample) else 700 if isinstance(item, Scan) else -400
        return item._replace(stamp_ns=item.stamp_ns + delay * 10**6)

    recorder = Recorder(turned.rig, tf=False, gyro_unit=np.pi / 180, accel_unit=9.80665)
    bag = write_bag(tmp_path / "a.bag", recorder.record([(t, late(m)) for t, m in turned.events]))
    assert "mvlivo calibrate" in mvlivo("run", bag, status=2, cwd=tmp_path)
    assert "sigma" in mvlivo("calibrate", bag, cwd=tmp_path)
    found, true = load_config(tmp_path / "rig.yaml"), turned.rig.settings()
    assert_mounted(found.lidar.T_imu_lidar, true["lidar.T_imu_lidar"])
    assert_mounted(found.camera.T_imu_camera, true["camera.T_imu_camera"])
    times = found.lidar.time_offset_s, found.camera.time_offset_s, found.camera.readout_time_s
    assert times == pytest.approx((-0.7, 0.4, 0.02), abs=0.003)
    assert (found.imu.gyro_unit, found.imu.accel_unit) == ("deg/s", "g")
    assert Image.open(tmp_path / "rig_overlay.png").height > 900
    assert "Warning" not in mvlivo("run", bag, "-c", "rig.yaml", "-o", "out", cwd=tmp_path)
    assert turned.ate_of_file(tmp_path / "out/odometry.tum") < 0.005


def test_each_lidar_gets_its_own_and_what_a_ground_robot_cannot_show_stays(tmp_path):
    second = FurtherLidar(
        Rig().T_carrier_camera @ se3.pose(so3.exp(np.array([1.5, 0, 0])), (0, 0, 0)),
        clock_offset=0.25,
    )
    rig, flat = Rig(camera_rate=0.01, further_lidars=(second,)), Walk(sway_deg=(0, 0, 25))
    walked = Walked.record(Simulation(1, rig, flat), 10.0)
    bag = write_bag(tmp_path / "a.bag", Recorder(rig).record(walked.events))
    options = "--mode", "lio", "-s", "lidar.topic=/points", "-s", "lidar2.topic=/lidar2/points"
    printed = mvlivo("calibrate", bag, *options, cwd=tmp_path)
    assert "position on the IMU's axis" in printed and "Turn the rig" in printed
    found = load_config(tmp_path / "rig.yaml")
    assert found.lidar2.time_offset_s == pytest.approx(0.25, abs=0.003)
    for name, lidar in found.lidars.items():
        assert_mounted(lidar.T_imu_lidar, rig.settings()[f"{name}.T_imu_lidar"])


def test_a_rig_at_rest_is_refused_and_nothing_is_written(walk, tmp_path):
    bag = write_bag(tmp_path / "a.bag", Recorder(tf=False).record(walk.until(1.2)))
    assert "Turn the rig" in mvlivo("calibrate", bag, status=2, cwd=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["a.bag"]


def test_check_finds_no_fault_only_once_every_test_is_made(turned_bag, tmp_path):
    options = "check", turned_bag, "-s", "camera.readout_time_s=0.02"
    printed = mvlivo(*options, cwd=tmp_path)
    assert "No fault found" in printed and "picture agrees" in printed
    printed = mvlivo(*options, "--duration", 1.2, cwd=tmp_path)
    assert "No fault found" not in printed and "Skipped" in printed


@pytest.mark.parametrize(
    "fault",
    [
        "lidar's calibration: its rotation",
        "lidar's calibration: its time offset",
        "camera's calibration: its rotation",
    ],
)
def test_check_finds_a_degree_and_ten_milliseconds(turned, turned_bag, tmp_path, fault):
    true, degree = turned.rig.settings(), se3.pose(so3.exp(np.radians([0.6, 0.8, 0])), np.zeros(3))
    key = "lidar.T_imu_lidar" if "lidar" in fault else "camera.T_imu_camera"
    setting = f"{key}={(true[key] @ degree).tolist()}"
    setting = "lidar.time_offset_s=0.01" if "time" in fault else setting
    printed = mvlivo("check", turned_bag, "-s", setting, "--duration", 10, status=2, cwd=tmp_path)
    assert any(fault in line for line in printed.splitlines() if line.startswith("Fault"))
