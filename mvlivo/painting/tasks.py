"""What each of the odometry's frames adds to the coloured map."""

from collections import deque
from typing import NamedTuple

from mvlivo.geometry import se3
from mvlivo.journal import Journal
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.lio.deskew import world_points
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.odometry.vio.updater import CameraFrame
from mvlivo.painting import tuning
from mvlivo.painting.colour_map import ColourMap
from mvlivo.painting.painter import Painter, Steps


class Task(NamedTuple):
    frame: OdometryFrame
    images: list[CameraFrame]  # those that may colour the map
    misfits: set[str]  # the cameras that have proved wrong


def task_for(frame: OdometryFrame, sequencer: Sequencer) -> Task:
    cameras, journal = sequencer.estimator.cameras, sequencer.journal
    images = [each for each in frame.images.values() if _is_trusted(each, sequencer)]
    return Task(frame, images, {name for name in cameras if journal.text(f"{name}_misfit")})


def work_on(tasks: deque[Task], colour_map: ColourMap, journal: Journal) -> Steps:
    """It never ends, and yields None whenever there is no task left."""
    painter = None
    while True:
        if not tasks:
            yield None
            continue
        frame, images, misfits = tasks.popleft()
        state, dense = frame.belief.state, frame.dense
        with journal.stage("point_map"):
            origin = se3.apply(state.T_world_imu, dense.origin)
            colour_map.insert(world_points(dense, state), origin, frame.intensities)
        if painter is not None and misfits & painter.cameras.keys():
            # At rest any calibration fits, so the first images have been let through.
            colour_map.points["colour"], colour_map.points["precision"], painter = 0, 0, None
        for image in (each for each in images if each.camera not in misfits):
            with journal.stage("colour"):
                painter = painter or Painter(colour_map)
                yield from painter.paint(image)


def _is_trusted(image: CameraFrame, sequencer: Sequencer) -> bool:
    others = (each for name, each in sequencer.estimator.cameras.items() if name != image.camera)
    is_dim = image.frame.quality < tuning.LEAST_QUALITY_BESIDE_OTHERS
    if is_dim and any(each.turn.is_seeing for each in others):
        return False
    return image.weight > 0 and not sequencer.status.sensors[image.camera].fault
