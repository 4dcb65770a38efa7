"""The 29-dimensional state. Rotation errors multiply from the left: R = Exp(error) R_estimate."""

from dataclasses import dataclass, field

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.measurements import STANDARD_GRAVITY

DIMENSION = 29
ROTATION = slice(0, 3)
POSITION = slice(3, 6)
VELOCITY = slice(6, 9)
GYRO_BIAS = slice(9, 12)
ACCEL_BIAS = slice(12, 15)
GRAVITY = slice(15, 18)
CAMERA_ROTATION = slice(18, 21)
CAMERA_POSITION = slice(21, 24)
TIME_OFFSET = 24
INTRINSICS = slice(25, 29)

POSE = slice(0, 6)
MOTION = slice(0, 9)
BIASES = slice(9, 15)
CALIBRATION = slice(18, 29)


@dataclass(frozen=True)
class State:
    R_world_imu: np.ndarray = field(default_factory=lambda: np.eye(3))
    position: np.ndarray = field(default_factory=lambda: np.zeros(3))
    velocity: np.ndarray = field(default_factory=lambda: np.zeros(3))
    gyro_bias: np.ndarray = field(default_factory=lambda: np.zeros(3))
    accel_bias: np.ndarray = field(default_factory=lambda: np.zeros(3))
    gravity: np.ndarray = field(default_factory=lambda: np.array([0, 0, -STANDARD_GRAVITY]))
    R_imu_camera: np.ndarray = field(default_factory=lambda: np.eye(3))
    camera_position: np.ndarray = field(default_factory=lambda: np.zeros(3))
    time_offset: float = 0.0  # exposure = image stamp + offset
    K: np.ndarray = field(default_factory=lambda: np.zeros(4))

    @property
    def T_world_imu(self) -> np.ndarray:
        return se3.pose(self.R_world_imu, self.position)

    @property
    def T_imu_camera(self) -> np.ndarray:
        return se3.pose(self.R_imu_camera, self.camera_position)

    def plus(self, error: np.ndarray) -> "State":
        return State(
            so3.exp(error[ROTATION]) @ self.R_world_imu,
            self.position + error[POSITION],
            self.velocity + error[VELOCITY],
            self.gyro_bias + error[GYRO_BIAS],
            self.accel_bias + error[ACCEL_BIAS],
            self.gravity + error[GRAVITY],
            so3.exp(error[CAMERA_ROTATION]) @ self.R_imu_camera,
            self.camera_position + error[CAMERA_POSITION],
            self.time_offset + float(error[TIME_OFFSET]),
            self.K + error[INTRINSICS],
        )

    def minus(self, other: "State") -> np.ndarray:
        """The error with other.plus(error) == self."""
        return np.concatenate(
            [
                so3.log(self.R_world_imu @ other.R_world_imu.T),
                self.position - other.position,
                self.velocity - other.velocity,
                self.gyro_bias - other.gyro_bias,
                self.accel_bias - other.accel_bias,
                self.gravity - other.gravity,
                so3.log(self.R_imu_camera @ other.R_imu_camera.T),
                self.camera_position - other.camera_position,
                [self.time_offset - other.time_offset],
                self.K - other.K,
            ]
        )


@dataclass(frozen=True)
class Belief:
    """A Gaussian over the state at one instant."""

    stamp_ns: int
    state: State
    covariance: np.ndarray
