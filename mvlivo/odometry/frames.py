"""What the odometry hands on about each scan, for mapping, cleaning and reporting."""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry.camera import Lens
from mvlivo.odometry.esikf.state import Belief
from mvlivo.odometry.lio.degeneracy import Degeneracy
from mvlivo.odometry.lio.deskew import Sweep
from mvlivo.odometry.vio.frame import Frame


class CameraFrame(NamedTuple):
    """The image that went with a scan."""

    frame: Frame
    lens: Lens
    T_world_camera: np.ndarray
    tracks: np.ndarray  # TRACK records


class OdometryFrame(NamedTuple):
    """A scan that fitted the map, once its image has been used too. Nothing in it changes later."""

    number: int  # counts such scans from 0; map points carry it
    segment: int  # counts the restarts before it
    belief: Belief
    dense: Sweep
    sparse: Sweep
    degeneracy: Degeneracy
    matched_share: float
    shot: CameraFrame | None
