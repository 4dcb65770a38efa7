"""mvlivo as a pipeline of evalio: `EVALIO_CUSTOM=mvlivo.evalio evalio run -p mvlivo ...`."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from evalio.pipelines import Pipeline
from evalio.types import SE3, ImuMeasurement, ImuParams, LidarMeasurement, LidarParams, Point, Stamp

from mvlivo.api.odometry import Odometry
from mvlivo.config.schema import Config, settings
from mvlivo.measurements import Estimate
from mvlivo.runtime.warm_up import warm_up
from mvlivo.version import __version__

Parameter = bool | int | float | str
# The settings that bear on the poses, and that the dataset does not give.
_PARAMETERS = re.compile(
    r"mode|lift.*|map.(voxel|merge).*|(lidar|imu)\..*(noise|walk|calibration).*"
)


class Mvlivo(Pipeline):
    """The odometry in mode lio, since evalio has no cameras. Its parameters are settings."""

    _odometry: Odometry | None = None

    def __init__(self) -> None:
        super().__init__()
        self._values: dict[str, Any] = dict(self.default_params())

    @staticmethod
    def name() -> str:
        return "mvlivo"

    @staticmethod
    def url() -> str:
        return ""

    @staticmethod
    def version() -> str:
        return __version__

    @staticmethod
    def default_params() -> dict[str, Parameter]:
        return {
            each.key: each.value
            for each in settings(Config(mode="lio"))
            if _PARAMETERS.fullmatch(each.key)
        }

    def set_params(self, params: Mapping[str, Parameter]) -> dict[str, Parameter]:
        """Returns those that are not known."""
        known = self.default_params()
        self._values |= {key: value for key, value in params.items() if key in known}
        return {key: value for key, value in params.items() if key not in known}

    def set_imu_params(self, params: ImuParams) -> None:
        """A data sheet's noise is too low for a moving rig, and mvlivo measures it anyway."""

    def set_lidar_params(self, params: LidarParams) -> None:
        self._values["lidar.min_range_m"] = params.min_range
        self._values["lidar.max_range_m"] = params.max_range

    def set_imu_T_lidar(self, T: SE3) -> None:
        self._values["lidar.T_imu_lidar"] = T.to_mat()

    def initialize(self) -> None:
        warm_up()  # evalio times the other calls
        self._config = Config().updated(self._values)
        self._odometry = Odometry(self._config)

    def add_imu(self, mm: ImuMeasurement) -> None:
        assert self._odometry is not None
        self._report(self._odometry.add_imu(mm.stamp.to_nsec(), mm.gyro, mm.accel))

    def add_lidar(self, mm: LidarMeasurement) -> None:
        assert self._odometry is not None
        points = np.reshape(mm.to_vec_positions(), (-1, 3))
        self._report(self._odometry.add_scan(mm.stamp.to_nsec(), points, mm.to_vec_stamps()))

    def map(self) -> dict[str, list[Point]]:
        points = self._odometry.coloured_map().points.tolist() if self._odometry else []
        return {"point": [Point(x=x, y=y, z=z) for x, y, z in points]}

    def _report(self, estimates: list[Estimate]) -> None:
        """evalio wants the IMU's pose, which in mode lo is not the one that is estimated."""
        T_body_imu = np.eye(4)
        if self._config.mode == "lo":
            T_body_imu = np.linalg.inv(self._values["lidar.T_imu_lidar"])
        for estimate in estimates:
            pose = SE3.from_mat(np.asfortranarray(estimate.T_world_imu @ T_body_imu))
            self.save(Stamp.from_nsec(estimate.stamp_ns), pose)
