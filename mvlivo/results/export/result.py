"""What a run left in its folder."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mvlivo.config.files import check_version, load_config
from mvlivo.config.schema import Config
from mvlivo.config.text import read_text
from mvlivo.errors import InputError
from mvlivo.geometry.earth import Georeference
from mvlivo.inputs.trajectories import read_poses
from mvlivo.measurements import MapCloud, Trajectory
from mvlivo.results.export.ply import read_cloud
from mvlivo.results.formats import dense_resolution

DENSE_NAME, DENSE_RESOLUTION_M = "dense.ply", 0.02
_LARGEST_JSON_BYTES = 10_000_000
_REFINED = {"T_imu_camera": "T_imu_camera", "K": "K", "time_offset_s": "time_offset"}


class _Refinement(NamedTuple):
    settings: dict[str, object]
    beam_elevations: dict[str, float]


@dataclass(frozen=True)
class Result:
    """Each file is read when it is first needed, so one that is missing stops only its users."""

    folder: Path
    dense: bool = False  # the cloud is dense.ply, and not map.ply

    def __post_init__(self) -> None:
        object.__setattr__(self, "folder", Path(self.folder))  # programs may give text
        if not self.folder.is_dir():
            raise InputError(f"{self.folder} is no folder. Name one that `mvlivo run` wrote.")

    @cached_property
    def cloud(self) -> MapCloud:
        return read_cloud(self.cloud_path)

    def thinned_cloud(self, most: int) -> MapCloud:
        return read_cloud(self.cloud_path, most)

    @property
    def spacing(self) -> float:
        """Of the cloud's points."""
        if self.dense:
            return dense_resolution(self.cloud_path) or DENSE_RESOLUTION_M
        return self.config.map.point_spacing_m

    @property
    def cloud_path(self) -> Path:
        if self.dense and not (self.folder / DENSE_NAME).is_file():
            raise InputError(
                f"{self.folder} holds no {DENSE_NAME}. Make it first: mvlivo export RESULT_DIR "
                "dense INPUT..."
            )
        if not (self.dense or (self.folder / "map.ply").exists() or self._was_mapping):
            raise InputError(
                f"{self.folder} holds no map.ply, since its run had map.enabled set to false. Make "
                "a dense map with `mvlivo export RESULT_DIR dense INPUT...`, and add --dense."
            )
        return self._file(DENSE_NAME if self.dense else "map.ply")

    @property
    def _was_mapping(self) -> bool:
        return not (self.folder / "config.yaml").is_file() or self.config.map.enabled

    @cached_property
    def trajectory(self) -> Trajectory:
        """Of the IMU, or of the LiDAR in mode lo."""
        return self._poses("trajectory.tum")

    @cached_property
    def odometry(self) -> Trajectory:
        """The poses as they were first reported, before any later correction."""
        return self._poses("odometry.tum")

    @cached_property
    def summary(self) -> dict[str, Any]:
        with _document(self._file("summary.json"), "Run `mvlivo recover` on it.") as document:
            return dict(document)

    def _poses(self, name: str) -> Trajectory:
        path = self._file(name)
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
        return load_config(self._file("config.yaml"), self._refinement.settings)

    @cached_property
    def georeference(self) -> Georeference | None:
        """None if the map has no place on Earth, or no heading."""
        if not (path := self.folder / "georeference.json").exists():
            return None
        with _document(path, "Remove it to export in the map's own frame.") as document:
            found = Georeference.from_document(document)
        return found if found.has_heading else None

    def beam_elevation(self, lidar: str) -> float:
        return self._refinement.beam_elevations.get(lidar, 0.0)

    @cached_property
    def _refinement(self) -> _Refinement:
        path = self.folder / "calibration.json"
        if not path.exists():
            return _Refinement({}, {})
        with _document(path, "Remove it to use the values of config.yaml.") as document:
            lidars, values = dict(document.get("lidars", {})), {}
            for name, lidar in lidars.items():
                values[f"{name}.T_imu_lidar"] = lidar["T_imu_lidar"]
                values[f"{name}.time_offset_s"] = lidar["time_offset"]
            cameras = dict(document.get("cameras", {}))
            if "K" in document or not (lidars or cameras):
                cameras["camera"] = document
            for name, camera in cameras.items():
                values |= {f"{name}.{key}": camera[own] for key, own in _REFINED.items()}
                if "readout_time" in camera:
                    values[f"{name}.readout_time_s"] = camera["readout_time"]
            elevations = {name: float(lidar["beam_elevation"]) for name, lidar in lidars.items()}
            return _Refinement(values, elevations)

    def _file(self, name: str) -> Path:
        if not (self.folder / name).is_file():
            raise InputError(
                f"{self.folder} holds no {name}. Name a folder that `mvlivo run` wrote, once the "
                "run has ended."
            )
        return self.folder / name


@contextmanager
def _document(path: Path, remedy: str) -> Iterator[Any]:
    try:
        document = json.loads(read_text(path, _LARGEST_JSON_BYTES, InputError))
        check_version(document["format_version"], str(path))
        yield document
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). {remedy}") from None
