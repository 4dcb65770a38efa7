"""The object detector. The tests that need its model skip without the `detector` extra."""

import importlib.util
import time

import numpy as np
import pytest
from bags import Recorder
from PIL import Image as Pillow
from runs import SHARED

from mvlivo import Config, MvlivoError, Odometry
from mvlivo.inputs.detector import Detector, filled, mover_labels
from mvlivo.inputs.detector_process import DetectorProcess
from mvlivo.measurements import Image

MODEL = "facebook/detr-resnet-50"
STREET = SHARED / "data/kitti/2011_09_26/2011_09_26_drive_0009_sync/image_02/data"
INSTALLED = all(map(importlib.util.find_spec, ("torch", "transformers", "timm")))
needs_model = pytest.mark.skipif(not INSTALLED, reason="the `detector` extra is not installed")


@pytest.fixture
def street():
    if not STREET.is_dir():
        pytest.skip("the real KITTI drives are absent")
    return np.array(Pillow.open(sorted(STREET.iterdir())[5]))


def check(mask):
    """Model-labelled spots, as shares of the width and height: two cars; road, wall and tree."""
    spots = np.array([[0.75, 0.72], [0.3, 0.63], [0.4, 0.9], [0.08, 0.55], [0.4, 0.3]])
    columns, rows = (spots * mask.shape[::-1]).astype(int).T
    assert list(mask[rows, columns]) == [True, True, False, False, False]


def test_boxes_are_filled_even_past_the_border():
    mask = filled(np.array([[-3.0, 1.5, 2.2, 3], [4, -9, 99, 0.5], [-5, -5, -1, -1]]), (4, 6))
    assert ["".join(map(str, line)) for line in mask.astype(int)] == [
        "000011",
        "111000",
        "111000",
        "000000",
    ]


def test_only_people_and_vehicles_count():
    assert mover_labels("m", {0: "N/A", 1: "person", "3": "Car", 10: "traffic light"}) == [1, 3]
    with pytest.raises(MvlivoError, match="no label for people or vehicles"):
        mover_labels("m", {0: "table"})


@pytest.mark.skipif(INSTALLED, reason="the `detector` extra is installed")
def test_without_the_extra_the_error_says_how_to_get_it(walk):
    config = Config().updated(walk.rig.settings() | {"camera.detector": MODEL})
    for start in (lambda: Odometry(config), lambda: DetectorProcess(MODEL)):
        with pytest.raises(MvlivoError, match=r"camera.detector needs .*\[detector\]"):
            start()
    Odometry(config.updated({"mode": "lio"}))


@needs_model
def test_a_folder_without_a_model_is_refused(tmp_path):
    with pytest.raises(MvlivoError, match="does not load"):
        Detector(str(tmp_path))


@needs_model
def test_the_model_masks_real_cars_and_repeats_itself(street):
    detector = Detector(MODEL)
    check(mask := detector.mask(street))
    check(detector.mask(street[..., 1].copy()))
    assert np.array_equal(detector.mask(street), mask)


@needs_model
def test_live_no_call_waits_for_the_model(street):
    process, waits, mask = DetectorProcess(MODEL), [], None
    while mask is None and len(waits) < 3000:
        image, began = Recorder().image(Image(7 + len(waits), street)), time.monotonic()
        mask = process.exchange(image)
        waits.append(time.monotonic() - began)
        time.sleep(0.1)
    process.close()
    check(mask.pixels)
    assert mask.stamp_ns == 7 and len(waits) > 1 and max(waits) < 0.05
