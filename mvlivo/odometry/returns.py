"""Which of a scan's returns the estimator and the maps use."""

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3
from mvlivo.measurements import Scan
from mvlivo.odometry.lio.deskew import usable_returns


def returns_of_surroundings(scan: Scan, config: Config) -> Scan:
    """Those that are within range, and not on the robot's own body."""
    lidar = getattr(config, scan.lidar)
    scan = usable_returns(scan, lidar)
    if not (box := config.base.box_m):
        return scan
    T_imu_base = se3.from_values(config.base.T_imu_base or np.eye(4))
    T = se3.inverse(T_imu_base) @ se3.from_values(lidar.T_imu_lidar)
    points = se3.apply(T.astype(np.float32), scan.points)
    is_body = ((points > box[:3]) & (points < box[3:])).all(1)
    return usable_returns(scan.taken(np.flatnonzero(~is_body)), lidar) if is_body.any() else scan
