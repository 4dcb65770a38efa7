"""A camera's block of the state: its extrinsic, its clock, its intrinsics and its shutter."""

from dataclasses import dataclass

import numpy as np

from mvlivo.config.sections import CameraConfig
from mvlivo.geometry import se3
from mvlivo.odometry.calibration import Parameter
from mvlivo.odometry.esikf.state import Block, State
from mvlivo.odometry.vio import tuning

ROTATION, POSITION, TIME_OFFSET, INTRINSICS = slice(0, 3), slice(3, 6), 6, slice(7, 11)
READOUT_TIME, DIMENSION = 11, 12


@dataclass(frozen=True)
class CameraState(Block):
    R_imu_camera: np.ndarray
    position: np.ndarray
    time_offset: float  # the middle row's exposure = image stamp + offset
    K: np.ndarray
    readout_time: float = 0.0  # from the top row's exposure to the bottom row's

    @property
    def T_imu_camera(self) -> np.ndarray:
        return se3.pose(self.R_imu_camera, self.position)


def camera_state(state: State, camera: str) -> CameraState:
    return state.blocks[camera]


def given_state(camera: CameraConfig) -> CameraState:
    T, K = se3.from_values(camera.T_imu_camera), np.array(camera.K, float)
    offset, readout_time = float(camera.time_offset_s), float(camera.readout_time_s)
    return CameraState(T[:3, :3].copy(), T[:3, 3].copy(), offset, K, readout_time)


def parameters(camera: str, given: CameraState, is_alone: bool) -> list[Parameter]:
    """A focal length errs, but pixels stay square. K's errors are counted in focal lengths."""
    axes, (fx, fy, _, _) = np.eye(DIMENSION), given.K
    by_K = axes[:, INTRINSICS]
    directions = {
        "rotation": axes[:, ROTATION],
        "position": axes[:, POSITION],
        "time offset": axes[:, [TIME_OFFSET]],
        "focal length": by_K[:, :2] @ [[fx], [fy]],
        "principal point": by_K[:, 2:] * fx,
        "readout time": axes[:, [READOUT_TIME]],
    }
    resolutions = list(tuning.CALIBRATION_RESOLUTIONS)
    if not is_alone:
        resolutions[1] = tuning.RESOLUTION_AMONG_OTHERS_M
    sizes = tuning.CALIBRATION_SIGMAS, resolutions, tuning.CAREFUL_SIGMAS
    return [
        Parameter(camera, name, each, *its_sizes)
        for (name, each), *its_sizes in zip(directions.items(), *sizes, strict=True)
    ]
