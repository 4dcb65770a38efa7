"""A sample of every scan's rays, on disk and in the rig's frame, so that poses can change later."""

import errno
import os
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mvlivo.geometry import se3
from mvlivo.journal import Journal
from mvlivo.maps import tuning
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.lio.deskew import Sweep, world_points
from mvlivo.results.folder import unnamed_file

_RAY = np.dtype([("end", "f4", 3), ("time", "f2")])  # in the IMU frame at the scan's end


class Rays(NamedTuple):
    """Those of one scan, in the world."""

    origins: np.ndarray  # (N, 3): where the LiDAR was as it fired each
    ends: np.ndarray


class _RayFile:
    """Unnamed, and gone with its last user. It only grows, so readers need no lock."""

    def __init__(self, folder: Path) -> None:
        self._descriptor = unnamed_file(folder, self)
        self._size = 0

    def append(self, rays: np.ndarray) -> slice:
        disk = os.fstatvfs(self._descriptor)
        if disk.f_blocks and disk.f_bavail * disk.f_frsize < self._size:
            raise OSError(errno.ENOSPC, "They take half of the room on the disk")
        with open(self._descriptor, "wb", closefd=False) as file:
            file.write(rays.tobytes())
        self._size += rays.nbytes
        return slice(self._size - rays.nbytes, self._size)

    def read(self, place: slice) -> np.ndarray:
        return np.frombuffer(
            os.pread(self._descriptor, place.stop - place.start, place.start), _RAY
        )


class LoggedScan(NamedTuple):
    stamp_ns: int
    file: _RayFile
    place: slice
    lidar_position: np.ndarray  # in the IMU frame, like the velocity
    velocity: np.ndarray

    def rays(self, T_world_imu: np.ndarray) -> Rays:
        rays = self.file.read(self.place)
        origins = self.lidar_position + rays["time"][:, None] * self.velocity
        return Rays(se3.apply(T_world_imu, origins), se3.apply(T_world_imu, rays["end"]))


class RayLog:
    """If the disk runs short, it gives its room back: the results matter more than cleaning."""

    def __init__(self, journal: Journal) -> None:
        self.folder = Path(tempfile.gettempdir())  # where the file will be made
        self.scans: list[LoggedScan] = []
        self._journal = journal
        self._given_up = False
        self._visits: Counter[tuple[float, ...]] = Counter()

    def add(self, frame: OdometryFrame) -> None:
        place = tuple((frame.belief.state.position // tuning.LOGGED_PLACE_M).tolist())
        if self._given_up or self._visits[place] >= tuning.SCANS_A_PLACE:
            return
        self._visits[place] += 1
        try:
            file = self.scans[-1].file if self.scans else _RayFile(self.folder)
            places = [file.append(_chosen_rays(frame, sweep)) for sweep in frame.sweeps]
        except OSError as error:
            self.scans, self._given_up = [], True
            self._journal.warn(
                "cleaning",
                f"The map will not be cleaned, since the rays cannot be kept in {self.folder}: "
                f"{error.strerror}. Choose another folder, or make room.",
            )
            return
        state = frame.belief.state
        velocity = state.velocity @ state.R_world_imu
        self.scans += [
            LoggedScan(frame.belief.stamp_ns, file, place, sweep.origin, velocity)
            for place, sweep in zip(places, frame.sweeps, strict=True)
        ]


def _chosen_rays(frame: OdometryFrame, dense: Sweep) -> np.ndarray:
    """At random, since a stride could fall in step with the LiDAR's rings."""
    state = frame.belief.state
    draws = np.random.default_rng(frame.number).random(len(dense.points))
    chosen = np.flatnonzero(draws < tuning.MAX_LOGGED_RAYS / len(draws))
    sweep = dense._replace(points=dense.points[chosen], times=dense.times[chosen])
    rays = np.empty(len(chosen), _RAY)
    rays["end"] = se3.apply(se3.inverse(state.T_world_imu), world_points(sweep, state))
    rays["time"] = sweep.times
    return rays
