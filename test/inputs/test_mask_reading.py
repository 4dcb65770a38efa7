"""Masks as files and as messages, and the choice of their topic."""

import numpy as np
import pytest
from bags import Recorder, decode
from PIL import Image as Pillow

from mvlivo import Config, MvlivoError
from mvlivo.inputs import topics
from mvlivo.inputs.camera import CAMERA, MASK
from mvlivo.inputs.masks import read_mask_file
from mvlivo.journal import Journal

MARKED = np.zeros((60, 80), bool)
MARKED[35:, 21:50] = True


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
    return decode(MASK, raw, Config(), Journal()).pixels()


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
            mask = decode(MASK, raw._replace(data=data.tobytes()), Config(), Journal(True))
            try:
                assert mask is None or mask.pixels().ndim == 2
            except MvlivoError:
                refused += 1
    assert refused > 50


def test_a_mask_topic_is_not_taken_for_the_camera():
    raw, packed = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
    types = {"/image_masked": raw, "/seg": raw, "/seg/compressed": packed, "/yolo/masks": raw}
    config = Config().updated({"camera.mask_topic": "seg"})
    assert topics.choose_topic(CAMERA, config, types) == "/image_masked"
    assert topics.choose_topic(MASK, config, types) == "/seg"
    assert topics.candidates(CAMERA, Config(), types) == ["/image_masked", "/seg"]
    with pytest.raises(MvlivoError, match="camera.topic too"):
        config.updated({"camera.topic": "/seg"})
