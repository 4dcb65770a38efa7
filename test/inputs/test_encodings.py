"""Single messages: Livox's tags, and every encoding of an image."""

import cv2
import numpy as np
import pytest
from bags import STORES, Recorder, decode, sensor_of

from mvlivo.inputs.images import decode_image
from mvlivo.journal import Journal
from mvlivo.measurements import Image, Scan


@pytest.mark.parametrize("is_ros1", [True, False])
def test_livox_tags_of_both_generations(short_walk, short_clean, is_ros1):
    scan = Scan(10**9, np.arange(1, 22, dtype=np.float32).reshape(7, 3), np.arange(7) / 100)
    good_avia, second_return, good_mid360 = 0x10, 0x20, 0x00
    raw = Recorder(is_ros1=is_ros1).livox(
        scan, [good_avia, second_return, good_mid360, 0x11, 0x14, 0x02, 0x08]
    )
    store = STORES[is_ros1]
    real = (store.deserialize_ros1 if is_ros1 else store.deserialize_cdr)(raw.data, raw.type_name)
    assert Recorder(is_ros1=is_ros1).raw(raw.topic, real) == raw
    config = short_clean.config.updated(
        {"lidar.time_field": "offset_time", "lidar.time_unit": "ns"}
    )
    decoded = decode(sensor_of(raw), raw, config, Journal())
    assert (
        np.array_equal(decoded.points[:3], scan.points[:3]) and np.isnan(decoded.points[3:]).all()
    )
    assert np.allclose(decoded.times, scan.times)
    assert np.array_equal(
        decode(sensor_of(raw), raw, config.updated({"lidar.drop_tagged": False}), Journal()).points,
        scan.points,
    )


ENCODINGS = ["mono8", "mono16", "bgr8", "rgba8", "bgra8", "yuv422", "yuv422_yuy2", "jpeg", "png"]


BAYER = ["bayer_rggb8", "bayer_bggr8", "bayer_gbrg8", "bayer_grbg16"]


@pytest.mark.parametrize("encoding", [*ENCODINGS, *BAYER])
def test_image_encodings_decode_to_the_picture(short_walk, short_clean, encoding):
    image = next(item for _, item in short_walk.events if isinstance(item, Image))
    raw = Recorder(encoding=encoding, image_padding=3).image(image)
    expected = (
        cv2.cvtColor(image.pixels, cv2.COLOR_RGB2GRAY) if "mono" in encoding else image.pixels
    )
    error = np.abs(
        decode(sensor_of(raw), raw, short_clean.config, Journal()).pixels().astype(int) - expected
    )
    assert error.mean() <= (2.5 if encoding[:3] in ("bay", "yuv", "jpe") else 0)


@pytest.mark.parametrize("encoding", ["nv12", "nv21", "nv24", "8UC3", "16UC1", "32FC1", "rgb16"])
def test_planar_and_generic_encodings(short_walk, encoding):
    rgb = next(item for _, item in short_walk.events if isinstance(item, Image)).pixels
    (height, width), grey = rgb.shape[:2], cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)
    luma, chroma = np.split(cv2.cvtColor(rgb, cv2.COLOR_RGB2YUV_I420).ravel(), [height * width])
    pairs = np.moveaxis(chroma.reshape(2, height // 2, width // 2), 0, 2)
    data = {
        "nv12": np.append(luma, pairs),
        "nv21": np.append(luma, pairs[..., ::-1]),
        "nv24": np.append(luma, pairs.repeat(2, 0).repeat(2, 1)),
        "8UC3": rgb[..., ::-1],
        "16UC1": grey.astype("<u2") << 8,
        "32FC1": (grey / 255 + 1e-4).astype("<f4"),
        "rgb16": rgb.astype("<u2") * 257,
    }[encoding]
    step = width if encoding.startswith("nv") else data.nbytes // height
    data = np.frombuffer(data.tobytes(), np.uint8)
    message = Recorder().make("sensor_msgs/Image", None, height, width, encoding, 0, step, data)
    error = np.abs(decode_image(message).astype(int) - (grey if "C1" in encoding else rgb))
    assert error.mean() <= 2.5 * encoding.startswith("nv")
