"""A scan drawn over its image, to show how well the camera is calibrated."""

import numpy as np
from PIL import Image

from mvlivo.geometry import se3
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.lio.deskew import world_points
from mvlivo.odometry.vio.visible_points import in_image, skewed
from mvlivo.results.overlays import depth_overlay

_PIXELS_A_POINT = 60  # more points would hide the image


def scan_on_image(frame: OdometryFrame) -> Image.Image:
    state, image = frame.belief.state, frame.image
    assert image is not None
    points = world_points(frame.dense, state)
    T_camera_world, lens = se3.inverse(image.T_world_camera), image.lens
    visible = in_image(
        points.astype(np.float32), np.arange(len(points)), T_camera_world, image.K, lens
    )
    _, pixels, depths = skewed(visible, image.readout_motion, image.K, lens)
    stride = len(depths) * _PIXELS_A_POINT // (lens.width * lens.height) + 1
    dimmed = image.frame.rgb - image.frame.rgb // 3  # so that the points stand out
    return Image.fromarray(depth_overlay(dimmed, pixels[::stride], depths[::stride]))
