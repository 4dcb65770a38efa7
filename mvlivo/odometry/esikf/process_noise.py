"""How noisy the propagation is, as learned from the scans."""

import operator

import numpy as np

from mvlivo.config.sections import ImuConfig
from mvlivo.geometry import so3
from mvlivo.geometry.statistics import rms
from mvlivo.measurements import STANDARD_GRAVITY
from mvlivo.odometry.esikf import tuning
from mvlivo.odometry.esikf.consistency import adapted
from mvlivo.odometry.esikf.state import Belief
from mvlivo.odometry.esikf.update import Innovation


class ImuNoise:
    """An IMU that the scans contradict gets more noise, whatever the cause."""

    def __init__(self, config: ImuConfig) -> None:
        self.scales = [1.0, 1.0]  # on the variances of the gyro and the accelerometer
        self._nominal = config.gyro_noise, config.accel_noise
        self._mean = np.zeros(6)  # of the pose's innovation

    @property
    def densities(self) -> np.ndarray:
        """For `ImuBuffer.set_noise`."""
        factors = [scale**0.5 for scale in self.scales]
        gyro, accel = map(operator.mul, self._nominal, factors)
        return np.array([gyro] * 3 + [accel] * 3 + [0.0] * 3 + factors)

    def if_rejected(self, readings: np.ndarray) -> np.ndarray:
        """The densities for an IMU that may be wrong by as much as it reads.

        Clipping, filters and scale errors all grow with the motion. So a calm IMU stays trusted,
        and surroundings that move cannot overrule it.
        """
        densities = self.densities
        force = rms(np.linalg.norm(readings[:, 3:], axis=1) - STANDARD_GRAVITY)
        densities[3:6] = np.hypot(densities[3:6], tuning.REJECTED_ACCEL_SHARE * force)
        densities[6:9] = tuning.REJECTED_GYRO_SHARE * np.abs(readings[:, :3]).max(0) + 1e-6
        return densities

    def follow(self, before: Belief, after: Belief, innovation: Innovation) -> None:
        """The innovation counts less its recent mean. What comes again for seconds is the LiDAR's
        own distortion, which a noisier IMU would let into the velocity."""
        change = innovation.of_pose - self._mean
        self._mean = self._mean + tuning.MEAN_MEMORY * change
        x, y, z, *others = (change**2 * (1 - tuning.MEAN_MEMORY / 2)).tolist()
        self.scales = [
            adapted(scale, scale * squares / 3)
            for scale, squares in zip(self.scales, (x + y + z, sum(others)), strict=True)
        ]


class ConstantVelocityNoise:
    """Without an IMU, the rate of turn may walk as much as it has lately.

    A hand needs much freedom within a scan. On a vehicle, the LiDAR's distortions would fill it.
    """

    def __init__(self) -> None:
        self.scales = [1.0, 1.0]
        self._walk, self._rate = tuning.LIDAR_ONLY_RATE_WALKS[1], np.zeros(3)

    @property
    def densities(self) -> np.ndarray:
        return np.array([0.0] * 6 + [self._walk] * 3 + [1.0] * 2)

    def if_rejected(self, readings: np.ndarray) -> np.ndarray:
        """For a jerk that nothing has announced."""
        return np.append(np.repeat([0.0, *tuning.LIDAR_ONLY_JERK], 3), [1.0, 1.0])

    def follow(self, before: Belief, after: Belief, innovation: Innovation) -> None:
        if (seconds := (after.stamp_ns - before.stamp_ns) * 1e-9) > 0:
            rate = so3.log(before.state.R_world_imu.T @ after.state.R_world_imu) / seconds
            walk = tuning.RATE_WALK_MARGIN * np.linalg.norm(rate - self._rate) / seconds**0.5
            walk = max(walk, tuning.RATE_WALK_FADE * self._walk)
            self._walk, self._rate = float(np.clip(walk, *tuning.LIDAR_ONLY_RATE_WALKS)), rate
