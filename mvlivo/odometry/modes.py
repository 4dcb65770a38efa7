"""What each mode asks of a configuration."""

from mvlivo.config.schema import Config
from mvlivo.errors import ConfigError

# Without an IMU, these say how fast the velocity and the rate of turn may change.
_CONSTANT_VELOCITY = {
    "lidar.T_imu_lidar": [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]],
    "imu.gyro_noise": 0.03,
    "imu.accel_noise": 1.0,
    "imu.gyro_bias_walk": 0.5,
    "imu.accel_bias_walk": 0.0,
}


def for_mode(config: Config) -> Config:
    """The configuration as the estimator uses it."""
    if config.mode == "lo":
        return config.updated(_CONSTANT_VELOCITY)
    needed = {"lidar.T_imu_lidar": config.lidar.T_imu_lidar}
    if config.mode == "livo":
        needed |= {"camera.T_imu_camera": config.camera.T_imu_camera, "camera.K": config.camera.K}
    if missing := [key for key, value in needed.items() if not value]:
        raise ConfigError(
            f"Mode {config.mode} needs {' and '.join(missing)}. Set them, or another mode."
        )
    return config
