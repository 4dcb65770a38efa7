"""What each mode asks of a configuration, and the motion model of the one without an IMU."""

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import ConfigError
from mvlivo.geometry import se3, so3
from mvlivo.odometry.esikf import tuning
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.state import Belief


def for_mode(config: Config) -> Config:
    """The configuration as the estimator uses it."""
    needed = {f"{name}.T_imu_lidar": lidar.T_imu_lidar for name, lidar in config.lidars.items()}
    if config.mode == "lo":
        needed["lidar.T_imu_lidar"] = config.lidar.T_imu_lidar or tuple(np.eye(4).ravel())
    elif config.mode == "livo":
        needed |= {"camera.T_imu_camera": config.camera.T_imu_camera, "camera.K": config.camera.K}
    if config.wheel.topic or config.wheel.T_imu_base:
        needed["wheel.T_imu_base"] = config.wheel.T_imu_base
    if missing := [key for key, value in needed.items() if not value]:
        raise ConfigError(
            f"Mode {config.mode} needs {' and '.join(missing)}. Set them, find them with `mvlivo "
            "calibrate`, or choose another mode."
        )
    if config.mode != "lo":
        return config
    # The first LiDAR is the body, and the IMU's noise is that of a constant-velocity model.
    T_lidar_imu = se3.inverse(se3.from_values(needed["lidar.T_imu_lidar"]))
    return config.updated(
        {key: T_lidar_imu @ se3.from_values(values) for key, values in needed.items()}
        | {
            "lidar.T_imu_lidar": np.eye(4),
            "imu.gyro_noise": tuning.LIDAR_ONLY_GYRO_NOISE,
            "imu.accel_noise": tuning.LIDAR_ONLY_ACCEL_NOISE,
            "imu.gyro_bias_walk": 0.0,
            "imu.accel_bias_walk": 0.0,
        }
    )


class MotionModel:
    """Lets the rate of turn walk as much as it has lately, from pose to pose.

    A hand needs much freedom within a scan. On a vehicle, the LiDAR's distortions would fill it.
    """

    def __init__(self, imu: ImuBuffer) -> None:
        self._imu, self._rate = imu, np.zeros(3)

    def follow(self, before: Belief, after: Belief) -> None:
        if (seconds := (after.stamp_ns - before.stamp_ns) * 1e-9) > 0:
            rate = so3.log(before.state.R_world_imu.T @ after.state.R_world_imu) / seconds
            walk = tuning.RATE_WALK_MARGIN * np.linalg.norm(rate - self._rate) / seconds**0.5
            walk = max(walk, tuning.RATE_WALK_FADE * self._imu.rate_walk)
            self._imu.rate_walk, self._rate = (
                float(np.clip(walk, *tuning.LIDAR_ONLY_RATE_WALKS)),
                rate,
            )
