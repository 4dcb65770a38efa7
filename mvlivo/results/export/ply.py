"""PLY: reading the map, also after an editor has saved it, and writing a mesh.

No library suits: plyfile is under the GPL, trimesh and meshio take a text file that is cut short
for a whole one, and Open3D is too large to require of every export.
"""

import os
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from mvlivo.errors import InputError
from mvlivo.measurements import ColouredCloud, MapCloud
from mvlivo.results.formats import (
    AXES,
    CHANNELS,
    VERTEX,
    ply_header,
    ply_vertices,
    read_intensities,
)

_LONGEST_HEADER_BYTES = 65_536
_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_C_TYPES = {"char": "i1", "uchar": "u1", "int": "i4", "uint": "u4", "float": "f4"}  # else NumPy's


class Mesh(NamedTuple):
    vertices: ColouredCloud
    triangles: np.ndarray  # (N, 3) indices, anticlockwise from outside


def read_cloud(path: Path, most: int | None = None) -> MapCloud:
    """Thinned evenly to `most` points."""
    try:
        with path.open("rb") as file:
            vertices = _read_vertices(file)
        names, stride = vertices.dtype.names or (), len(vertices) // (most or len(vertices) + 1) + 1
        own = "intensity" in names
        intensities = vertices["intensity"] if own else read_intensities(path, 0, len(vertices))
        vertices, intensities = vertices[::stride], intensities[::stride].astype(np.float32)
        points = np.column_stack([vertices[axis] for axis in AXES]).astype(np.float32)
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"Cannot read {path} as a PLY cloud: {error}. Copy it again, or repeat the run."
        ) from None
    colours = np.zeros(points.shape, np.uint8)
    for column, channel in enumerate(CHANNELS):
        if channel in names:
            colours[:, column] = vertices[channel]
    finite = np.asarray(np.isfinite(points).all(1))
    if not finite.any():
        raise InputError(f"{path} holds no points. See the warnings in summary.json.")
    cloud = MapCloud(points, colours, intensities)
    return cloud if finite.all() else cloud.taken(finite)


def write_mesh(file: BinaryIO, mesh: Mesh) -> None:
    faces = f"element face {len(mesh.triangles)}", "property list uchar int vertex_indices"
    file.write(ply_header("mvlivo mesh, format 1", len(mesh.vertices.points), VERTEX, *faces))
    file.write(ply_vertices(*mesh.vertices).view(np.uint8).data)
    corners = np.full((len(mesh.triangles), 1), 3, np.uint8)
    file.write(np.hstack([corners, mesh.triangles.astype("<i4").view(np.uint8)]).data)


def _read_vertices(file: BinaryIO) -> np.ndarray:
    head, end, _ = file.read(_LONGEST_HEADER_BYTES).partition(b"end_header")
    if not (head.startswith(b"ply") and end):
        raise ValueError("it has no PLY header")
    file.seek(len(head))
    file.readline()
    encoding, count, fields = _vertex_layout(head.decode(errors="replace"))
    layout = np.dtype([(name, _BYTE_ORDERS[encoding] + kind) for name, kind in fields])
    if not 0 < count < os.fstat(file.fileno()).st_size:
        vertices = np.zeros(0, layout)
    elif encoding == "ascii":
        vertices = np.loadtxt(file, layout, max_rows=count, ndmin=1)
    elif file.tell() + count * layout.itemsize > os.fstat(file.fileno()).st_size:
        vertices = np.zeros(0, layout)
    else:  # mapped, since a dense map may be larger than the memory
        vertices = np.memmap(file, layout, "r", file.tell(), count)
    if len(vertices) != count:
        raise ValueError(f"it ends before the last of its {count} points")
    return vertices


def _vertex_layout(header: str) -> tuple[str, int, list[tuple[str, str]]]:
    """The encoding, the number of vertices, and each property's name and type."""
    encoding, count, fields = "", 0, []
    for line in header.splitlines():
        match line.split():
            case ["format", name, _]:
                encoding = name
            case ["element", "vertex", number]:
                count = int(number)
            case ["element", *_]:
                break
            case ["property", kind, name]:
                fields.append((name, np.dtype(_C_TYPES.get(kind, kind)).str[1:]))
    return encoding, count, fields
