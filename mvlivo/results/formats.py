"""TUM trajectories and PLY clouds."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mvlivo.geometry import so3
from mvlivo.measurements import ColouredCloud, Trajectory

AXES, CHANNELS = ("x", "y", "z"), ("red", "green", "blue")
_VERTEX = np.dtype([("position", "<f4", 3), ("colour", "u1", 3)])


def tum_line(stamp_ns: int, T: np.ndarray) -> str:
    seconds, nanoseconds = divmod(abs(int(stamp_ns)), 10**9)
    position = " ".join(f"{value:.6f}" for value in T[:3, 3])
    quaternion = " ".join(f"{value:.9f}" for value in so3.to_quaternion_xyzw(T[:3, :3]))
    return f"{'-' if stamp_ns < 0 else ''}{seconds}.{nanoseconds:09d} {position} {quaternion}\n"


def tum_text(trajectory: Trajectory) -> str:
    return "".join(map(tum_line, *trajectory))


class PlyWriter:
    """Leaves a valid file after each piece."""

    def __init__(self, file: BinaryIO) -> None:
        self.count, self._file = 0, file
        file.write(_map_header(0))

    def append(self, cloud: ColouredCloud) -> None:
        self._file.seek(0, os.SEEK_END)
        self._file.write(ply_vertices(cloud))
        self.count += len(cloud.points)
        self._file.seek(0)
        self._file.write(_map_header(self.count))


def write_ply(file: BinaryIO, pieces: Iterable[ColouredCloud]) -> None:
    writer = PlyWriter(file)
    for cloud in pieces:
        writer.append(cloud)


def ply_size(path: Path) -> int:
    """The number of points in a file that `write_ply` wrote."""
    return (path.stat().st_size - len(_map_header(0))) // _VERTEX.itemsize


def read_ply(path: Path, most: int) -> Iterator[ColouredCloud]:
    """A file that `write_ply` wrote, in pieces of at most `most` points."""
    with path.open("rb") as file:
        file.seek(len(_map_header(0)))
        while len(vertices := np.fromfile(file, _VERTEX, most)):
            yield ColouredCloud(vertices["position"].copy(), vertices["colour"].copy())


def ply_vertices(cloud: ColouredCloud) -> memoryview:
    positions = cloud.points.astype("<f4", copy=False).view(np.uint8)
    return np.hstack([positions, cloud.colours]).ravel().data


def ply_header(comment: str, vertices: int, *further_lines: str) -> bytes:
    lines = [
        "ply",
        "format binary_little_endian 1.0",
        f"comment {comment}",
        f"element vertex {vertices}",
        *(f"property float {axis}" for axis in AXES),
        *(f"property uchar {channel}" for channel in CHANNELS),
        *further_lines,
        "end_header\n",
    ]
    return "\n".join(lines).encode()


def _map_header(count: int) -> bytes:
    """Of the same length for any count, since the count is known only at the end."""
    return ply_header("mvlivo map, format 1" + "." * (12 - len(str(count))), count)
