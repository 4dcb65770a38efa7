"""The node on a ground robot, beside Nav2 and other odometry, over real DDS."""

import json
import os

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not installed; `make test` sets it up")

from aids import ANTENNA, carrier_poses, local, with_fixes, with_wheels
from bags import Recorder
from geometry_msgs.msg import PoseStamped
from laps import RIG, lap, way_back
from live import LATCHED, positions, stamp_ns
from nav_msgs.msg import OccupancyGrid
from rclpy.serialization import serialize_message
from runs import ROOT, Walked
from sensor_msgs.msg import NavSatFix, PointCloud2
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from mvlivo.geometry import se3, so3
from mvlivo.inputs.frames import pose_of
from mvlivo.ros import conversions
from mvlivo.sim.simulation import EPOCH_NS


def recorded(events, rig=RIG, **options):
    return Recorder(rig, is_ros1=False, **options).record(events)


def cells_at(grid, spots):
    corner = grid.info.origin.position
    columns, lines = ((spots[:, :2] - (corner.x, corner.y)) / grid.info.resolution).astype(int).T
    return np.reshape(grid.data, (grid.info.height, grid.info.width))[lines, columns]


def test_odom_starts_at_the_base_with_wheels_every_scan_and_a_grid(live, short_walk):
    live.listen("/mvlivo/scan", PointCloud2)
    settings = "mode=lio", "ros.base_frame=base", "wheel.topic=/wheels", "grid.publish=true"
    live.start({"set": json.dumps("\n".join(settings))})
    messages = recorded(
        [(t, m) for t, m in with_wheels(short_walk) if not hasattr(m, "pixels")], short_walk.rig
    )
    live.play([each for each in messages if each[0] < EPOCH_NS + 0.6e9])
    live.wait(lambda: live.odometry)  # at rest, within half a second of the first scan
    live.play([each for each in messages if each[0] >= EPOCH_NS + 0.6e9], speed=3)
    live.wait(lambda: len(live.heard["/mvlivo/scan"]) == len(live.odometry) == 60)
    assert np.allclose(positions(live.odometry)[0], 0) and "mode lio" in live.log
    assert "WARN" not in live.log
    scan = live.heard["/mvlivo/scan"][-1]
    table = np.frombuffer(scan.data, "f4").reshape(-1, 4)
    assert [field.name for field in scan.fields] == ["x", "y", "z", "intensity"]
    assert np.percentile(table[:, 2], 5) == pytest.approx(-1.4, abs=0.1)

    live.listen("/mvlivo/grid", OccupancyGrid, LATCHED)
    grids, path = live.heard["/mvlivo/grid"], positions(live.odometry)
    live.wait(lambda: grids and stamp_ns(grids[-1]) == stamp_ns(live.odometry[-1]))
    assert grids[-1].header.frame_id == "map" and not cells_at(grids[-1], path).any()
    assert grids[-1].data.count(100) > 500
    live.stop()
    warnings = [line for line in live.log.splitlines() if "Warning" in line or "WARN" in line]
    assert all(" is silent." in line for line in warnings)  # as the sensors are, since they ended


def test_map_to_odom_fits_another_nodes_odometry(live, short_walk):
    live.listen("/mvlivo/pose", PoseStamped)
    live.listen("/tf", TFMessage)
    live.start(
        {
            "mode": "lio",
            "ros.base_frame": "base",
            "ros.publish_tf": "false",
            "ros.publish_map_tf": "true",
        }
    )
    recorder, times = Recorder(short_walk.rig, is_ros1=False), np.arange(0, 4.1, 0.02)

    def theirs(times):  # it drifts
        stamps_ns, poses = carrier_poses(short_walk, times)
        return stamps_ns, [
            se3.pose(so3.exp(np.array([0, 0, 0.1 * t])), (t, 5, 0)) for t in times
        ] @ poses

    messages = recorder.record(
        [(t, m) for t, m in short_walk.until(4.02) if not hasattr(m, "pixels")]
    )
    for stamp, T in zip(*theirs(times), strict=True):
        link = conversions.transform(
            conversions.header(int(stamp), "odom"), "base", conversions.pose(T)
        )
        raw = messages[0][1]._replace(
            topic="/tf", data=serialize_message(TFMessage(transforms=[link]))
        )
        messages.append((stamp, raw))
    live.play(sorted(messages, key=lambda each: each[0]))
    live.wait(lambda: len(live.heard["/mvlivo/pose"]) == 40)
    links = [link for sent in live.heard["/tf"] for link in sent.transforms]
    ours = [link for link in links if link.header.frame_id == "map"]
    assert len(links) - len(ours) <= len(times)
    T_map_base = pose_of(ours[-1]) @ theirs(np.array([stamp_ns(ours[-1]) - EPOCH_NS]) * 1e-9)[1][0]
    spot = next(
        m for m in live.heard["/mvlivo/pose"] if m.header.stamp == ours[-1].header.stamp
    ).pose.position
    assert np.allclose(T_map_base[:3, 3], (spot.x, spot.y, spot.z), atol=0.005)


def test_a_clock_step_and_a_late_camera_lose_nothing_even_without_the_private_wait_set(
    live, short_walk, tmp_path
):
    (tmp_path / "sitecustomize.py").write_text(
        "from mvlivo.process import tune_process\n"
        "tune_process(is_live=True)\n"
        "from mvlivo.ros.receiver import Receiver\n"
        "Receiver._take_for_a_round = lambda *_: None.wait_set\n"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    live.start({"ros.output": tmp_path / "out"}, env=environment)
    step_ns = 800_000_000
    events = [
        (t, m._replace(stamp_ns=m.stamp_ns - step_ns * (m.stamp_ns > EPOCH_NS + 3.05e9)))
        for t, m in short_walk.events
    ]
    messages = recorded(events, short_walk.rig)
    live.play(
        [(t, raw) for t, raw in messages if t < EPOCH_NS + 1.5e9 and "camera" not in raw.topic]
    )
    live.wait(lambda: live.odometry)
    live.play([(t, raw) for t, raw in messages if t >= EPOCH_NS + 1.5e9])
    live.wait(lambda: stamp_ns(live.odometry[-1]) > EPOCH_NS + 5.95e9 - step_ns)
    live.stop()
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["scans"] == 60 and summary["images"] > 25 and summary["restarts"] == 0
    assert short_walk.ate_of_file(tmp_path / "out/trajectory.tum") < 0.003
    assert "jumped by -0.800 s" in live.log and "wait set is not as expected" in live.log


def test_it_publishes_its_place_on_earth_and_an_atlas_gives_that_and_a_grid(live, tmp_path):
    live.listen("/mvlivo/fix", NavSatFix)
    common, fixes = {"mode": "lio", "ros.base_frame": "base"}, live.heard["/mvlivo/fix"]

    def error(walked):
        true = carrier_poses(walked, np.array([stamp_ns(fixes[-1]) - EPOCH_NS]) * 1e-9)[1][0, :3, 3]
        return np.abs(
            local([fixes[-1].latitude, fixes[-1].longitude, fixes[-1].altitude]) - true
        ).max()

    live.start(common | {"gnss.topic": "/fix", "slam.atlas": tmp_path / "atlas"})
    messages = recorded(
        with_fixes(Walked(lap().simulation, lap().until(9))), antenna=tuple(ANTENNA)
    )
    messages = [each for each in messages if "camera" not in each[1].topic]
    live.play(messages[:-100], speed=2)
    live.wait(lambda: len(live.odometry) > 80)
    assert live.call(Trigger, "/mvlivo/save").success  # which waits for the back end
    live.play(messages[-100:])
    live.wait(lambda: fixes and stamp_ns(fixes[-1]) > EPOCH_NS + 8.85e9)
    assert error(lap()) < 0.15 and 0 < fixes[-1].position_covariance[0] < 0.1
    live.stop()

    live.processes.clear()
    (live.folder / "log").write_text("")
    live.start(common | {"slam.localize": tmp_path / "atlas", "grid.publish": "true"})
    live.listen("/mvlivo/grid", OccupancyGrid, LATCHED)
    live.wait(lambda: live.heard["/mvlivo/grid"])
    assert live.heard["/mvlivo/grid"][0].data.count(100) > 500
    fixes.clear()
    messages = [each for each in recorded(way_back().events)[1:] if "camera" not in each[1].topic]
    live.wait(
        lambda: all(live.publishers[name].get_subscription_count() for name in ("/imu", "/points"))
    )
    live.play(messages[:-100], speed=2)
    live.wait(lambda: live.value("scans") and 60 < int(live.value("scans")) < 70)
    assert live.call(Trigger, "/mvlivo/save").success
    live.play(messages[-100:])
    live.wait(lambda: fixes)
    assert error(way_back()) < 0.15
