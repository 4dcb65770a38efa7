"""What the odometry hands on about each pose, for mapping, cleaning and reporting."""

from typing import NamedTuple

import numpy as np

from mvlivo.odometry.esikf.state import Belief
from mvlivo.odometry.lio.degeneracy import Degeneracy
from mvlivo.odometry.lio.deskew import Sweep
from mvlivo.odometry.vio.updater import CameraFrame


class OdometryFrame(NamedTuple):
    """A pose with scans that fitted the map, once its image has been used too. It never changes."""

    number: int  # of its last scan, among those that fitted; map points carry it
    segment: int  # counts the restarts before it
    belief: Belief
    sweeps: list[Sweep]  # of all LiDARs, since the pose before
    degeneracy: Degeneracy  # what none of them constrains
    matched_share: float
    innovation: float  # of the scan that agrees best with the IMU
    image: CameraFrame | None
    follows_imu: bool  # from the frame before, with no cabin or new calibration between
    drift: np.ndarray = np.zeros((6, 6))  # the covariance of rotation and position since the start

    @property
    def dense(self) -> Sweep:
        """All the sweeps' points."""
        if len(self.sweeps) == 1:
            return self.sweeps[0]
        points, times, _, _ = map(np.concatenate, zip(*self.sweeps, strict=True))
        return self.sweeps[-1]._replace(points=points, times=times)
