"""All that a client may want to know of a running odometry, besides its estimates."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mvlivo.odometry.esikf.consistency import SensorStatus
from mvlivo.odometry.esikf.state import Belief
from mvlivo.odometry.vio.updater import CameraFrame


class OdometryStatus(NamedTuple):
    is_running: bool
    lost: str  # why the pose cannot be trusted
    restarts: int
    jumps: int  # steps of the pose that its twist does not account for
    sensors: Mapping[str, SensorStatus]
    is_imu_distrusted: bool  # the scans have lately overruled it
    is_degenerate: bool  # the LiDARs leave a direction to the other sensors
    images_used: int  # of all cameras, that were paired with a pose
    images_skipped: int  # that were sound, but had no pose of their own
    images_fitted: int  # that corrected it
    last_image: CameraFrame | None  # of the first camera that sees anything
    # Rows of x, y, z and intensity: the last pose's returns, given T_world_imu for that pose.
    last_returns: Callable[[np.ndarray], np.ndarray]
    belief: Belief  # for a prediction from the IMU

    @property
    def text(self) -> str:
        if self.lost:
            return f"Lost: {self.lost}"
        for name, sensor in self.sensors.items():
            if sensor.fault:
                return f"The {name} is disabled"
        return "The LiDAR leaves a direction open" if self.is_degenerate else "Tracking"
