"""TUM trajectories and PLY clouds."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mvlivo.geometry import so3
from mvlivo.measurements import MapCloud, Trajectory
from mvlivo.results.folder import whole_file, writing

AXES, CHANNELS = ("x", "y", "z"), ("red", "green", "blue")
VERTEX = np.dtype([*((axis, "<f4") for axis in AXES), *((name, "u1") for name in CHANNELS)])
DENSE_VERTEX = np.dtype(
    [*VERTEX.descr, *((name, "<f4") for name in ("intensity", "nx", "ny", "nz"))]
)
_INTENSITY = np.dtype([("intensity", "<f4")])
MAP_TITLE, _INTENSITY_TITLE = "mvlivo map, format 1", "mvlivo intensities, format 1"


def dense_title(resolution: float) -> str:
    return f"mvlivo dense map, format 1, resolution {resolution:.6g} m "


def dense_resolution(path: Path) -> float | None:
    """None if an editor has dropped the header's comment."""
    with path.open("rb") as file:
        found = re.search(rb"resolution ([\d.]+) m", file.read(200))
    return float(found[1]) if found else None


def tum_line(stamp_ns: int, T: np.ndarray) -> str:
    seconds, nanoseconds = divmod(abs(int(stamp_ns)), 10**9)
    position = " ".join(f"{value:.6f}" for value in T[:3, 3].tolist())
    quaternion = " ".join(f"{value:.9f}" for value in so3.to_quaternion_xyzw(T[:3, :3]).tolist())
    return f"{'-' if stamp_ns < 0 else ''}{seconds}.{nanoseconds:09d} {position} {quaternion}\n"


def tum_text(trajectory: Trajectory) -> str:
    return "".join(map(tum_line, *trajectory))


class PlyWriter:
    """Leaves a valid file after each piece."""

    def __init__(self, file: BinaryIO, title: str, layout: np.dtype) -> None:
        self.count, self._file, self._title, self._layout = 0, file, title, layout
        file.write(_growing_header(title, 0, layout))

    def append(self, vertices: np.ndarray) -> None:
        self._file.seek(0, os.SEEK_END)
        self._file.write(vertices.view(np.uint8).data)
        self.count += len(vertices)
        self._file.seek(0)
        self._file.write(_growing_header(self._title, self.count, self._layout))


class MapWriter:
    """The layout of map.ply is fixed, so the intensities go to a file beside it."""

    def __init__(self, file: BinaryIO, intensity_file: BinaryIO) -> None:
        self.points = PlyWriter(file, MAP_TITLE, VERTEX)
        self._intensities = PlyWriter(intensity_file, _INTENSITY_TITLE, _INTENSITY)
        self.has_intensities = False

    def append(self, cloud: MapCloud) -> None:
        self.points.append(ply_vertices(cloud.points, cloud.colours))
        self._intensities.append(cloud.intensities.astype("<f4"))
        self.has_intensities |= bool(cloud.intensities.any())


@contextmanager
def map_writer(path: Path) -> Iterator[MapWriter]:
    with whole_file(intensity_path(path)) as intensity_file, whole_file(path) as file:
        yield (writer := MapWriter(file, intensity_file))
    if not writer.has_intensities:
        with writing(path):
            intensity_path(path).unlink()


def intensity_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}_intensity.ply")


def ply_size(path: Path) -> int:
    """The number of points in a map that `map_writer` wrote."""
    return (path.stat().st_size - len(_growing_header(MAP_TITLE, 0, VERTEX))) // VERTEX.itemsize


def read_ply(path: Path, most: int) -> Iterator[MapCloud]:
    """A map that `map_writer` wrote, in pieces of at most `most` points."""
    with path.open("rb") as file:
        file.seek(len(_growing_header(MAP_TITLE, 0, VERTEX)))
        for first in range(0, ply_size(path), most):
            rows = np.fromfile(file, VERTEX, most).view(np.uint8).reshape(-1, VERTEX.itemsize)
            intensities = read_intensities(path, first, len(rows))
            yield MapCloud(rows[:, :12].copy().view("<f4"), rows[:, 12:].copy(), intensities)


def read_intensities(map_path: Path, first: int, count: int) -> np.ndarray:
    """Zeros if the map has none, or is no longer the one that they go with."""
    path, header = intensity_path(map_path), _growing_header(_INTENSITY_TITLE, 0, _INTENSITY)
    with map_path.open("rb") as file:
        is_own = MAP_TITLE.encode() in file.read(100)
    size = len(header) + _INTENSITY.itemsize * ply_size(map_path)
    if not (is_own and path.is_file() and path.stat().st_size == size):
        return np.zeros(count, np.float32)
    return np.fromfile(path, "<f4", count, offset=len(header) + _INTENSITY.itemsize * first)


def ply_vertices(points: np.ndarray, colours: np.ndarray) -> np.ndarray:
    return np.hstack([points.astype("<f4", copy=False).view(np.uint8), colours]).view(VERTEX)[:, 0]


def ply_header(comment: str, vertices: int, layout: np.dtype, *further_lines: str) -> bytes:
    types = {"f": "float", "u": "uchar"}
    lines = [
        "ply",
        "format binary_little_endian 1.0",
        f"comment {comment}",
        f"element vertex {vertices}",
        *(f"property {types[layout[name].kind]} {name}" for name in layout.names or ()),
        *further_lines,
        "end_header\n",
    ]
    return "\n".join(lines).encode()


def _growing_header(title: str, count: int, layout: np.dtype) -> bytes:
    """Of the same length for any count, since the count is known only at the end."""
    return ply_header(title + "." * (12 - len(str(count))), count, layout)
