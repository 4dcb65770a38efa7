"""The camera's block of the state: its mounting, its clock and its intrinsics."""

from dataclasses import dataclass

import numpy as np

from mvlivo.config.schema import CameraConfig
from mvlivo.geometry import se3
from mvlivo.odometry.esikf.state import Belief, Block, State

CAMERA = "camera"
ROTATION, POSITION, TIME_OFFSET, INTRINSICS = slice(0, 3), slice(3, 6), 6, slice(7, 11)


@dataclass(frozen=True)
class CameraState(Block):
    R_imu_camera: np.ndarray
    position: np.ndarray
    time_offset: float  # exposure = image stamp + offset
    K: np.ndarray

    @property
    def T_imu_camera(self) -> np.ndarray:
        return se3.pose(self.R_imu_camera, self.position)


def camera_state(state: State) -> CameraState:
    return state.blocks[CAMERA]


def given_state(camera: CameraConfig) -> CameraState:
    T = se3.from_values(camera.T_imu_camera)
    return CameraState(T[:3, :3].copy(), T[:3, 3].copy(), camera.time_offset_s, np.array(camera.K))


def freed(belief: Belief) -> Belief:
    """Until this, the calibration is held, so that it cannot absorb the errors of the start."""
    camera = camera_state(belief.state)
    sigmas = np.zeros(camera.dimension)
    sigmas[ROTATION], sigmas[POSITION], sigmas[TIME_OFFSET] = np.radians(0.5), 0.02, 0.01
    sigmas[INTRINSICS] = 0.005 * camera.K[0]
    covariance = np.diag(sigmas**2)
    fx, fy = INTRINSICS.start, INTRINSICS.start + 1
    # A focal length errs, but pixels stay square.
    covariance[fx, fy] = covariance[fy, fx] = 0.999 * covariance[fx, fx]
    return belief.with_noise(belief.state.columns(CAMERA), covariance)
