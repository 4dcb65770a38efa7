"""The node as a process, over real DDS."""

import json
import os
import signal
import threading
import time

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not installed; `make test` sets it up")

from bags import Recorder, sensor_of, write_bag
from live import LATCHED, positions, stamp_ns
from nav_msgs.msg import Odometry, Path
from rcl_interfaces.srv import DescribeParameters
from runs import ROOT, read_ply
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Image, PointCloud2
from std_msgs.msg import Int32
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from mvlivo import Config
from mvlivo.config.files import to_yaml
from mvlivo.config.schema import settings
from mvlivo.geometry import se3
from mvlivo.inputs.camera import CAMERA
from mvlivo.inputs.lidar import LIDAR
from mvlivo.ros.receiver import Receiver
from mvlivo.sim.simulation import EPOCH_NS


def recorded(walk, seconds, **options):
    return Recorder(walk.rig, is_ros1=False, **options).record(walk.until(seconds + 0.02))


def live_ate(walk, messages):
    return walk.ate(list(map(stamp_ns, messages)), positions(messages))


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def xyz(vector):
    return np.array([vector.x, vector.y, vector.z])


@pytest.mark.short_leg
def test_every_output_arrives_and_sigint_finishes_the_results(live, walk, short_clean, tmp_path):
    kinds = {
        "odometry_imu": Odometry,
        "path": Path,
        "scan": PointCloud2,
        "planes": PointCloud2,
        "tracks": Image,
    }
    for name, kind in kinds.items():
        live.listen(f"/mvlivo/{name}", kind)
    live.listen("/tf", TFMessage)
    live.start({"ros.output": tmp_path / "out", "ros.base_frame": "base"})
    # A scan is painted once the image after it has come.
    later = [each for each in walk.until(6.15) if each[0] >= 6.02 and hasattr(each[1], "pixels")]
    live.play(recorded(walk, 6) + Recorder(walk.rig, is_ros1=False, tf=False).record(later))
    live.wait(lambda: len(live.odometry) == 60)
    live.listen("/mvlivo/map", PointCloud2, LATCHED)  # after the last scan
    live.wait(lambda: live.heard["/mvlivo/map"] and live.value("scans") == "60")
    live.stop()
    heard = {name: live.heard[f"/mvlivo/{name}"] for name in (*kinds, "map")}

    stamps, T_imu_base = (
        np.array(list(map(stamp_ns, live.odometry))),
        se3.inverse(walk.rig.T_carrier_imu),
    )
    assert walk.ate(stamps, positions(live.odometry), T_imu_base) < 0.003
    last = live.odometry[-1]
    before, now, after = (
        walk.simulation.true_poses(stamps[-1] + np.array([-1, 0, 1]) * 10**6) @ T_imu_base
    )
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base")
    assert np.allclose(
        xyz(last.twist.twist.linear), now[:3, :3].T @ (after - before)[:3, 3] / 2e-3, atol=0.05
    )
    rate = Rotation.from_matrix(before[:3, :3].T @ after[:3, :3]).as_rotvec() / 2e-3
    assert np.allclose(xyz(last.twist.twist.angular), rate, atol=0.04)
    for covariance in (last.pose.covariance, last.twist.covariance):
        assert np.linalg.eigvalsh(np.reshape(covariance, (6, 6))).min() > 0

    fast = heard["odometry_imu"]
    assert len(fast) > 900 and (np.diff(list(map(stamp_ns, fast))) > 0).all()
    fast = [each for each in fast if each.pose.covariance[0] < 100]  # the start-up's have no place
    assert len(fast) > 900
    assert walk.ate(list(map(stamp_ns, fast)), positions(fast), T_imu_base) < 0.15
    # These never wait, so while the estimator lags the IMU carries them far, and they say so.
    fresh = [each for each in fast if each.twist.covariance[0] < 0.015**2]
    assert len(fresh) > 300
    assert walk.ate(list(map(stamp_ns, fresh)), positions(fresh), T_imu_base) < 0.004
    links = {
        (link.header.frame_id, link.child_frame_id): link
        for link in live.heard["/tf"][-1].transforms
    }
    assert links.keys() == {("odom", "base"), ("map", "odom")}
    assert np.array_equal(xyz(links["odom", "base"].transform.translation), positions([last])[0])
    assert links["map", "odom"].transform.rotation.w == 1

    table = np.frombuffer(heard["map"][-1].data, np.uint8).reshape(-1, 16)
    saved = read_ply(tmp_path / "out/map.ply")
    assert [field.name for field in heard["map"][-1].fields] == ["x", "y", "z", "rgb"]
    sent, kept = (
        rgb[np.ptp(rgb, axis=1) > 0].mean(0) for rgb in (table[:, [14, 13, 12]], saved["colour"])
    )
    assert len(table) == len(saved) and np.allclose(sent, kept, rtol=0.02)
    assert table[:, 12:15].any(1).all() and not saved["colour"].any(1).all()
    plane_colours = np.frombuffer(heard["planes"][-1].data, "u4")[3::4]
    assert 5 < len(set(plane_colours)) < len(plane_colours) / 50
    assert heard["scan"][-1].width > 8000 and len(heard["path"][-1].poses) > 50
    assert (heard["tracks"][-1].width, heard["tracks"][-1].header.frame_id) == (320, "optical")
    assert float(live.value("latency_median_ms")) > 0 and live.value("dropped") == "0"

    T_odom_imu = se3.inverse(se3.levelled(short_clean.poses[0] @ T_imu_base)) @ short_clean.poses
    assert np.allclose(
        np.loadtxt(tmp_path / "out/odometry.tum")[:, 1:4], T_odom_imu[:, :3, 3], atol=2e-3
    )
    (warning,) = summary(tmp_path / "out")["warnings"]  # the simulator has a date of its own
    assert summary(tmp_path / "out")["scans"] == 60 and "the ROS clock" in warning


def test_best_effort_publishers_and_sigterm(live, walk, tmp_path):
    live.start({"ros.output": tmp_path / "out"})
    messages = recorded(walk, 8, encoding="jpeg")
    live.advertise(messages, reliable=False)
    live.play(messages)
    live.wait(lambda: len(live.odometry) >= 25)  # best effort may lose some
    live.stop(signal.SIGTERM)
    assert live.log.count("best effort") == 3 and live_ate(walk, live.odometry) < 0.01
    assert "Set ros.base_frame to base" in live.log
    # Nobody listens to TF here, so the simulator's date does not turn this into a warning.
    assert "Tracking" in [status.message for status in live.diagnostics]
    assert len(read_ply(tmp_path / "out/map.ply")) > 10_000


def test_a_reliability_override_and_a_silent_topic_are_reported(live, walk):
    live.start({"ros.reliability": "reliable", "imu.topic": "/imu_typo"})
    live.advertise(recorded(walk, 1), reliable=False, matched=False)
    live.wait(lambda: "/points is silent" in live.log and "'/imu_typo'" in live.log)
    assert "ros.reliability is auto" in live.log and "Set it to /imu." in live.log
    live.wait(lambda: live.diagnostics[-1].level == b"\x02")
    live.stop()


@pytest.mark.short_leg
def test_livox_custom_messages_in_g_with_a_parameter_file(live, walk, tmp_path):
    (tmp_path / "rig.yaml").write_text(to_yaml(Config().updated(walk.rig.settings())))
    live.start(arguments=["--params-file", tmp_path / "rig.yaml"])
    live.play(recorded(walk, 4, layout="livox", accel_unit=9.80665, tf=False, camera_info=False))
    live.wait(lambda: len(live.odometry) == 40)
    assert live_ate(walk, live.odometry) < 0.003 and "mode livo" in live.log


def test_a_type_that_is_not_installed_is_named(live, walk, tmp_path):
    (tmp_path / "livox_ros_driver2.py").touch()  # hides the real package from the node
    live.start(env=os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])})
    live.advertise(recorded(walk, 0.2, layout="livox"), matched=False)
    live.wait(lambda: "livox_ros_driver2/msg/CustomMsg, which is not installed" in live.log)
    assert "publish PointCloud2" in live.log


def test_it_waits_for_a_late_transform_and_says_so(live, walk):
    live.start()
    static, *messages = recorded(walk, 6)
    live.play(messages[:600])
    live.wait(lambda: "Waiting to start. /tf_static does not link" in live.log)
    assert live.odometry == []
    live.play([static])
    live.play(messages[600:])
    live.wait(lambda: live.odometry and stamp_ns(live.odometry[-1]) > EPOCH_NS + 5.95e9)
    assert live_ate(walk, live.odometry) < 0.003


def test_without_a_camera_it_runs_in_lio(live, walk):
    live.start()
    live.play([message for message in recorded(walk, 4) if "camera" not in message[1].topic])
    live.wait(lambda: len(live.odometry) == 40)
    assert "There is no camera" in live.log and live_ate(walk, live.odometry) < 0.003


def test_a_camera_that_stops_and_bad_messages(live, walk):
    def spoiled(k, raw):
        return raw._replace(data=raw.data[:60]) if k in range(300, 330) else raw

    live.start()
    messages = [(t, spoiled(k, raw)) for k, (t, raw) in enumerate(recorded(walk, 7))]
    live.play([(t, raw) for t, raw in messages if sensor_of(raw) != CAMERA or t < EPOCH_NS + 2e9])
    live.wait(lambda: live.odometry and stamp_ns(live.odometry[-1]) > EPOCH_NS + 6.95e9)
    live.wait(
        lambda: live.value("dropped_lidar_unreadable") and "/camera/image is silent" in live.log
    )
    assert len(live.odometry) >= 68 and live_ate(walk, live.odometry) < 0.005
    live.stop()


def test_a_bag_that_loops_restarts_it(live, walk, tmp_path):
    live.start({"ros.output": tmp_path / "out"})
    for _ in range(2):
        live.play(recorded(walk, 4))
    live.wait(lambda: len(live.odometry) >= 78 and stamp_ns(live.odometry[-1]) > EPOCH_NS + 3.95e9)
    live.stop()
    assert live.log.count("jumped back") == 1 and live_ate(walk, live.odometry[40:]) < 0.003
    assert summary(tmp_path / "out")["scans"] == 40 and summary(tmp_path / "out_2")["scans"] >= 38


def test_overload_sheds_images_and_scans_but_no_imu_sample(live, walk, tmp_path):
    live.start({"ros.output": tmp_path / "out"})
    messages = recorded(walk, 12)
    live.play(messages[:500])
    scans = [raw for _, raw in messages[500:] if sensor_of(raw) == LIDAR]
    # Ten times the points, at thirty times the speed: no machine keeps up.
    recorder = Recorder(walk.rig, is_ros1=False)
    dense = iter(
        recorder.cloud(
            item._replace(points=np.tile(item.points, (10, 1)), times=np.tile(item.times, 10))
        )
        for item in [m for _, m in walk.until(12.02) if hasattr(m, "points")][-len(scans) :]
    )
    live.play(
        [(t, next(dense) if sensor_of(raw) == LIDAR else raw) for t, raw in messages[500:]],
        speed=30,
    )
    live.wait(lambda: stamp_ns(live.odometry[-1]) > EPOCH_NS + 11.95e9)
    live.stop()
    outcome = summary(tmp_path / "out")
    assert outcome["dropped"]["camera_overload"] > 0 and "fallen behind" in live.log
    assert not any(cause.startswith("imu") for cause in outcome["dropped"])
    assert not any("IMU data" in text for text in outcome["warnings"])
    assert live_ate(walk, live.odometry) < 0.03


@pytest.mark.short_leg
def test_the_receiver_alone_serves_its_subscriptions_as_they_come_and_go(live):
    peer, heard, receiver = live.peer, [], Receiver(live.peer)
    publisher = peer.create_publisher(Int32, "/numbers", 100)

    def wait(condition):
        deadline = time.monotonic() + 30
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.01)

    def note(message):
        heard.append((message.data, threading.current_thread().name))

    try:
        for first in range(0, 250, 50):
            link = peer.create_subscription(
                Int32, "/numbers", note, 100, callback_group=receiver.group
            )
            wait(publisher.get_subscription_count)
            for number in range(first, first + 50):
                publisher.publish(Int32(data=number))
            wait(lambda last=number: len(heard) > last)
            peer.destroy_subscription(link)
            wait(lambda: not publisher.get_subscription_count())
    finally:
        receiver.close()
    assert heard == [(number, "mvlivo-receive") for number in range(250)]


@pytest.mark.short_leg
def test_save_and_reset(live, walk, tmp_path):
    live.start({"map.clean": "true"})
    assert not live.call(Trigger, "/mvlivo/save").success
    messages = recorded(walk, 8)
    live.play([message for message in messages if message[0] < EPOCH_NS + 4.02e9])
    live.wait(lambda: len(live.odometry) == 40)
    saved = live.call(Trigger, "/mvlivo/save")
    assert saved.success and str(tmp_path / "results/node") in saved.message
    assert (
        summary(tmp_path / "results/node")["scans"]
        == len(np.loadtxt(tmp_path / "results/node/odometry.tum"))
        == 40
    )
    assert summary(tmp_path / "results/node")["cleaning"] == {
        "kept_points": len(read_ply(tmp_path / "results/node/map.ply")),
        "removed_points": len(read_ply(tmp_path / "results/node/removed.ply")),
    }
    assert 'id="cleaning"' in (tmp_path / "results/node/report.html").read_text("utf-8")

    assert live.call(Trigger, "/mvlivo/reset").success
    live.play([message for message in messages if message[0] >= EPOCH_NS + 4.02e9])
    live.wait(lambda: len(live.odometry) == 80)
    assert (
        np.allclose(positions(live.odometry)[40], 0) and live_ate(walk, live.odometry[40:]) < 0.005
    )
    live.stop()


@pytest.mark.short_leg
def test_every_setting_is_a_described_parameter(live):
    live.start({"config": "m2dgr", "lidar.max_range_m": 50})
    everything = list(settings(Config()))
    request = DescribeParameters.Request(names=[setting.key for setting in everything])
    described = live.call(DescribeParameters, "/mvlivo/describe_parameters", request).descriptors
    assert [entry.description for entry in described] == [
        setting.description for setting in everything
    ]


def test_a_bad_parameter_exits_with_2(live):
    assert live.launch("mvlivo_node", {"lidar.topik": "/a"}).wait(120) == 2
    assert "nearest valid one is 'lidar.topic'" in live.log


@pytest.mark.parametrize("layout", [Recorder().layout, "livox"], ids=["velodyne", "livox"])
def test_the_player_waits_for_the_node_and_replays_a_ros1_bag(live, walk, tmp_path, layout):
    bag = write_bag(
        tmp_path / "a.bag",
        Recorder(walk.rig, layout=layout, encoding="jpeg").record(walk.until(4.02)),
    )
    live.node = live.launch("mvlivo_node", {"use_sim_time": "true"})
    live.node.send_signal(signal.SIGSTOP)
    player = live.launch("mvlivo_play", {"bag": bag})
    live.wait(lambda: "Waiting for the node" in live.log)
    time.sleep(1)
    live.node.send_signal(signal.SIGCONT)
    assert player.wait(300) == 0
    live.wait(lambda: len(live.odometry) == 40)
    assert live_ate(walk, live.odometry) < 0.003 and "mode livo" in live.log
