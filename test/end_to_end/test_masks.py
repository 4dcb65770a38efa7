"""Masks from topics and files: reading them, matching them to images, and what they keep out."""

import numpy as np
import pytest
from bags import Recorder, write_bag
from PIL import Image as Pillow
from runs import run_bag
from scipy.spatial.transform import Rotation

from mvlivo import Config, MvlivoError, Odometry, load_config
from mvlivo.config.files import to_yaml
from mvlivo.inputs import topics
from mvlivo.inputs.decoder import decode
from mvlivo.inputs.masks import read_mask_file
from mvlivo.inputs.messages import Role
from mvlivo.journal import Journal
from mvlivo.measurements import Image, ImuSample, Mask, Scan
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.odometry.vio.mask_intake import MaskIntake
from mvlivo.sim.simulation import EPOCH_NS

MARKED = np.zeros((60, 80), bool)
MARKED[35:, 21:50] = True
SECONDS = 2.5


def painted(paint, ground, kind="u1"):
    return np.where(MARKED[..., None], paint, ground).astype(kind).squeeze()


def with_palette(indices, colours):
    image = Pillow.fromarray(indices)
    image.putpalette(colours)
    return image


FILES = {
    "grey.png": Pillow.fromarray(painted(255, 0)),
    "labels.png": Pillow.fromarray(painted(1, 0)),
    "bilevel.png": Pillow.fromarray(MARKED),
    "16 bits.png": Pillow.fromarray(painted(256, 0, "u2")),
    "blue.png": Pillow.fromarray(painted((0, 0, 1), 0)),
    "opaque.png": Pillow.fromarray(painted(255, (0, 0, 0, 255))),
    "white on clear white.png": Pillow.fromarray(painted(255, (255, 255, 255, 0))),
    "black on clear.png": Pillow.fromarray(painted((0, 0, 0, 255), 0)),
    "grey and alpha.png": Pillow.fromarray(painted(255, (0, 255))),
    "palette.png": with_palette(painted(0, 1), [255, 255, 255, 0, 0, 0]),
    "grey.jpg": Pillow.fromarray(painted(255, 0)),
    "colour.jpg": Pillow.fromarray(painted((255, 255, 255), 0)),
    "float.tif": Pillow.fromarray(painted(0.5, 0, "f4")),
    "außen.bmp": Pillow.fromarray(painted((255, 0, 0), 0)),
    "grey.pgm": Pillow.fromarray(painted(255, 0)),
}


@pytest.mark.short_leg
@pytest.mark.parametrize("name", FILES)
def test_mask_files_as_people_save_them(tmp_path, name):
    FILES[name].save(tmp_path / name)
    assert np.array_equal(read_mask_file(str(tmp_path / name), Journal()).pixels, MARKED)


def test_bad_mask_files_are_named_with_a_remedy(tmp_path):
    path, journal = tmp_path / "mask.png", Journal()
    with pytest.raises(MvlivoError, match="mask.png.*No such file"):
        read_mask_file(str(path), journal)
    FILES["grey.png"].save(path)
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(MvlivoError, match="damaged"):
        read_mask_file(str(path), journal)
    Pillow.fromarray(painted(255, 1)).save(path)
    with pytest.raises(MvlivoError, match="hides the whole image"):
        read_mask_file(str(path), journal)
    Pillow.fromarray(~MARKED).save(path)
    read_mask_file(str(path), journal)
    assert "hides 85% of the image" in journal.text("mask_file")


def decoded(raw):
    return decode(raw._replace(is_mask=True), Config(), Journal()).pixels()


@pytest.mark.parametrize(
    ("encoding", "pixels"),
    [
        ("mono8", painted(1, 0)),
        ("8UC1", painted(255, 0)),
        ("mono16", painted(1, 0, ">u2")),
        ("32SC1", painted(-1, 0, "i4")),
        ("32FC1", painted(0.1, 0, "f4")),
        ("bgr8", painted((0, 0, 9), 0)),
        ("rgba8", painted(255, (0, 0, 0, 255))),
        ("bgra8", painted((9, 0, 0, 0), 0)),
        ("png", painted(1, 0, "u2")),
        ("jpeg", painted(255, 0)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mask_messages(encoding, pixels):
    assert np.array_equal(decoded(Recorder().mask(0, pixels, encoding)), MARKED)


def test_damaged_mask_messages_raise_only_our_error():
    rng, refused = np.random.default_rng(0), 0
    for encoding in ("mono8", "png", "jpeg"):
        raw = Recorder().mask(0, painted(255, 0), encoding)
        for _ in range(100):
            data = np.frombuffer(raw.data, np.uint8).copy()
            data[rng.integers(20, 120, 2)] = rng.integers(256)
            mask = decode(raw._replace(data=data.tobytes(), is_mask=True), Config(), Journal(True))
            try:
                assert mask is None or mask.pixels().ndim == 2
            except MvlivoError:
                refused += 1
    assert refused > 50


def test_a_mask_topic_is_not_taken_for_the_camera():
    raw, packed = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
    types = {"/image_masked": raw, "/seg": raw, "/seg/compressed": packed, "/yolo/masks": raw}
    config = Config().updated({"camera.mask_topic": "seg"})
    assert topics.choose_topic(Role.CAMERA, config, types) == "/image_masked"
    assert topics.choose_topic(Role.MASK, config, types) == "/seg"
    assert topics.candidates(Role.CAMERA, Config(), types) == ["/image_masked", "/seg"]
    with pytest.raises(MvlivoError, match="camera.topic too"):
        config.updated({"camera.topic": "/seg"})


class Intake:
    """For a camera whose frame is the IMU's."""

    def __init__(self, **settings):
        rig = {"K": (300, 300, 160, 120), "size": (320, 240), "T_imu_camera": np.eye(4)}
        values = {f"camera.{key}": value for key, value in (rig | settings).items()}
        self.camera, self.journal = Config().updated(values).camera, Journal(quiet=True)
        self.masks = MaskIntake(self.camera, self.journal)

    def add(self, seconds, column, source="mask_topic"):
        """One pixel, in a mask far larger than the images."""
        pixels = np.zeros((960, 1280), bool)
        pixels[480, 4 * column] = True
        self.masks.add(Mask(round(seconds * 1e9), pixels, source))

    def columns(self, seconds, yaw=0.0):
        turn = Rotation.from_rotvec([0, yaw, 0]).as_matrix()
        mask = self.masks.for_image(round(seconds * 1e9), self.camera, lambda _: turn)
        return set() if mask is None else set(np.flatnonzero(mask[120]))


def test_an_image_gets_the_nearest_mask_grown_by_its_age_and_turned_with_the_rig():
    intake = Intake(mask_topic="/seg")
    for seconds, column in ((1.0, 50), (1.2, 160), (1.1, 100)):
        intake.add(seconds, column)
    assert intake.columns(1.1) == set(range(93, 108))
    assert intake.columns(1.4) == set(range(144, 177))
    assert intake.columns(1.4, yaw=np.arctan(1 / 3)) == {*range(144, 177), *range(244, 277)}
    assert intake.columns(2.3) == set() and not intake.journal.warnings
    assert intake.columns(5.0) == set() and "3.8 s off" in intake.journal.warnings[0]


def test_the_masks_of_all_sources_add_up_and_a_wrong_shape_is_told():
    intake = Intake()
    intake.masks.add(Mask(0, np.tile(np.arange(32) == 0, (100, 1)), "mask_file"))
    intake.add(9.0, 100)
    intake.add(9.0, 200, "detector")
    assert intake.columns(9.0) == {*range(17), *range(93, 108), *range(193, 208)}
    assert "32x100" in intake.journal.text("mask_file_shape")


def intruded(walk, speed=60):
    """The walk, with a chequered magenta card that crosses the view; and the card's masks."""
    events, masks = [], []
    for arrival, item in walk.until(SECONDS):
        if isinstance(item, Image):
            left, pixels = 60 + round(speed * (item.stamp_ns - EPOCH_NS) / 1e9), item.pixels.copy()
            squares = (np.indices((140, 80)) // 8).sum(0) % 2
            pixels[100:, left : left + 80] = np.outer(155 + 100 * squares, (1, 0, 1)).reshape(
                140, 80, 3
            )
            item = Image(item.stamp_ns, pixels)
            masks.append((arrival, item.stamp_ns, (pixels[::2, ::2, 1] == 0).astype(np.uint8)))
        events.append((arrival, item))
    return events, masks


def magenta(colours):
    red, green, blue = colours.T.astype(float)
    return int((np.minimum(red, blue) > 2 * green + 20).sum())


def map_colours(outcome):
    return outcome.sequencer.colour_map.points["colour"]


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
    assert "Set it to /mask/compressed" in absent.journal.text("no_masks")


def test_masked_pixels_end_tracks_and_start_none(walk):
    """From 1.5 s on, the left half is masked."""
    config, shots = Config().updated(walk.rig.settings()), []
    sequencer = Sequencer(config, Journal(), print)
    sequencer.listeners.append(lambda step: step.shot and shots.append(step.shot))
    for _, item in walk.until(SECONDS):
        if isinstance(item, Image):
            left_half = np.array([[item.stamp_ns > EPOCH_NS + 1.5e9, False]])
            sequencer.add(Mask(item.stamp_ns, left_half, "mask_topic"))
        sequencer.add(item)
    on_left = np.array([(shot.tracks["pixel"][:, 0] < 165).sum() for shot in shots])
    masked = np.array([shot.frame.stamp_ns > EPOCH_NS + 1.5e9 for shot in shots])
    assert on_left[~masked].min() > 10 and masked.sum() > 5 and not on_left[masked].any()
    assert len(shots[-1].tracks) > 20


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
        adders[type(item)](*item)
    colours = odometry.coloured_map().colours
    assert magenta(colours) == 0 and colours.any(1).sum() > 3000
    with pytest.raises(MvlivoError, match=r"\(H, W\)"):
        odometry.add_mask(0, np.zeros((4, 4, 3)))


def test_an_idle_node_waits_for_an_images_mask_but_no_pose_does(walk, card):
    (events, masks), config = card, Config().updated(walk.rig.settings())
    late = [(t + 0.02, Mask(stamp_ns, pixels > 0, "mask_topic")) for t, stamp_ns, pixels in masks]
    events = sorted(events + late[:20], key=lambda event: event[0])  # and then the node dies

    def replay(settings):
        sequencer, shots, answered = Sequencer(config.updated(settings), Journal(), print), [], []
        sequencer.listeners.append(lambda step: step.shot and shots.append(step.shot.frame))
        for arrival, item in events:
            if settings or not isinstance(item, Mask):
                answered += [arrival] * len(sequencer.add(item))
                sequencer.work_ahead()
        return shots, answered

    frames, answered = replay({"camera.mask_topic": "/mask"})
    assert answered == replay({})[1]
    own = [frame for frame in frames if frame.stamp_ns <= late[19][1].stamp_ns]
    assert len(own) > 14 and all(frame.mask.any(0).sum() <= 80 + 2 * 8 for frame in own)
