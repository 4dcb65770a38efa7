"""What the tests look at."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.diagnosis import tuning
from mvlivo.diagnosis.camera import FlowTest
from mvlivo.diagnosis.hand_eye import RateFit, Readings, fit_rates
from mvlivo.geometry import se3
from mvlivo.measurements import Trajectory
from mvlivo.odometry.sequencer import Sequencer


class Evidence:
    """A run gives its last seconds. `mvlivo check` adds each LiDAR's path without the IMU, which
    stays sound when the IMU has misled the run."""

    def __init__(
        self,
        config: Config,
        imu: Readings | None,
        own_paths: Mapping[str, Trajectory],
        run: Sequencer | None = None,
        path: Trajectory | None = None,
        flows: Mapping[str, FlowTest] = {},
        is_final: bool = True,
    ) -> None:
        self.config, self.imu, self.own_paths = config, imu, own_paths
        self.run, self.path, self.flows, self.is_final = run, path, flows, is_final

    def extrinsic(self, lidar: str) -> np.ndarray:
        return se3.from_values(self.config.lidars[lidar].T_imu_lidar or np.eye(4))

    @cached_property
    def rate_fits(self) -> dict[str, RateFit | str]:
        """How each LiDAR turns against the gyro, or why that cannot be told."""
        if (imu := self.imu) is None:
            return {}
        if self.own_paths or self.path is None:
            return {
                name: fit_rates(path, imu, self.extrinsic(name)[:3, :3], tuning.OFFSET_REACH_S)
                for name, path in self.own_paths.items()
            }
        # A run's attitude follows the scans only as far as it has stopped trusting the gyro.
        if self.run and self.run.status.is_imu_distrusted:
            return {"lidar": fit_rates(self.path, imu, np.eye(3), 0.01)}
        return {}
