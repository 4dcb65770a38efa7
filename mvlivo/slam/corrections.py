"""What a back end says about the odometry: where its frame lies in the map, now and throughout."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mvlivo.geometry.earth import Georeference
from mvlivo.slam import tuning
from mvlivo.slam.ba.window import WindowFrame


class Status(NamedTuple):
    T_map_odom: np.ndarray | None  # None until the place is found
    text: str
    lost: bool = False
    georeference: Georeference | None = None  # of the map, as it lies around the rig
    loops: int = 0  # that have been closed
    fit: float | None = None  # when localising: the share of the last keyframe that fits the map


class Corrections(NamedTuple):
    """One row for each scan. A row also serves what comes between it and the next."""

    numbers: np.ndarray
    stamps_ns: np.ndarray
    T_map_odom: np.ndarray
    anchors: np.ndarray  # the index of the one that is nearest in time

    def rows_of_frames(self, numbers: np.ndarray) -> np.ndarray:
        return np.maximum(np.searchsorted(self.numbers, numbers, "right") - 1, 0)

    def at_stamps(self, stamps_ns: np.ndarray) -> np.ndarray:
        rows = np.maximum(np.searchsorted(self.stamps_ns, stamps_ns, "right") - 1, 0)
        return self.T_map_odom[rows]


class ScanPose(NamedTuple):
    """What stays of a scan."""

    number: int
    stamp_ns: int
    segment: int
    T_local_imu: np.ndarray
    T_odom_imu: np.ndarray

    @classmethod
    def of(cls, scan: WindowFrame) -> "ScanPose":
        frame = scan.frame
        return cls(frame.number, frame.stamp_ns, frame.segment, scan.pose, frame.state.T_world_imu)


def interpolate_corrections(
    path: list[ScanPose], anchors: list[ScanPose], T_map_local: np.ndarray
) -> Corrections:
    """Blend the anchors' corrections over the path between them, but not across a restart."""
    numbers, stamps_ns, segments, T_local_imu, T_odom_imu = map(np.array, zip(*path, strict=True))
    _, times, owners, _, _ = map(np.array, zip(*anchors, strict=True))
    last = np.maximum(np.searchsorted(owners, segments, "right") - 1, 0)
    first = np.minimum(np.searchsorted(owners, segments), last)
    after = np.clip(np.searchsorted(times, stamps_ns), first, last)
    before = np.maximum(after - 1, first)
    shares = np.clip(
        (stamps_ns - times[before]) / np.maximum(times[after] - times[before], 1), 0, 1
    )

    early, late = T_map_local[before] @ T_local_imu, T_map_local[after] @ T_local_imu
    rotations = Rotation.from_matrix(late[:, :3, :3] @ early[:, :3, :3].swapaxes(1, 2)).as_rotvec()
    poses = early + shares[:, None, None] * (late - early)
    poses[:, :3, :3] = (
        Rotation.from_rotvec(shares[:, None] * rotations).as_matrix() @ early[:, :3, :3]
    )
    nearest = np.where(shares < 0.5, before, after)
    return Corrections(numbers, stamps_ns, poses @ np.linalg.inv(T_odom_imu), nearest)


def keep_bounded(*columns: list[Any]) -> None:
    """For a run of days: the older half of these lists, which go together, is thinned."""
    if len(columns[0]) > tuning.MOST_KEPT_POSES:
        for column in columns:
            del column[1 : tuning.MOST_KEPT_POSES // 2 : 2]
