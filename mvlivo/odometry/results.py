"""The best estimates so far, as copies that later steps do not touch."""

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.geometry.camera import scaled_intrinsics
from mvlivo.measurements import CameraCalibration, Trajectory
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.odometry.vio import calibration


def levelling(sequencer: Sequencer) -> np.ndarray:
    """T_level_world: the tilt that the filter has found in its world since the start."""
    if sequencer.config.mode == "lo":
        return np.eye(4)
    return se3.pose(so3.from_roll_pitch(-sequencer.estimator.belief.state.gravity), np.zeros(3))


def trajectory(sequencer: Sequencer) -> Trajectory:
    poses = np.array(list(sequencer.poses.values())).reshape(-1, 4, 4)
    return Trajectory(np.array(list(sequencer.poses), np.int64), levelling(sequencer) @ poses)


def camera_calibration(sequencer: Sequencer) -> CameraCalibration | None:
    """For the images as they came, however they were scaled down. None if none was used."""
    belief = sequencer.estimator.belief
    if calibration.CAMERA not in belief.state.blocks:
        return None
    camera, factor = (
        calibration.camera_state(belief.state),
        sequencer.estimator.camera.images.factor,
    )
    sigmas = np.sqrt(np.abs(belief.covariance.diagonal()))[belief.state.columns(calibration.CAMERA)]
    return CameraCalibration(
        camera.T_imu_camera,
        scaled_intrinsics(camera.K, factor),
        camera.time_offset,
        sigmas[calibration.ROTATION],
        sigmas[calibration.POSITION],
        sigmas[calibration.INTRINSICS] * factor,
        float(sigmas[calibration.TIME_OFFSET]),
    )
