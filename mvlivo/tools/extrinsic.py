"""A sensor's extrinsic and time offset, with how well they are known."""

from dataclasses import dataclass, field
from operator import attrgetter

import numpy as np

from mvlivo.config.schema import CAMERAS, Config
from mvlivo.geometry import se3, so3

# Rotation in rad, position in m, and time in s:
_SETTLED = np.array([1e-3, 0.01, 1e-3])  # two fits that differ by less are the same
OBSERVABLE_SIGMAS = np.array([0.005, 0.015, 0.005])  # with a greater sigma, a value is unobservable
_LEAST_SIGMAS = np.array([1e-3, 0.002, 5e-4])  # for what the model lacks, such as skewed IMU axes


@dataclass
class Extrinsic:
    """A sensor's place and clock. The covariance is of rotation, position and time offset."""

    T_imu_sensor: np.ndarray
    time_offset: float
    covariance: np.ndarray = field(default_factory=lambda: np.eye(7))

    def axes(self, part: int) -> tuple[np.ndarray, np.ndarray]:
        """The principal sigmas of rotation (0), position (1) or time (2), and their rows."""
        block = slice(3 * part, 3 * part + 3)
        variances, directions = np.linalg.eigh(self.covariance[block, block])
        return np.sqrt(np.abs(variances) + _LEAST_SIGMAS[part] ** 2), directions.T

    def unobservable(self, part: int) -> np.ndarray:
        sigmas, directions = self.axes(part)
        return directions[sigmas > OBSERVABLE_SIGMAS[part]]

    def sigma(self, part: int) -> float | None:
        """The greatest of the observable ones."""
        sigmas = self.axes(part)[0]
        return max(sigmas[sigmas <= OBSERVABLE_SIGMAS[part]].tolist(), default=None)

    def change_to(self, other: "Extrinsic") -> list[np.ndarray]:
        own, new = self.T_imu_sensor, other.T_imu_sensor
        delay = np.array([other.time_offset - self.time_offset])
        return [so3.log(new[:3, :3] @ own[:3, :3].T), new[:3, 3] - own[:3, 3], delay]

    def held_to(self, given: "Extrinsic", parts: tuple[int, ...]) -> "Extrinsic":
        """With the given values along the unobservable directions."""
        turn, shift, delay = (
            self.unobservable(part).T @ self.unobservable(part) @ change * (part in parts)
            for part, change in enumerate(self.change_to(given))
        )
        T = se3.pose(so3.exp(turn) @ self.T_imu_sensor[:3, :3], self.T_imu_sensor[:3, 3] + shift)
        return Extrinsic(T, self.time_offset + float(delay[0]), self.covariance)

    def is_near(self, other: "Extrinsic") -> bool:
        return all(
            np.linalg.norm(a) < b for a, b in zip(self.change_to(other), _SETTLED, strict=True)
        )


def extrinsic_key(sensor: str) -> str:
    return f"{sensor}.T_imu_camera" if sensor in CAMERAS else f"{sensor}.T_imu_lidar"


def given_extrinsic(config: Config, sensor: str) -> Extrinsic | None:
    values = attrgetter(extrinsic_key(sensor))(config)
    offset = getattr(config, sensor).time_offset_s
    return Extrinsic(se3.from_values(values), offset) if values else None
