"""Splitting a saved map in two, a batch at a time, so that its size does not matter."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mvlivo.geometry.voxel_table import cell_keys
from mvlivo.maps import tuning
from mvlivo.maps.ray_log import LoggedScan, Rays
from mvlivo.maps.votes import seen_through
from mvlivo.measurements import ColouredCloud, Trajectory
from mvlivo.results.folder import whole_file
from mvlivo.results.formats import PlyWriter, ply_size, read_ply

_BATCH_POINTS = 4_000_000  # about 350 MB of work space
_BLOCK_M = 4.0


class Cleaned(NamedTuple):
    kept_points: int
    removed_points: int
    kept: ColouredCloud  # these two are thinned alike, for a picture
    removed: ColouredCloud


def clean_saved_map(
    map_path: Path,
    removed_path: Path,
    scans: Sequence[LoggedScan],
    trajectory: Trajectory,
    picture_points: int,
) -> Cleaned:
    """The map stays as it is until both parts are whole. `trajectory` is in the map's frame."""
    stride = ply_size(map_path) // picture_points + 1
    nothing = ColouredCloud(np.zeros((0, 3), np.float32), np.zeros((0, 3), np.uint8))
    samples = [nothing], [nothing]
    with whole_file(map_path) as kept_file, whole_file(removed_path) as removed_file:
        writers = PlyWriter(kept_file), PlyWriter(removed_file)
        for cloud in read_ply(map_path, _BATCH_POINTS):
            gone = seen_through(cloud.points, _rays_near(cloud.points, scans, trajectory))
            for writer, sample, chosen in zip(writers, samples, (~gone, gone), strict=True):
                part = ColouredCloud(cloud.points[chosen], cloud.colours[chosen])
                writer.append(part)
                sample.append(ColouredCloud(*(array[::stride].copy() for array in part)))
    kept, removed = (
        ColouredCloud(*map(np.concatenate, zip(*sample, strict=True))) for sample in samples
    )
    return Cleaned(writers[0].count, writers[1].count, kept, removed)


def prepare_cleaning() -> None:
    """Compile the kernels now."""
    seen_through(np.ones((1, 3), np.float32), [Rays(np.zeros((1, 3)), np.ones((1, 3)))])


def _rays_near(
    points: np.ndarray, scans: Sequence[LoggedScan], trajectory: Trajectory
) -> Iterator[Rays]:
    """Those of the scans that have a pose, and may be within reach of a point."""
    _, firsts = np.unique(cell_keys(points, _BLOCK_M, 0.0, 0), return_index=True)
    landmarks = points[firsts]
    poses = dict(zip(trajectory.stamps_ns.tolist(), trajectory.T_world_imu, strict=True))
    for scan in scans:
        if (T := poses.get(scan.stamp_ns)) is not None:
            offsets = landmarks - T[:3, 3]
            if (
                np.einsum("ij,ij->i", offsets, offsets).min()
                < (tuning.RAY_REACH_M + 2 * _BLOCK_M) ** 2
            ):
                yield scan.rays(T)
