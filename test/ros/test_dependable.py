"""What a controller or an autopilot gets from the node, and what survives it, over real DDS."""

import json
import os
import shutil
import signal
import time

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not installed; `make test` sets it up")

from bags import Recorder, write_bag
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from laps import RIG, lap
from live import LATCHED, back_end_of, positions, stamp_ns
from nav_msgs.msg import Odometry, Path
from px4_msgs.msg import VehicleOdometry
from rclpy.qos import QoSProfile, ReliabilityPolicy
from runs import mvlivo, read_ply, without_scans
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker

from mvlivo.geometry import se3
from mvlivo.measurements import Image
from mvlivo.results.atlas import Atlas
from mvlivo.sim.simulation import EPOCH_NS

PX4 = "/fmu/in/vehicle_visual_odometry"


def recorded(events, rig=RIG):
    return Recorder(rig, is_ros1=False).record([e for e in events if not isinstance(e[1], Image)])


def values(status):
    return {pair.key: pair.value for pair in status.values}


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_status_tf_and_px4_follow_a_pose_that_is_lost_and_reset(live, walk):
    kinds = {"status": DiagnosticStatus, "odometry_imu": Odometry, "obstacles": PointCloud2}
    for name, kind in (kinds | {"pose_with_covariance": PoseWithCovarianceStamped}).items():
        live.listen(f"/mvlivo/{name}", kind)
    live.listen("/tf", TFMessage)
    live.listen(
        PX4, VehicleOdometry, QoSProfile(depth=500, reliability=ReliabilityPolicy.BEST_EFFORT)
    )
    settings = {"base_frame": "base", "imu_rate_hz": 50, "tf_at_imu_rate": "true", "px4_topic": PX4}
    settings |= {"transform_tolerance_s": 0.5, "tf_while_lost": "false"}
    live.start({"mode": "lio"} | {f"ros.{key}": value for key, value in settings.items()})
    messages = recorded(without_scans(walk.until(9.5), "lidar", 4, 5.5), walk.rig)
    live.play([each for each in messages if each[0] < EPOCH_NS + 7.02e9])
    statuses, fast = live.heard["/mvlivo/status"], live.heard["/mvlivo/odometry_imu"]
    live.wait(lambda: len(statuses) == len(live.odometry) == 70)

    assert [values(each)["stamp"].replace(".", "") for each in statuses] == [
        str(stamp_ns(each)) for each in live.odometry
    ]
    lost = [k for k, each in enumerate(statuses) if values(each)["lost"] == "true"]
    assert 8 < len(lost) < 16 and statuses[lost[0]].level == DiagnosticStatus.ERROR
    assert "no scan" in values(statuses[lost[0]])["reason"] and statuses[-1].message == "Tracking"
    assert values(statuses[-1])["resets"] == values(statuses[-1])["jumps"] == "0"
    assert np.median(np.diff(list(map(stamp_ns, fast)))) == pytest.approx(2e7, rel=0.01)
    assert fast[0].pose.covariance[0] > 100 or stamp_ns(fast[0]) >= stamp_ns(live.odometry[0])

    pairs = [[stamp_ns(link) for link in sent.transforms] for sent in live.heard["/tf"]]
    assert {ahead - stamp for stamp, ahead in pairs} == {5 * 10**8} and len(pairs) > 200
    assert not [stamp for stamp, _ in pairs if 4.8e9 < stamp - EPOCH_NS < 5.4e9]
    in_map = live.heard["/mvlivo/pose_with_covariance"][-1]
    assert in_map.header.frame_id == "map" and in_map.pose == live.odometry[-1].pose
    table = np.frombuffer(live.heard["/mvlivo/obstacles"][-1].data, "f4").reshape(-1, 4)
    assert len(table) > 300 and np.percentile(table[:, 2], 1) > -1.3  # the ground is at -1.4

    sent = live.heard[PX4][-1]
    T_imu_base, times_ns = se3.inverse(walk.rig.T_carrier_imu), [EPOCH_NS, sent.timestamp * 1000]
    first, now, later = (
        walk.simulation.true_poses(np.array([*times_ns, times_ns[1] + 10**6])) @ T_imu_base
    )
    (east, north, up), R = (se3.inverse(first) @ now)[:3, 3], first[:3, :3].T @ now[:3, :3]
    assert np.allclose(sent.position, (north, east, -up), atol=0.05)
    forward, _, down = Rotation.from_quat(np.roll(sent.q, -1)).as_matrix().T
    assert np.allclose([forward, -down], R[[1, 0, 2]].T[[0, 2]] * (1, 1, -1), atol=0.02)
    flu = now[:3, :3].T @ (later - now)[:3, 3] * 1e3
    assert np.allclose(sent.velocity, flu * (1, -1, -1), atol=0.05) and sent.velocity_frame == 3
    assert (sent.quality, sent.reset_counter) == (100, 0) and (sent.position_variance > 0).all()
    assert any(each.quality == -1 and np.isnan(each.position).all() for each in live.heard[PX4])

    assert live.call(Trigger, "/mvlivo/reset").success
    live.play([each for each in messages if 7.02e9 <= each[0] - EPOCH_NS < 9.3e9])
    live.wait(lambda: values(statuses[-1])["resets"] == "1")
    assert np.diff(list(map(stamp_ns, fast))[-110:]).max() < 3e7  # also during the new start-up
    live.play([each for each in messages if each[0] >= EPOCH_NS + 9.3e9])
    live.wait(lambda: live.heard[PX4][-1].reset_counter == 1)
    live.stop()


def test_loops_show_and_a_busy_back_end_stops_neither_a_save_nor_the_next_run(live):
    live.listen("/mvlivo/path", Path)
    live.listen("/mvlivo/loops", Marker, LATCHED)
    live.listen("/mvlivo/map", PointCloud2, LATCHED)
    live.start(
        {"mode": "lio", "slam.atlas": "atlas", "ros.output": "out", "ros.base_frame": "base"}
    )
    messages, out = recorded(lap().events), live.folder / "out"
    live.play([each for each in messages if each[0] < EPOCH_NS + 14.02e9], speed=1.5)
    live.wait(lambda: len(live.odometry) == 140)
    time.sleep(2)
    live.play([each for each in messages if 14.02e9 <= each[0] - EPOCH_NS < 14.32e9])
    heard = [live.heard[f"/mvlivo/{name}"] for name in ("path", "map", "loops")]
    live.wait(
        lambda: all(each[-1].header.frame_id == "map" for each in heard) and heard[2][-1].points
    )
    assert np.allclose(positions(live.odometry)[0], 0, atol=1e-6)
    assert abs(heard[0][-1].poses[0].pose.position.z) < 0.02  # the map starts at the base too

    back_end = back_end_of(live.node)
    os.kill(back_end, signal.SIGSTOP)
    try:
        client = live.peer.create_client(Trigger, "/mvlivo/reset")
        assert client.wait_for_service(30)
        reset = client.call_async(Trigger.Request())
        live.wait((out / "summary.json").exists)
        assert "had not answered" in summary(out)["warnings"][-1]
        assert len(read_ply(out / "map.ply")) > 10_000
        live.play([each for each in messages if each[0] >= EPOCH_NS + 14.32e9])
        live.wait(lambda: len(live.odometry) >= 158)
        assert not reset.done()
    finally:
        os.kill(back_end, signal.SIGCONT)
    live.wait(reset.done)
    live.stop(signal.SIGHUP)
    assert summary(out)["loops"] and summary(out)["warnings"] == []
    assert [run.label.name for run in Atlas(live.folder / "atlas", None).runs] == ["out", "out_2"]
    assert not (out / "checkpoint").exists()


def test_a_folder_that_fails_is_an_error_and_its_run_outlasts_a_reset(live, walk):
    live.start({"mode": "lio", "ros.output": "disk/out"})
    messages, disk = recorded(walk.until(3.02), walk.rig), live.folder / "disk"
    live.play(messages[:400])
    live.wait(lambda: live.odometry)
    shutil.rmtree(disk)
    disk.touch()
    live.play(messages[400:])
    live.wait(lambda: "Cannot write" in live.diagnostics[-1].message)
    assert live.diagnostics[-1].level == DiagnosticStatus.ERROR
    assert "is kept until" in live.call(Trigger, "/mvlivo/reset").message
    disk.unlink()
    assert live.call(Trigger, "/mvlivo/save").success and summary(disk / "out")["scans"] == 30


def test_a_killed_node_is_recovered(live, walk):
    live.start({"mode": "lio", "ros.output": "out"})
    live.play(recorded(walk.until(17.02), walk.rig), speed=3)
    live.wait((live.folder / "out/checkpoint/state.json").exists)
    live.node.kill()
    live.node.wait()
    mvlivo("recover", live.folder / "out")
    assert walk.ate_of_file(live.folder / "out/trajectory.tum") < 0.005
    assert len(read_ply(live.folder / "out/map.ply")) > 50_000


def test_a_node_without_cpu_says_that_it_is_late_while_the_imu_odometry_goes_on(live, walk):
    (live.folder / "sitecustomize.py").write_text(
        "import time\nfrom mvlivo.odometry.estimator import Estimator\nstep = Estimator.step\n"
        "Estimator.step = lambda *arguments: time.sleep(0.25) or step(*arguments)\n"
    )
    live.listen("/mvlivo/odometry_imu", Odometry)
    live.listen("/mvlivo/status", DiagnosticStatus)
    path = os.pathsep.join([str(live.folder), os.environ.get("PYTHONPATH", "")])
    live.start({"mode": "lio"}, env=os.environ | {"PYTHONPATH": path})
    live.play(recorded(walk.until(5), walk.rig))
    fast = live.heard["/mvlivo/odometry_imu"]
    assert stamp_ns(fast[-1]) > EPOCH_NS + 4.5e9 > stamp_ns(live.odometry[-1]) + 1e9
    assert (
        live.diagnostics[-1].level != DiagnosticStatus.OK and "late" in live.diagnostics[-1].message
    )
    assert live.heard["/mvlivo/status"][-1].level != DiagnosticStatus.OK
    live.play(recorded(walk.until(9), walk.rig)[len(recorded(walk.until(5), walk.rig)) :])
    live.wait(lambda: live.value("dropped_lidar_overload"))


def test_other_nodes_launch_arguments_are_passed_over_and_a_bag_takes_a_rate(live, walk):
    shared = "rgb_camera.profile=0,0,0\ncamera.name=[\nlidar.topik=/a\nmode=lio"
    live.start({"launch_arguments": json.dumps(shared)})
    assert "lidar.topik is no setting" in live.log and "camera.name" not in live.log
    bag = write_bag(live.folder / "a.bag", Recorder().record(walk.until(6.02)))
    player = live.launch("mvlivo_play", {"bag": bag, "rate": 3, "mode": "lio"})
    live.wait(lambda: "Playing" in live.log)
    assert player.wait(5.5) == 0
    live.wait(lambda: len(live.odometry) == 60)
    assert "mode lio" in live.log
