"""The node on input that is not what it seems, over real DDS."""

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not installed; `make test` sets it up")

from bags import Layout, Recorder
from live import positions, stamp_ns
from runs import changed, in_world, seconds
from sensor_msgs.msg import Image as ImageMessage

from mvlivo.geometry import se3
from mvlivo.measurements import Image, ImuSample, Scan
from mvlivo.sim.simulation import EPOCH_NS


def test_split_and_slipping_imu_messages_late_images_and_a_drivers_other_pictures(live, short_walk):
    def apart(sample):
        sample = sample._replace(stamp_ns=sample.stamp_ns - 10**9 * (3 < seconds(sample) < 3.5))
        force = sample._replace(stamp_ns=sample.stamp_ns + 10**6, gyro=np.zeros(3))
        return [sample._replace(accel=np.zeros(3)), force]

    events = [(t + 0.4 * isinstance(m, Image), m) for t, m in changed(short_walk, ImuSample, apart)]
    recorder = Recorder(is_ros1=False)
    messages = recorder.record(sorted(events, key=lambda each: each[0]))
    live.start({"ros.output": "out"})
    live.peer.create_publisher(ImageMessage, "/ouster/rgb_image", 1)
    picture = recorder.mask(EPOCH_NS, np.eye(64, 1024, dtype="u1"), topic="/ouster/noise_image")
    live.play([(EPOCH_NS, picture), *messages])
    live.wait(lambda: len(live.odometry) == 60)
    assert short_walk.ate([*map(stamp_ns, live.odometry)], positions(live.odometry)) < 0.003
    live.stop()
    assert "mode livo" in live.log and "stamps jumped" in live.log
    assert (live.folder / "out/calibration.json").exists()
    assert "Several topics" not in live.log and "Dropped the image" not in live.log


def test_it_tests_its_guess_at_the_point_times_and_names_a_camera_that_is_turned_over(live, walk):
    def instant(scan):  # listed as a spinning LiDAR's, which misleads the guess
        points, pose = in_world(walk, scan)
        return [Scan(scan.stamp_ns, se3.apply(se3.inverse(pose), points), np.zeros(len(points)))]

    events = [
        (t, m._replace(pixels=m.pixels[::-1, ::-1]) if isinstance(m, Image) else m)
        for t, m in changed(walk, Scan, instant)
        if t < 9
    ]
    live.start({"ros.output": "out"})
    live.play(Recorder(is_ros1=False, layout=Layout("intensity:f4@12", 16, None)).record(events))
    live.wait(lambda: "set lidar.time_field to none" in live.log)
    live.play(Recorder(is_ros1=False).record([e for e in walk.events if 9 < e[0] < 9.05])[1:])
    live.stop()
    assert "time_field: none" in (live.folder / "out/config.yaml").read_text()
    assert "turned by 180 degrees" in live.log
