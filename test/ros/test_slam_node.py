"""SLAM and localisation in the node, over real DDS."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not installed; `make test` sets it up")

from bags import Recorder
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from laps import RIG, T_map_world, lap, run_to_folder, way_back
from live import LATCHED, back_end_of, positions, stamp_ns
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from mvlivo.geometry import se3
from mvlivo.results.atlas import Atlas
from mvlivo.ros import conversions
from mvlivo.sim.simulation import EPOCH_NS


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    run_to_folder(lap().until(11), folder / "result", slam__atlas=str(folder / "atlas"), mode="lio")
    return folder


def error_of_last_pose(live, T_map_world, T_imu_base=None):
    last = live.heard["/mvlivo/pose"][-1]
    true = T_map_world @ way_back().simulation.true_poses(np.array([stamp_ns(last)]))[0]
    true = true if T_imu_base is None else true @ T_imu_base
    spot = last.pose.position
    assert last.header.frame_id == "map"
    return np.linalg.norm(true[:3, 3] - (spot.x, spot.y, spot.z))


def test_a_back_end_that_stands_still_delays_no_pose_and_later_moves_only_map_to_odom(live, home):
    live.listen("/mvlivo/pose", PoseStamped)
    live.start({"slam.atlas": home / "atlas"})
    messages, back_end = (
        Recorder(RIG, is_ros1=False).record(way_back().events),
        back_end_of(live.node),
    )
    cut = len(messages) * 6 // 7
    os.kill(back_end, signal.SIGSTOP)
    try:
        live.play(messages[:cut])
        live.wait(lambda: len(live.odometry) >= 58)
    finally:
        os.kill(back_end, signal.SIGCONT)
    assert live.call(Trigger, "/mvlivo/save").success  # which waits for the back end to catch up
    live.play(messages[cut:])
    live.wait(lambda: len(live.odometry) == 70 and live.value("scans") == "70")
    assert error_of_last_pose(live, T_map_world(home / "result")) < 0.05
    assert way_back().ate(list(map(stamp_ns, live.odometry)), positions(live.odometry)) < 0.01
    assert live.value("back_end").startswith("loops closed")
    live.stop()

    summary = json.loads((live.folder / "results/node/summary.json").read_text())
    assert summary["slam"]["joined_atlas"] and summary["scans"] == 70
    assert len(Atlas(home / "atlas", 0.5).runs) == 2  # the second save replaced the first
    assert not Path(f"/proc/{back_end}").exists()


def test_it_localises_in_a_cloud_once_rviz_has_given_a_pose(live, home):
    live.listen("/mvlivo/pose", PoseStamped)
    live.listen("/tf", TFMessage)
    live.listen("/mvlivo/status", DiagnosticStatus)
    live.start({"slam.localize": home / "result/map.ply", "ros.base_frame": "base"})
    live.listen("/mvlivo/prior_map", PointCloud2, LATCHED)
    rviz = live.peer.create_publisher(PoseWithCovarianceStamped, "/initialpose", 1)
    messages = Recorder(RIG, is_ros1=False).record(way_back().events)
    cut = len(messages) * 2 // 7
    live.play(messages[:cut])
    live.wait(
        lambda: "Searching" in live.diagnostics[-1].message and live.heard["/mvlivo/prior_map"]
    )
    assert live.heard["/mvlivo/prior_map"][0].width > 1000 and not live.heard["/mvlivo/pose"]
    assert {link.child_frame_id for sent in live.heard["/tf"] for link in sent.transforms} == {
        "base"
    }

    T, T_imu_base = T_map_world(home / "result"), se3.inverse(RIG.T_carrier_imu)
    picked = T @ way_back().simulation.true_poses(np.array([EPOCH_NS + 2 * 10**9]))[0] @ T_imu_base
    picked[:3, 3] = *picked[:2, 3] + 0.5, 0.0
    for frame in ("odom", "map"):
        message = PoseWithCovarianceStamped(header=conversions.header(0, frame))
        message.pose.pose = conversions.pose(picked)
        rviz.publish(message)
        live.wait(lambda: "fixed frame" in live.log)
    live.play(messages[cut:], speed=0.7)
    live.wait(lambda: len(live.odometry) == 70 and live.value("back_end") == "Localised")
    assert error_of_last_pose(live, T, T_imu_base) < 0.05
    assert len(live.heard["/tf"][-1].transforms) == 2
    last = {pair.key: pair.value for pair in live.heard["/mvlivo/status"][-1].values}
    assert float(last["map_fit"]) > 0.5 and int(last["map_jumps"]) >= 1
    live.stop()
