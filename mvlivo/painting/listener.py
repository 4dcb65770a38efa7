"""Puts each of the odometry's frames into the coloured map."""

from collections.abc import Callable

import numpy as np

from mvlivo.geometry import se3
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.lio.deskew import world_points
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.painting.colour_map import ColourMap
from mvlivo.painting.painter import Painter


def painted_map(sequencer: Sequencer, spill: Callable[[np.ndarray], None]) -> ColourMap:
    """A map that follows the sequencer from now on."""
    colour_map, stage = (
        ColourMap(sequencer.config.map.point_spacing_m, spill),
        sequencer.journal.stage,
    )
    painter: Painter | None = None

    def add(frame: OdometryFrame) -> None:
        nonlocal painter
        state, dense = frame.belief.state, frame.dense
        with stage("point_map"):
            origin = se3.apply(state.T_world_imu, dense.origin)
            colour_map.insert(world_points(dense, state), origin, frame.intensities)
        if painter is not None and sequencer.journal.text("camera_misfit"):
            # At rest any calibration fits, so the first images have been let through.
            colour_map.points["colour"], colour_map.points["precision"], painter = 0, 0, None
        if (
            (image := frame.images.get("camera")) is not None
            and image.weight > 0
            and _is_trusted(sequencer)
        ):
            with stage("colour"):
                painter = painter or Painter(image.lens, colour_map, sequencer.plane_map.surfaces)
                painter.paint(image.frame, image.T_world_camera, image.K, image.readout_motion)
        with stage("point_map"):
            colour_map.make_room()

    sequencer.listeners.append(add)
    return colour_map


def _is_trusted(sequencer: Sequencer) -> bool:
    return not (sequencer.status.sensors["camera"].fault or sequencer.journal.text("camera_misfit"))
