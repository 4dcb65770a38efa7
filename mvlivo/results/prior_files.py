"""What `slam.localize` names, as a map to localise in."""

import contextlib
import io
from pathlib import Path

import numpy as np

from mvlivo.errors import InputError
from mvlivo.extras import load_open3d
from mvlivo.results.atlas import Atlas
from mvlivo.slam.localisation.prior_map import AtlasMap, PriorMap

_FEWEST_POINTS = 100
_FARTHEST_M = 1e8


def read_prior_map(path: Path, voxel_size: float) -> PriorMap:
    if not path.exists():
        raise InputError(f"There is no map at {path}. Name an atlas, or a PLY or PCD file.")
    if path.is_file():
        return PriorMap(_read_cloud(path), voxel_size)
    atlas = Atlas(path, voxel_size)
    if not atlas.runs:
        raise InputError(
            f"{path} is no atlas: it has no atlas.json. Make one with --atlas, or name a PLY or "
            "PCD file, such as a result's map.ply."
        )
    return AtlasMap(*atlas.load(), voxel_size)


def _read_cloud(path: Path) -> np.ndarray:
    kind = path.suffix.lower().lstrip(".")
    if kind not in ("ply", "pcd"):
        raise InputError(f"{path} is no .ply or .pcd file. Name one, or an atlas's folder.")
    open3d = load_open3d("Localising in a PLY or PCD file")
    # Of a file that is cut short, Open3D returns a part, and only prints that it failed.
    with (
        open3d.utility.VerbosityContextManager(open3d.utility.VerbosityLevel.Warning),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        try:
            points = np.asarray(open3d.io.read_point_cloud(str(path), format=kind).points)
            if len(points) and not points[:, 0].any():  # it takes a PCD's binary doubles for 0
                points = open3d.t.io.read_point_cloud(str(path), kind).point.positions.numpy()
            if kind == "pcd" and _lines_of_points(path) < len(points):  # and makes up the rest
                points = points[:0]
        except (RuntimeError, MemoryError, KeyError, OSError):
            points = np.zeros((0, 3))
    points = points[(np.abs(points) < _FARTHEST_M).all(1)]
    if "failed" in printed.getvalue() or len(points) < _FEWEST_POINTS:
        raise InputError(
            f"{path} is damaged, cut short, or holds fewer than {_FEWEST_POINTS} points. "
            "Save it again as PLY or PCD, with x, y and z in metres."
        )
    return points


def _lines_of_points(pcd: Path) -> float:
    """Infinite if the file is not text."""
    with pcd.open("rb") as file:
        data = next((line for line in file if line.lstrip().startswith(b"DATA")), b"")
        return sum(bool(line.strip()) for line in file) if b"ascii" in data else np.inf
