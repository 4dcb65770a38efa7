"""The node with two LiDARs that come and go."""

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not installed; `make test` sets it up")

from bags import Recorder
from diagnostic_msgs.msg import DiagnosticStatus
from live import positions, stamp_ns
from runs import without_scans
from tf2_msgs.msg import TFMessage

from mvlivo.sim.simulation import EPOCH_NS


def test_one_lidar_comes_late_both_stop_and_the_poses_go_on(live, two_lidars):
    live.listen("/tf", TFMessage)
    live.start(
        {
            "mode": "lio",
            "lidar2.topic": "/lidar2/points",
            "lidar2.time_offset_s": 0.25,
            "lidar2.T_imu_lidar": two_lidars.rig.settings()["lidar2.T_imu_lidar"].ravel().tolist(),
        }
    )
    events = two_lidars.events
    for silence in (("lidar2", 0, 2.8), ("lidar", 3.5, 9), ("lidar2", 5, 9)):
        events = without_scans(events, *silence)
    live.play(Recorder(two_lidars.rig, is_ros1=False).record(events))
    live.wait(lambda: live.odometry and stamp_ns(live.odometry[-1]) > EPOCH_NS + 5.45e9)
    live.wait(lambda: live.diagnostics[-1].level == DiagnosticStatus.ERROR)
    live.wait(lambda: "/points is silent" in live.log and "/lidar2/points is silent" in live.log)
    live.stop()

    stamps = list(map(stamp_ns, live.odometry))
    assert len(stamps) >= 55 and 0 < np.diff(stamps).min() <= np.diff(stamps).max() < 0.15e9
    assert two_lidars.ate(stamps, positions(live.odometry)) < 0.01
    assert [stamp_ns(message.transforms[0]) for message in live.heard["/tf"]] == stamps
    assert "no usable lidar2 data on /lidar2/points. The run starts without it." in live.log
    # From 3.5 to 5 s only lidar2 can have kept the velocity certain, so it did join.
    variances = [message.twist.covariance[:15:7].sum() for message in live.odometry]
    assert variances[47] < 2 * variances[33] < variances[-1]
    values = [{pair.key: pair.value for pair in status.values} for status in live.diagnostics]
    assert max(float(each["lidar2_rate_hz"]) for each in values) > 5


def test_without_an_imu_it_starts_on_the_second_while_the_first_is_absent(live, two_lidars):
    T_imu_first, T_imu_second = (
        two_lidars.rig.settings()[f"{name}.T_imu_lidar"] for name in ("lidar", "lidar2")
    )
    second = {"lidar2.topic": "/lidar2/points", "lidar2.time_offset_s": 0.25}
    extrinsic = (np.linalg.inv(T_imu_first) @ T_imu_second).ravel().round(9).tolist()
    live.start({"mode": "lo", "lidar2.T_imu_lidar": extrinsic} | second)
    events = without_scans(two_lidars.until(4), "lidar", 0, 9)
    messages = Recorder(two_lidars.rig, is_ros1=False).record(events)
    live.play([(time_ns, raw) for time_ns, raw in messages if raw.topic != "/imu"])
    live.wait(lambda: len(live.odometry) >= 38)
    assert live.odometry[-1].child_frame_id == "lidar2"  # the only frame that it has heard of
    stamps = list(map(stamp_ns, live.odometry))
    assert two_lidars.ate(stamps, positions(live.odometry), T_imu_second) < 0.03
    live.wait(lambda: "There is no lidar topic" in live.diagnostics[-1].message)
    assert live.diagnostics[-1].level == DiagnosticStatus.WARN
