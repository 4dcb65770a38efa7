"""The node with three cameras, of which the first comes late."""

import json

import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not installed; `make test` sets it up")

from bags import Recorder
from live import positions, stamp_ns


def test_the_run_starts_without_the_first_and_takes_it_when_it_comes(live, three_cameras):
    topics = {f"camera{k}.topic": f"/camera{k}/image" for k in (2, 3)}
    live.start({"ros.output": "out"} | topics)
    events = [
        (t, each)
        for t, each in three_cameras.events
        if t > 3 or getattr(each, "camera", "") != "camera"
    ]
    live.play(Recorder(three_cameras.rig, is_ros1=False).record(events), speed=0.5)
    live.wait(lambda: len(live.odometry) >= 58)
    live.stop()
    assert "Running in mode livo" in live.log and "The camera has come" in live.log
    assert three_cameras.ate(list(map(stamp_ns, live.odometry)), positions(live.odometry)) < 0.01
    document = json.loads((live.folder / "out/calibration.json").read_text())
    assert "K" in document and set(document["cameras"]) == {"camera2", "camera3"}
