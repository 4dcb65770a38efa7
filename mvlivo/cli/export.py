"""`mvlivo export`."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mvlivo.cli.terminal import say
from mvlivo.errors import ConfigError
from mvlivo.maps.mesh import build_mesh
from mvlivo.results.export import clouds, poses
from mvlivo.results.export.colmap import write_colmap
from mvlivo.results.export.destination import draft_of
from mvlivo.results.export.ply import write_mesh
from mvlivo.results.export.result import Result
from mvlivo.results.formats import tum_text

_IMAGE_STEP_M = 0.2


class Options(NamedTuple):
    inputs: Sequence[Path]
    frame: str | None
    resolution: float | None
    image_step: float | None


def export_result(folder: Path, form: str, options: Options, output: Path | None) -> None:
    result = Result(folder)
    _refuse_idle(options, form)
    if form == "mesh" and output and output.suffix.lower() != ".ply":
        raise ConfigError(f"-o is {output}, but the mesh is a PLY file. End its name in .ply.")
    target = output or folder / _usual_name(form, options.frame)
    with draft_of(target) as draft:
        content = _write(draft, result, form, options)
    say(f"Wrote {target}, with {content}.")


def _refuse_idle(options: Options, form: str) -> None:
    for name, value, forms in (
        ("INPUT", options.inputs or None, ("tum", "kitti", "colmap")),
        ("--frame", options.frame, ("tum", "kitti")),
        ("--resolution", options.resolution, ("mesh",)),
        ("--image-step", options.image_step, ("colmap",)),
    ):
        if value is not None and form not in forms:
            raise ConfigError(
                f"{name} is for {', '.join(forms)}, and does nothing for {form}. Leave it out; "
                "-o names what is written."
            )


def _usual_name(form: str, frame: str | None) -> str:
    stem = f"poses_{frame.strip('/').replace('/', '_')}" if frame else "poses"
    names = {"tum": f"{stem}.tum", "kitti": f"{stem}.txt", "mesh": "mesh.ply", "colmap": "colmap"}
    return names.get(form, f"map.{form}")


def _write(path: Path, result: Result, form: str, options: Options) -> str:
    """Returns what was written, in words."""
    if form == "colmap":
        step_m = _IMAGE_STEP_M if options.image_step is None else options.image_step
        return write_colmap(path, result, options.inputs, step_m)
    if form in ("tum", "kitti"):
        frame = options.frame or poses.own_frame(result.config)
        trajectory = poses.trajectory_of(frame, result, options.inputs)
        path.write_text(tum_text(trajectory) if form == "tum" else poses.kitti_text(trajectory))
        return f"{len(trajectory.stamps_ns)} poses of the frame {frame}"
    with path.open("wb") as file:
        if form == "mesh":
            mesh, resolution = build_mesh(result, options.resolution)
            write_mesh(file, mesh)
            return f"{len(mesh.triangles)} triangles at a resolution of {resolution:.2g} m"
        if form == "pcd":
            clouds.write_pcd(file, result.cloud)
        else:
            clouds.write_las(file, result.cloud, compress=form == "laz")
    return f"{len(result.cloud.points)} points"
