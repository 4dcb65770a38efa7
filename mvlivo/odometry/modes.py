"""What each mode asks of a configuration."""

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import ConfigError
from mvlivo.geometry import se3
from mvlivo.odometry.esikf import tuning


def for_mode(config: Config) -> Config:
    """The configuration as the estimator uses it."""
    needed = {f"{name}.T_imu_lidar": lidar.T_imu_lidar for name, lidar in config.lidars.items()}
    if config.mode == "lo":
        needed["lidar.T_imu_lidar"] = config.lidar.T_imu_lidar or tuple(np.eye(4).ravel())
    for name, camera in config.cameras.items():
        needed |= {f"{name}.T_imu_camera": camera.T_imu_camera, f"{name}.K": camera.K}
    if config.wheel.topic or config.wheel.T_imu_base:
        needed["wheel.T_imu_base"] = config.wheel.T_imu_base
    if config.base.T_imu_base:
        needed["base.T_imu_base"] = config.base.T_imu_base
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
