"""A run's overlay, as it would have been under another calibration."""

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3, so3
from mvlivo.geometry.camera import scaled_intrinsics
from mvlivo.odometry.vio.calibration import camera_state
from mvlivo.results.overlays import OverlayPicker
from mvlivo.tools.extrinsic import Extrinsic


def other_view(
    overlay: OverlayPicker, used: Config, camera: Extrinsic, lidar: Extrinsic, K: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Where these values put the camera against the scans, from where the run put it; and K."""
    assert overlay.frame is not None and (image := overlay.frame.image) is not None
    state = overlay.frame.belief.state
    own_camera, own_lidar = camera_state(state, image.camera), state.blocks["lidar"]
    own_lag = own_camera.time_offset - used.lidar.time_offset_s - own_lidar.delay
    lag = camera.time_offset - lidar.time_offset - own_lag
    turn = image.angular_velocity @ state.R_world_imu * lag
    T_imu_later = se3.pose(so3.exp(turn), state.velocity @ state.R_world_imu * lag)
    T_lidar_camera = se3.inverse(lidar.T_imu_sensor) @ camera.T_imu_sensor
    T = se3.inverse(own_camera.T_imu_camera) @ T_imu_later @ own_lidar.T_imu_lidar @ T_lidar_camera
    factor = used.cameras[image.camera].size[0] // image.lens.width
    return T, scaled_intrinsics(np.array(K), 1 / factor)
