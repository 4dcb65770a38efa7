"""A scan drawn over its image, to show how well the camera is calibrated."""

import numpy as np
from PIL import Image

from mvlivo.geometry import se3
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.lio.deskew import world_points
from mvlivo.odometry.vio.projection import project_points
from mvlivo.results.overlays import depth_overlay

_PIXELS_A_POINT = 60  # more points would hide the image


def scan_on_image(frame: OdometryFrame) -> Image.Image:
    state, image = frame.belief.state, frame.image
    assert image is not None
    points = world_points(frame.dense, state)
    pixels = project_points(points, image.frame.view(state), state, image.lens).pixels
    depths = se3.apply(se3.inverse(image.T_world_camera), points)[:, 2]
    size = image.lens.width, image.lens.height
    inside = np.flatnonzero(((pixels >= 0) & (pixels < size)).all(1))
    inside = inside[:: len(inside) * _PIXELS_A_POINT // (size[0] * size[1]) + 1]
    dimmed = image.frame.rgb - image.frame.rgb // 3  # so that the points stand out
    return Image.fromarray(depth_overlay(dimmed, pixels[inside], depths[inside]))
