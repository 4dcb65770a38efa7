"""A scan drawn over its image, to show how well the camera is calibrated."""

import numpy as np
from PIL import Image

from mvlivo.geometry import se3
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.lio.deskew import world_points
from mvlivo.odometry.vio.projection import project_points
from mvlivo.results.overlays import depth_overlay

_PIXELS_A_POINT = 60  # more points would hide the image


def scan_on_image(step: OdometryFrame) -> Image.Image:
    state, shot = step.belief.state, step.shot
    assert shot is not None
    points = world_points(step.dense, state)
    pixels = project_points(points, shot.frame.view(state), state, shot.lens).pixels
    depths = se3.apply(se3.inverse(shot.T_world_camera), points)[:, 2]
    size = shot.lens.width, shot.lens.height
    inside = np.flatnonzero(((pixels >= 0) & (pixels < size)).all(1))
    inside = inside[:: len(inside) * _PIXELS_A_POINT // (size[0] * size[1]) + 1]
    dimmed = shot.frame.rgb - shot.frame.rgb // 3  # so that the points stand out
    return Image.fromarray(depth_overlay(dimmed, pixels[inside], depths[inside]))
