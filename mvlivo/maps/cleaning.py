"""Splitting a saved map in two, a batch at a time, so that its size does not matter."""

from collections.abc import Iterator, Sequence
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mvlivo.maps.ray_log import LoggedScan, Rays
from mvlivo.maps.votes import seen_through, within_reach
from mvlivo.measurements import MapCloud, Trajectory
from mvlivo.results.formats import map_writer, ply_size, read_ply

_BATCH_POINTS = 4_000_000  # about 350 MB of work space


class Cleaned(NamedTuple):
    kept_points: int
    removed_points: int
    kept: MapCloud  # these two are thinned alike, for a picture
    removed: MapCloud


def clean_saved_map(
    map_path: Path,
    removed_path: Path,
    scans: Sequence[LoggedScan],
    trajectory: Trajectory,
    picture_points: int,
) -> Cleaned:
    """The map stays as it is until both parts are whole. `trajectory` is in the map's frame."""
    stride = ply_size(map_path) // picture_points + 1
    samples: tuple[list[MapCloud], list[MapCloud]] = [], []
    with map_writer(map_path) as kept, map_writer(removed_path) as removed:
        for cloud in read_ply(map_path, _BATCH_POINTS):
            gone = seen_through(cloud.points, rays_near(cloud.points, scans, trajectory))
            for writer, sample, chosen in zip((kept, removed), samples, (~gone, gone), strict=True):
                writer.append(part := cloud.taken(chosen))
                sample.append(part.taken(slice(None, None, stride)))
    return Cleaned(kept.points.count, removed.points.count, *map(MapCloud.joined, samples))


def prepare_cleaning() -> None:
    """Compile the kernels now."""
    seen_through(np.ones((1, 3), np.float32), [Rays(np.zeros((1, 3)), np.ones((1, 3)))])


def rays_near(
    points: np.ndarray, scans: Sequence[LoggedScan], trajectory: Trajectory
) -> Iterator[Rays]:
    """Those of the scans that have a pose, and may be within reach of a point."""
    poses = dict(zip(trajectory.stamps_ns.tolist(), trajectory.T_world_imu, strict=True))
    placed = [(scan, poses[scan.stamp_ns]) for scan in scans if scan.stamp_ns in poses]
    is_near = within_reach(points, np.reshape([T[:3, 3] for _, T in placed], (-1, 3)))
    return (scan.rays(T) for scan, T in compress(placed, is_near))
