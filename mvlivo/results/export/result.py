"""What a run left in its folder."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from mvlivo.config.files import check_version, load_config
from mvlivo.config.schema import Config
from mvlivo.config.text import read_text
from mvlivo.errors import InputError
from mvlivo.inputs.trajectories import read_poses
from mvlivo.measurements import ColouredCloud, Trajectory
from mvlivo.results.export.ply import read_cloud

_LARGEST_JSON_BYTES = 100_000
_REFINED = {
    "camera.T_imu_camera": "T_imu_camera",
    "camera.K": "K",
    "camera.time_offset_s": "time_offset",
}


@dataclass(frozen=True)
class Result:
    """Each file is read when it is first needed, so one that is missing stops only its users."""

    folder: Path

    def __post_init__(self) -> None:
        if not self.folder.is_dir():
            raise InputError(f"{self.folder} is no folder. Name one that `mvlivo run` wrote.")

    @cached_property
    def cloud(self) -> ColouredCloud:
        return read_cloud(self._file("map.ply"))

    @cached_property
    def trajectory(self) -> Trajectory:
        """Of the IMU, or of the LiDAR in mode lo."""
        path = self._file("trajectory.tum")
        times, positions, quaternions = read_poses(path)
        if quaternions is None:
            raise InputError(f"{path} holds no attitudes. Each line needs `t x y z qx qy qz qw`.")
        poses = np.tile(np.eye(4), (len(times), 1, 1))
        poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_quat(quaternions).as_matrix(), positions
        # In two parts, since a float cannot hold nanoseconds since 1970.
        seconds, fractions = np.divmod(times, 1)
        stamps_ns = seconds.astype(np.int64) * 10**9 + np.round(fractions * 1e9).astype(np.int64)
        return Trajectory(stamps_ns, poses)

    @property
    def path(self) -> np.ndarray:
        """The (N, 3) positions."""
        return self.trajectory.T_world_imu[:, :3, 3]

    @cached_property
    def config(self) -> Config:
        """The run's settings, with the sensors as the run refined them."""
        return load_config(self._file("config.yaml"), self._refined())

    def _refined(self) -> dict[str, object]:
        path = self.folder / "calibration.json"
        if not path.exists():
            return {}
        try:
            document = json.loads(read_text(path, _LARGEST_JSON_BYTES, InputError))
            check_version(document["format_version"], str(path))
            lidars = dict(document.get("lidars", {}))
            values = {f"{name}.T_imu_lidar": lidar["T_imu_lidar"] for name, lidar in lidars.items()}
            if "K" in document or not lidars:
                values |= {key: document[name] for key, name in _REFINED.items()}
            return values
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(
                f"{path} is damaged ({error!r}). Remove it to use the values of config.yaml."
            ) from None

    def _file(self, name: str) -> Path:
        if not (self.folder / name).is_file():
            raise InputError(
                f"{self.folder} holds no {name}. Name a folder that `mvlivo run` wrote, once the "
                "run has ended."
            )
        return self.folder / name
