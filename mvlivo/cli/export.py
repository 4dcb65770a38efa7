"""`mvlivo export`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from mvlivo.cli.terminal import progress_bar, say
from mvlivo.errors import ConfigError, InputError
from mvlivo.inputs.opening import open_recording
from mvlivo.inputs.recording import Recording
from mvlivo.journal import Journal
from mvlivo.maps.dense.builder import write_dense
from mvlivo.maps.grid import occupancy_grid
from mvlivo.maps.mesh import build_mesh
from mvlivo.maps.replay import PlacedScan, replay
from mvlivo.maps.scratch import RayShelf
from mvlivo.results.export import clouds, poses
from mvlivo.results.export.colmap import write_colmap
from mvlivo.results.export.destination import draft_of
from mvlivo.results.export.nav2 import write_nav2
from mvlivo.results.export.ply import read_cloud, write_mesh
from mvlivo.results.export.result import DENSE_NAME, DENSE_RESOLUTION_M, Result
from mvlivo.results.folder import whole_file
from mvlivo.results.formats import tum_text
from mvlivo.results.picture import draw_map

_IMAGE_STEP_M = 0.2

_CLOUD_FORMS = ("pcd", "las", "laz", "mesh", "colmap")
_DENSE_RESOLUTIONS_M = 0.005, 1.0
_PICTURE_POINTS = 12_000_000


class Options(NamedTuple):
    inputs: Sequence[Path] = ()
    frame: str | None = None
    resolution: float | None = None
    image_step: float | None = None
    dense: bool = False
    heights: tuple[float, float] | None = None
    floor: float | None = None


def export_result(folder: Path, form: str, options: Options, output: Path | None) -> None:
    result = Result(folder, options.dense)
    _refuse_idle(options, form)
    if form in ("mesh", "dense") and output and output.suffix.lower() != ".ply":
        raise ConfigError(f"-o is {output}, but that export is a PLY file. End its name in .ply.")
    target = output or folder / _usual_name(form, options)
    with draft_of(target) as draft:
        content = _WRITERS[form](draft, result, form, options)
    say(f"Wrote {target}, with {content}.")
    if form == "dense":
        draw_dense(target, result)


def write_dense_map(path: Path, result: Result, recording: Recording, resolution: float) -> str:
    with progress_bar() as progress, path.open("wb") as file:
        count, coloured = write_dense(file, result, recording, resolution, progress)
    return f"{count} points, of which {coloured} have a colour"


def draw_dense(path: Path, result: Result) -> None:
    """A picture beside the dense map, unless that name is taken."""
    if not (picture := path.with_suffix(".png")).exists():
        views = draw_map(read_cloud(path, _PICTURE_POINTS), None, result.path, 0.02)
        with whole_file(picture) as file:
            views.write_png(file)
        say(f"Its picture is {picture}")


def _refuse_idle(options: Options, form: str) -> None:
    for name, value, forms in (
        ("INPUT", options.inputs or None, ("tum", "kitti", "colmap", "dense", "nav2")),
        ("--frame", options.frame, ("tum", "kitti")),
        ("--resolution", options.resolution, ("mesh", "dense", "nav2")),
        ("--image-step", options.image_step, ("colmap",)),
        ("--dense", options.dense or None, (*_CLOUD_FORMS, "nav2")),
        ("--heights", options.heights, ("nav2",)),
        ("--floor", options.floor, ("nav2",)),
    ):
        if value is not None and form not in forms:
            raise ConfigError(
                f"{name} is for {', '.join(forms)}, and does nothing for {form}. Leave it out; "
                "-o names what is written."
            )


def _usual_name(form: str, options: Options) -> str:
    frame, dense = options.frame, "dense_" * options.dense
    stem = f"poses_{frame.strip('/').replace('/', '_')}" if frame else "poses"
    names = {"tum": f"{stem}.tum", "kitti": f"{stem}.txt", "mesh": f"{dense}mesh.ply"}
    names |= {
        "colmap": f"{dense}colmap",
        "dense": DENSE_NAME,
        "nav2": "nav2",
        "geojson": "path.geojson",
    }
    return names.get(form, f"{'dense' if dense else 'map'}.{form}")


# Each of these writes to `path`, and returns what it wrote, in words.


def _cloud(path: Path, result: Result, form: str, _: Options) -> str:
    with path.open("wb") as file:
        if form == "pcd":
            clouds.write_pcd(file, result.cloud)
        else:
            clouds.write_las(file, result.cloud, form == "laz", result.georeference)
    is_on_earth = form != "pcd" and result.georeference is not None
    return f"{len(result.cloud.points)} points" + " in UTM coordinates" * is_on_earth


def _mesh(path: Path, result: Result, _: str, options: Options) -> str:
    mesh, resolution = build_mesh(result, options.resolution)
    with path.open("wb") as file:
        write_mesh(file, mesh)
    return f"{len(mesh.triangles)} triangles at a resolution of {resolution:.2g} m"


def _poses(path: Path, result: Result, form: str, options: Options) -> str:
    frame = options.frame or poses.own_frame(result.config)
    trajectory = poses.trajectory_of(frame, result, options.inputs)
    path.write_text(tum_text(trajectory) if form == "tum" else poses.kitti_text(trajectory))
    return f"{len(trajectory.stamps_ns)} poses of the frame {frame}"


def _geojson(path: Path, result: Result, _: str, options: Options) -> str:
    path.write_text(poses.geojson_text(result))
    return f"a path of {len(result.path)} places"


def _colmap(path: Path, result: Result, _: str, options: Options) -> str:
    step_m = _IMAGE_STEP_M if options.image_step is None else options.image_step
    return write_colmap(path, result, options.inputs, step_m)


def _dense(path: Path, result: Result, _: str, options: Options) -> str:
    resolution = DENSE_RESOLUTION_M if options.resolution is None else options.resolution
    least, most = _DENSE_RESOLUTIONS_M
    if not least <= resolution <= most:
        raise ConfigError(f"--resolution is {resolution:g}, but must lie from {least} to {most} m.")
    if not options.inputs:
        raise InputError(
            "A result keeps no scans or images, so name its recording too: "
            "mvlivo export RESULT_DIR dense INPUT..."
        )
    with open_recording(options.inputs, result.config, Journal(quiet=True)) as recording:
        return write_dense_map(path, result, recording, resolution)


def _nav2(path: Path, result: Result, _: str, options: Options) -> str:
    low, high = options.heights or (None, None)
    given = {"resolution_m": options.resolution, "min_height_m": low, "max_height_m": high}
    given |= {"floor_m": options.floor}
    config = result.config.updated({f"grid.{k}": v for k, v in given.items() if v is not None})
    rays = RayShelf(path.parent) if options.inputs else None
    if rays is not None:
        lidars_only = config.updated({"mode": config.mode.replace("livo", "lio")})
        with (
            open_recording(options.inputs, lidars_only, Journal(quiet=True)) as recording,
            progress_bar() as progress,
        ):
            for seconds, scan in replay(result, recording):
                if isinstance(scan, PlacedScan):
                    rays.append(scan.some_rays())
                    progress("Reading", seconds / recording.seconds)
    elif not (config.map.clean or result.dense):
        say("Without the recording, what moved stays in the grid. Name it after nav2.", "yellow")
    points = result.thinned_cloud(_PICTURE_POINTS).points
    grid = occupancy_grid(points, result.path, rays.near if rays else None, config.grid)
    write_nav2(path, *grid)
    height, width = grid.cells.shape
    return f"map.yaml and an image of {width} by {height} cells of {grid.resolution:g} m"


_WRITERS: dict[str, Callable[[Path, Result, str, Options], str]] = {
    **dict.fromkeys(("pcd", "las", "laz"), _cloud),
    **dict.fromkeys(("tum", "kitti"), _poses),
    **{"mesh": _mesh, "colmap": _colmap, "dense": _dense, "nav2": _nav2, "geojson": _geojson},
}
