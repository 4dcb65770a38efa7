"""The best estimates so far, as copies that later steps do not touch."""

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.geometry.camera import scaled_intrinsics
from mvlivo.measurements import CameraCalibration, Trajectory
from mvlivo.odometry.esikf import state as layout
from mvlivo.odometry.sequencer import Sequencer


def levelling(sequencer: Sequencer) -> np.ndarray:
    """T_level_world: the tilt that the filter has found in its world since the start."""
    if sequencer.estimator is None or sequencer.config.mode == "lo":
        return np.eye(4)
    return se3.pose(so3.from_roll_pitch(-sequencer.estimator.belief.state.gravity), np.zeros(3))


def trajectory(sequencer: Sequencer) -> Trajectory:
    poses = np.array(list(sequencer.poses.values())).reshape(-1, 4, 4)
    return Trajectory(np.array(list(sequencer.poses), np.int64), levelling(sequencer) @ poses)


def camera_calibration(sequencer: Sequencer) -> CameraCalibration | None:
    """For the images as they came, however they were scaled down. None if none was used."""
    if sequencer.estimator is None or sequencer.estimator.camera is None:
        return None
    belief, factor = sequencer.estimator.belief, sequencer.images.factor
    deviations = np.sqrt(np.abs(belief.covariance.diagonal()))
    return CameraCalibration(
        belief.state.T_imu_camera,
        scaled_intrinsics(belief.state.K, factor),
        belief.state.time_offset,
        deviations[layout.CAMERA_ROTATION],
        deviations[layout.CAMERA_POSITION],
        deviations[layout.INTRINSICS] * factor,
        float(deviations[layout.TIME_OFFSET]),
    )
