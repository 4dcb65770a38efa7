"""Puts each of the odometry's frames into the coloured map."""

from collections.abc import Callable

import numpy as np

from mvlivo.geometry import se3
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.lio.deskew import world_points
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.odometry.vio.updater import CameraFrame
from mvlivo.painting import tuning
from mvlivo.painting.colour_map import ColourMap
from mvlivo.painting.painter import Painter


def painted_map(sequencer: Sequencer, spill: Callable[[np.ndarray], None]) -> ColourMap:
    """A map that follows the sequencer from now on."""
    colour_map, stage = (
        ColourMap(sequencer.config.map.point_spacing_m, spill),
        sequencer.journal.stage,
    )
    painter: Painter | None = None

    def is_misfit(camera: str) -> bool:
        return bool(sequencer.journal.text(f"{camera}_misfit"))

    def add(frame: OdometryFrame) -> None:
        nonlocal painter
        state, dense = frame.belief.state, frame.dense
        with stage("point_map"):
            origin = se3.apply(state.T_world_imu, dense.origin)
            colour_map.insert(world_points(dense, state), origin, frame.intensities)
        if painter is not None and any(map(is_misfit, painter.cameras)):
            # At rest any calibration fits, so the first images have been let through.
            colour_map.points["colour"], colour_map.points["precision"], painter = 0, 0, None
        for name, image in frame.images.items():
            if _is_trusted(image, sequencer) and not is_misfit(name):
                with stage("colour"):
                    painter = painter or Painter(colour_map, sequencer.plane_map.surfaces)
                    painter.paint(image)
        with stage("point_map"):
            colour_map.make_room()

    sequencer.listeners.append(add)
    return colour_map


def _is_trusted(image: CameraFrame, sequencer: Sequencer) -> bool:
    others = (each for name, each in sequencer.estimator.cameras.items() if name != image.camera)
    is_dim = image.frame.quality < tuning.LEAST_QUALITY_BESIDE_OTHERS
    if is_dim and any(each.turn.is_seeing for each in others):
        return False
    return image.weight > 0 and not sequencer.status.sensors[image.camera].fault
