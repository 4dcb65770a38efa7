"""The best estimates so far, as copies that later steps do not touch."""

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.geometry.camera import scaled_intrinsics
from mvlivo.measurements import CameraCalibration, LidarCalibration, Trajectory
from mvlivo.odometry.calibration import Calibrator
from mvlivo.odometry.esikf.consider import likely_errors
from mvlivo.odometry.lio import calibration as extrinsic
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.odometry.vio import calibration
from mvlivo.odometry.wheels import WHEEL, WheelState


def levelling(sequencer: Sequencer) -> np.ndarray:
    """T_level_world: the tilt that the filter has found in its world since the start."""
    if sequencer.config.mode == "lo":
        return np.eye(4)
    return se3.pose(so3.from_roll_pitch(-sequencer.estimator.belief.state.gravity), np.zeros(3))


def trajectory(sequencer: Sequencer) -> Trajectory:
    poses = np.array(list(sequencer.poses.values())).reshape(-1, 4, 4)
    return Trajectory(np.array(list(sequencer.poses), np.int64), levelling(sequencer) @ poses)


def calibrator(sequencer: Sequencer) -> Calibrator:
    return sequencer.estimator.calibrator


def wheel_scale(sequencer: Sequencer) -> float:
    return float(sequencer.estimator.belief.state.blocks.get(WHEEL, WheelState()).scale)


def calibration_covariance(sequencer: Sequencer, sensor: str) -> np.ndarray:
    """Of a sensor's block as it stands, so a likely error that is not corrected counts too."""
    mean, covariance = likely_errors(sequencer.estimator.belief, sensor)
    return covariance + np.outer(mean, mean)


def camera_calibration(sequencer: Sequencer, name: str = "camera") -> CameraCalibration | None:
    """For the images as they came, however they were scaled down. None if none was used."""
    belief = sequencer.estimator.belief
    if name not in sequencer.estimator.cameras or name not in belief.state.blocks:
        return None
    camera, sigmas = belief.state.blocks[name], _deviations(sequencer, name)
    factor = sequencer.estimator.cameras[name].images.factor
    return CameraCalibration(
        camera.T_imu_camera,
        scaled_intrinsics(camera.K, factor),
        camera.time_offset,
        sigmas[calibration.ROTATION],
        sigmas[calibration.POSITION],
        sigmas[calibration.INTRINSICS] * factor,
        float(sigmas[calibration.TIME_OFFSET]),
    )


def camera_calibrations(sequencer: Sequencer) -> dict[str, CameraCalibration]:
    found = {name: camera_calibration(sequencer, name) for name in sequencer.estimator.cameras}
    return {name: each for name, each in found.items() if each is not None}


def lidar_calibrations(sequencer: Sequencer) -> dict[str, LidarCalibration]:
    """By the LiDARs' names. Without an IMU there is nothing to calibrate them against."""
    if sequencer.config.mode == "lo":
        return {}
    belief, found = sequencer.estimator.belief, {}
    for name, config in sequencer.config.lidars.items():
        lidar, sigmas = (
            belief.state.blocks[name],
            _deviations(sequencer, name),
        )
        found[name] = LidarCalibration(
            lidar.T_imu_lidar,
            config.time_offset_s + lidar.delay,
            lidar.elevation,
            sigmas[extrinsic.EXTRINSIC_ROTATION],
            sigmas[extrinsic.EXTRINSIC_POSITION],
            float(sigmas[extrinsic.DELAY]),
            float(sigmas[extrinsic.ELEVATION]),
        )
    return found


def calibration_document(sequencer: Sequencer) -> dict[str, object]:
    """What calibration.json holds. It is empty if no image was used and no extrinsic corrected.

    The first camera's values stand at the top, and the others' under "cameras".
    """
    belief, cameras = sequencer.estimator.belief, dict[str, dict[str, object]]()
    for name, camera in camera_calibrations(sequencer).items():
        if not sequencer.journal.text(f"{name}_misfit"):
            cameras[name] = camera._asdict() | {
                "readout_time": belief.state.blocks[name].readout_time,
                "readout_time_deviation": _deviations(sequencer, name)[calibration.READOUT_TIME],
            }
    document = cameras.pop("camera", {}) | ({"cameras": cameras} if cameras else {})
    if document or any(
        extrinsic.is_notable(belief.state.blocks[name].minus(lidar.given))
        for name, lidar in sequencer.estimator.lidars.items()
    ):
        document["lidars"] = {
            name: each._asdict() for name, each in lidar_calibrations(sequencer).items()
        }
    return document


def _deviations(sequencer: Sequencer, sensor: str) -> np.ndarray:
    return np.sqrt(np.abs(calibration_covariance(sequencer, sensor).diagonal()))
