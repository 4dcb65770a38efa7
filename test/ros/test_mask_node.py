"""Masks through the player and the node, over real DDS."""

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not installed; `make test` sets it up")

from bags import Recorder, write_bag
from movers import intruded, magenta
from PIL import Image as Pillow
from runs import read_ply

from mvlivo import load_config
from mvlivo.sim.simulation import EPOCH_NS


def test_the_player_plays_masks_and_the_node_uses_them(live, walk, tmp_path):
    """The topic masks the card's upper part, and the file all below that."""
    (events, masks), recorder = intruded(walk), Recorder(walk.rig, is_ros1=False)
    lower = np.indices((120, 160))[0] >= 90
    Pillow.fromarray(lower).save(tmp_path / "robot.png")
    messages = recorder.record(events) + [
        (EPOCH_NS + round((t + 0.04) * 1e9), recorder.mask(stamp_ns, pixels * ~lower, topic="/seg"))
        for t, stamp_ns, pixels in masks[::2]
    ]
    bag = write_bag(tmp_path / "bag", sorted(messages, key=lambda message: message[0]))
    settings = {"camera.mask_topic": "seg", "camera.mask_file": "robot.png"}
    live.start(settings | {"ros.output": "out"})
    assert live.launch("mvlivo_play", settings | {"bag": bag}).wait(120) == 0, live.log
    live.wait(lambda: len(live.odometry) >= 23 and live.value("mask_rate_hz"))
    live.stop()
    colours = read_ply(tmp_path / "out/map.ply")["colour"]
    assert magenta(colours) == 0 and colours.any(1).sum() > 2000
    camera = load_config(tmp_path / "out/config.yaml").camera
    assert (camera.topic, camera.mask_topic) == ("/camera/image", "/seg")
    assert camera.mask_file == str(tmp_path / "robot.png")
