"""Undistorting images for COLMAP, against OpenCV."""

import cv2  # before pycolmap, which would give it a zlib that corrupts the heap
import numpy as np
import pytest

from mvlivo.config.sections import CameraConfig
from mvlivo.results.export.pinhole import Pinhole


@pytest.mark.parametrize(
    ("model", "distortion", "focal"),
    [
        ("plumb_bob", (0.15, 0.02, 0.004, -0.003), 300),
        ("plumb_bob", (-0.4, 0.0, 0.0, 0.0), 260),  # folds back short of the corners
        ("rational_polynomial", (0.5, -0.1, 0.001, 0.002, 0.01, 0.8, 0.05, 0.01), 250),
        ("equidistant", (-0.02, 0.01, -0.003, 0.0), 100),
    ],
)
def test_each_pinhole_pixel_comes_from_where_opencv_projects_its_ray(model, distortion, focal):
    K = (focal, focal + 3, 171.3, 108.6)
    pinhole = Pinhole(CameraConfig(K=K, model=model, distortion=distortion, size=(320, 240)))
    ramps = np.dstack(np.meshgrid(np.arange(320), np.arange(240))).astype(np.float32)
    centres = np.dstack(np.meshgrid(np.arange(pinhole.width), np.arange(pinhole.height))) + 0.5
    rays = np.dstack([(centres - pinhole.K[2:]) / pinhole.K[:2], np.ones(centres.shape[:2])])
    matrix = np.array([[K[0], 0, K[2]], [0, K[1], K[3]], [0, 0, 1]])
    expected = (cv2.fisheye if model == "equidistant" else cv2).projectPoints(
        rays.reshape(-1, 1, 3), np.zeros(3), np.zeros(3), matrix, np.array(distortion)
    )[0]
    assert np.abs(pinhole.undistort(ramps).ravel() - expected.ravel()).max() < 0.15
    assert pinhole.width * pinhole.height > 0.6 * 320 * 240
