"""What masks keep out of the tracks and the colours."""

import numpy as np
import pytest
from bags import Recorder, write_bag
from movers import SECONDS, intruded, magenta
from PIL import Image as Pillow
from runs import run_bag

from mvlivo import Config, MvlivoError, Odometry, load_config
from mvlivo.config.files import to_yaml
from mvlivo.journal import Journal
from mvlivo.measurements import Image, ImuSample, Mask, Scan
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.sim.simulation import EPOCH_NS


def map_colours(outcome):
    return outcome.pipeline.colour_map.points["colour"]


@pytest.fixture(scope="module")
def card(walk):
    return intruded(walk)


def test_late_and_slow_masks_in_a_bag_keep_a_mover_out_of_the_colours(walk, card, tmp_path):
    (events, masks), recorder = card, Recorder(walk.rig)
    messages = recorder.record(events) + [
        (EPOCH_NS + round((arrival + 1.5) * 1e9), recorder.mask(stamp_ns, pixels, "png"))
        for arrival, stamp_ns, pixels in masks[::3]
    ]
    bag = write_bag(tmp_path / "card.bag", sorted(messages, key=lambda message: message[0]))
    masked = run_bag(walk, bag, {"camera.mask_topic": "/mask"})
    assert magenta(map_colours(masked)) == 0 and map_colours(masked).any(1).sum() > 3000
    assert masked.journal.warnings == [] and masked.ate < 0.003

    absent = run_bag(walk, bag, {"camera.mask_topic": "/typo"})
    assert magenta(map_colours(absent)) > 300 and len(absent.poses) == len(masked.poses)
    assert "Set it to /mask/compressed" in absent.journal.text("no_mask")


def test_masked_pixels_end_tracks_and_start_none(walk):
    """From 1.5 s on, the left half is masked."""
    config, images = Config().updated(walk.rig.settings()), []
    sequencer = Sequencer(config, Journal())
    sequencer.listeners.append(lambda odometry: odometry.image and images.append(odometry.image))
    for _, item in walk.until(SECONDS):
        if isinstance(item, Image):
            left_half = np.array([[item.stamp_ns > EPOCH_NS + 1.5e9, False]])
            sequencer.add(Mask(item.stamp_ns, left_half, "mask_topic"))
        sequencer.add(item)
    on_left = np.array([(image.tracks["pixel"][:, 0] < 165).sum() for image in images])
    masked = np.array([image.frame.stamp_ns > EPOCH_NS + 1.5e9 for image in images])
    assert on_left[~masked].min() > 10 and masked.sum() > 5 and not on_left[masked].any()
    assert len(images[-1].tracks) > 20


def test_a_fixed_mask_hides_the_robot_and_the_saved_settings_find_it(walk, tmp_path, monkeypatch):
    events, masks = intruded(walk, speed=0)
    Pillow.fromarray(255 * masks[0][2]).save(tmp_path / "robot.png")
    monkeypatch.chdir(tmp_path)
    config = Config().updated(walk.rig.settings() | {"camera.mask_file": "robot.png"})
    (tmp_path / "config.yaml").write_text(to_yaml(config))
    monkeypatch.chdir("/")
    odometry = Odometry(load_config(tmp_path / "config.yaml"))
    adders = {Image: odometry.add_image, Scan: odometry.add_scan, ImuSample: odometry.add_imu}
    for _, item in events:
        adders[type(item)](*item[: 2 if isinstance(item, Image) else 3])
    colours = odometry.coloured_map().colours
    assert magenta(colours) == 0 and colours.any(1).sum() > 3000
    with pytest.raises(MvlivoError, match=r"\(H, W\)"):
        odometry.add_mask(0, np.zeros((4, 4, 3)))


def test_an_idle_node_waits_for_an_images_mask_but_no_pose_does(walk, card):
    (events, masks), config = card, Config().updated(walk.rig.settings())
    late = [(t + 0.02, Mask(stamp_ns, pixels > 0, "mask_topic")) for t, stamp_ns, pixels in masks]
    events = sorted(events + late[:20], key=lambda event: event[0])  # and then the node dies

    def replay(settings):
        sequencer, images, answered = Sequencer(config.updated(settings), Journal(), True), [], []
        sequencer.listeners.append(
            lambda odometry: odometry.image and images.append(odometry.image.frame)
        )
        for arrival, item in events:
            if settings or not isinstance(item, Mask):
                answered += [arrival] * len(sequencer.add(item))
                sequencer.work_ahead()
        return images, answered

    frames, answered = replay({"camera.mask_topic": "/mask"})
    assert answered == replay({})[1]
    own = [frame for frame in frames if frame.stamp_ns <= late[19][1].stamp_ns]
    assert len(own) > 14 and all(frame.mask.any(0).sum() <= 80 + 2 * 8 for frame in own)
