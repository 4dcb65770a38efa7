"""The commands and their options. Each imports its work late, so that --help is instant."""

import atexit
import gc
import signal
import sys
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mvlivo.cli import terminal
from mvlivo.errors import ConfigError, MvlivoError
from mvlivo.process import tune_process
from mvlivo.results.folder import writing
from mvlivo.version import __version__

if TYPE_CHECKING:
    from mvlivo.config.schema import Config

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Inputs = Annotated[
    list[Path],
    typer.Argument(
        metavar="INPUT...", help="ROS 1 or ROS 2 bags of one recording, or a KITTI raw drive."
    ),
]
ConfigSource = Annotated[
    str | None, typer.Option("--config", "-c", help="A preset's name or a YAML file.")
]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", "-s", metavar="KEY=VALUE", help="Override a setting.")
]
Folder = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="The result folder; by default, one in results/."),
]
Mode = Annotated[str | None, typer.Option(metavar="livo|lio|lo", help="Which sensors to use.")]
Start = Annotated[float | None, typer.Option(help="Seconds of the recording to skip.")]
Duration = Annotated[float | None, typer.Option(help="Seconds of the recording to use.")]
ResultDir = Annotated[
    Path, typer.Argument(metavar="RESULT_DIR", help="A folder that `mvlivo run` wrote.")
]
Slam = Annotated[bool, typer.Option("--slam", help="Adjust bundles and close loops.")]
AtlasDir = Annotated[
    str, typer.Option(metavar="DIR", help="Join this atlas, and add the run to it.")
]
PriorMap = Annotated[
    str, typer.Option(metavar="ATLAS|CLOUD", help="Report poses in this map's frame.")
]
Clean = Annotated[bool, typer.Option("--clean", help="Take moving objects out of the map.")]
Protocol = Annotated[
    str | None,
    typer.Option(metavar="evo|m2dgr|ntu_viral", help="Pair poses as this program or dataset does."),
]
Dense = Annotated[bool, typer.Option("--dense", help="Take dense.ply in place of map.ply.")]


class Format(Enum):
    PCD = "pcd"
    LAS = "las"
    LAZ = "laz"
    MESH = "mesh"
    TUM = "tum"
    KITTI = "kitti"
    COLMAP = "colmap"
    DENSE = "dense"
    NAV2 = "nav2"
    GEOJSON = "geojson"


@app.callback(invoke_without_command=True)
def _overview(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """LiDAR-inertial-visual odometry and mapping."""
    if version:
        terminal.say(f"mvlivo {__version__}")
        raise typer.Exit


@app.command()
def demo(output: Folder = None) -> None:
    """Simulate a short walk, run it, and print the error."""
    from mvlivo.cli.demo import run_demo

    run_demo(output or Path("results/demo"))


@app.command()
def run(
    inputs: Inputs,
    config: ConfigSource = None,
    assignments: Assignments = None,
    output: Folder = None,
    mode: Mode = None,
    start: Start = None,
    duration: Duration = None,
    slam: Slam = False,
    atlas: AtlasDir = "",
    localize: PriorMap = "",
    clean: Clean = False,
    view: Annotated[bool, typer.Option("--view", help="Watch the run in Rerun.")] = False,
    view_file: Annotated[
        Path | None, typer.Option(metavar="FILE.rrd", help="Save that view; it needs no screen.")
    ] = None,
) -> None:
    """Estimate a recording's trajectory and coloured map."""
    loaded = _with_flags(
        _config(config, assignments, mode, start, duration), slam, atlas, localize, clean
    )
    from mvlivo.cli.run import run_inputs

    run_inputs(
        inputs, loaded, output or Path("results") / inputs[0].absolute().stem, view, view_file
    )


@app.command()
def batch(
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for all results.")],
    inputs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[INPUT...]", help="Recordings, or folders of them."),
    ] = None,
    config: ConfigSource = None,
    assignments: Assignments = None,
    truth: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Ground truth, by the recordings' names.")
    ] = None,
    scheduler: Annotated[
        str, typer.Option(metavar="ADDRESS", help="A Dask scheduler whose workers share the files.")
    ] = "",
    protocol: Protocol = None,
    rescore: Annotated[
        bool, typer.Option("--rescore", help="Score the folder's results anew, and run nothing.")
    ] = False,
    compare: Annotated[
        list[Path] | None,
        typer.Option(metavar="DIR", help="Set another batch's ATEs beside these."),
    ] = None,
    mode: Mode = None,
    start: Start = None,
    duration: Duration = None,
    slam: Slam = False,
    atlas: AtlasDir = "",
    localize: PriorMap = "",
    clean: Clean = False,
) -> None:
    """Run many recordings side by side, and make one table of them."""
    loaded = _with_flags(
        _config(config, assignments, mode, start, duration), slam, atlas, localize, clean
    )
    loaded = loaded.updated({"eval.protocol": protocol} if protocol else {})
    from mvlivo.cli.batch import batch as run_batch

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the table is written
    run_batch(inputs or [], loaded, output, truth, scheduler, rescore, compare or [])


@app.command()
def check(
    inputs: Inputs,
    config: ConfigSource = None,
    assignments: Assignments = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The PNG file for the overlay.")
    ] = Path("overlay.png"),
    mode: Mode = None,
    start: Start = None,
    duration: Duration = 15.0,
) -> None:
    """Say what a recording holds, what a run would use, and what looks wrong."""
    loaded = _config(config, assignments, mode, start, duration)
    from mvlivo.cli.check import check_inputs

    check_inputs(inputs, loaded, _png(output))


@app.command()
def calibrate(
    inputs: Inputs,
    config: ConfigSource = None,
    assignments: Assignments = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to write.")] = Path(
        "rig.yaml"
    ),
    mode: Mode = None,
    start: Start = None,
    duration: Duration = 40.0,
) -> None:
    """Find the sensors' extrinsics and clocks from half a minute of turning the rig about."""
    loaded = _config(config, assignments, mode, start, duration)
    from mvlivo.cli.calibrate import calibrate_inputs

    calibrate_inputs(inputs, loaded, output)


@app.command("eval")
def evaluate(
    trajectory: Annotated[Path, typer.Argument(help="A TUM file, or a result folder.")],
    ground_truth: Annotated[Path, typer.Argument(help="A TUM or CSV file, or a KITTI drive.")],
    config: ConfigSource = None,
    assignments: Assignments = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The PNG plot; by default, beside the trajectory."),
    ] = None,
    delta: Annotated[
        float, typer.Option(min=0.001, help="Seconds that each relative error spans.")
    ] = 1.0,
    protocol: Protocol = None,
) -> None:
    """Print a trajectory's absolute and relative error, and plot it."""
    loaded = _config(config, assignments).updated({"eval.protocol": protocol} if protocol else {})
    from mvlivo.cli.evaluate import evaluate_files

    evaluate_files(trajectory, ground_truth, loaded.eval, delta, output and _png(output))


@app.command()
def view(folder: ResultDir, dense: Dense = False) -> None:
    """Open a result's map and path in a window."""
    from mvlivo.results.export.result import Result
    from mvlivo.results.export.viewer import show

    show(Result(folder, dense))


@app.command()
def export(
    folder: ResultDir,
    form: Annotated[
        Format,
        typer.Argument(
            metavar="FORMAT",
            case_sensitive=False,
            help="The map as pcd, las, laz or mesh; poses as tum, kitti or geojson; colmap; "
            "the dense map; or a grid for nav2.",
        ),
    ],
    inputs: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[INPUT...]",
            help="The recording: for dense, colmap and nav2, and for frames from /tf_static.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="What to write; by default, it goes in RESULT_DIR."),
    ] = None,
    frame: Annotated[
        str | None,
        typer.Option(help="Whose poses: imu, lidar, camera, base, or a frame of /tf_static."),
    ] = None,
    resolution: Annotated[
        float | None, typer.Option(help="Of the mesh, the dense map or the grid, in m.")
    ] = None,
    image_step: Annotated[
        float | None,
        typer.Option(min=0, help="Metres between colmap's images, 0.2 by default; 0 takes all."),
    ] = None,
    dense: Dense = False,
    heights: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="LOW HIGH", help="Between these metres above the ground, nav2's obstacles."
        ),
    ] = None,
    floor: Annotated[
        float | None, typer.Option(help="For nav2: the path's height on the floor to map.")
    ] = None,
) -> None:
    """Write a result's map, mesh, poses or posed images for other programs."""
    from mvlivo.cli.export import Options, export_result

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the draft is removed
    options = Options(inputs or [], frame, resolution, image_step, dense, heights, floor)
    export_result(folder, form.value, options, output)


@app.command()
def recover(folder: ResultDir) -> None:
    """Finish the folder of a run that was killed, and add the run to its atlas if it had one."""
    from mvlivo.runtime.recovery import recover as recover_folder

    terminal.say(recover_folder(folder))


@app.command()
def atlas(
    folder: Annotated[Path, typer.Argument(metavar="ATLAS_DIR", help="A folder of stored maps.")],
    remove: Annotated[
        str, typer.Option(metavar="RUN", help="Take this run out, by its number or its name.")
    ] = "",
    join: Annotated[
        str, typer.Option(metavar="RUN", help="Join this run's map to the first; it needs --pose.")
    ] = "",
    pose: Annotated[
        tuple[float, float, float, float] | None,
        typer.Option(
            metavar="X Y Z YAW",
            help="Roughly where that map's origin lies in the first, in metres and degrees.",
        ),
    ] = None,
) -> None:
    """List an atlas's runs, take one out, or join one that was not recognised."""
    from mvlivo.cli.atlas import edit_and_list

    edit_and_list(folder, remove, join, pose)


@app.command("compile")
def compile_kernels() -> None:
    """Compile all the kernels now, so that no later start waits for that."""
    from mvlivo.runtime.warm_up import compile_everything

    compile_everything()
    terminal.say("The kernels are compiled.")


@app.command("import")
def import_calibration(
    files: Annotated[
        list[Path], typer.Argument(help="Files of Kalibr, camera_info, FAST-LIVO2 and others.")
    ],
    config: ConfigSource = None,
    assignments: Assignments = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to write.")] = Path(
        "rig.yaml"
    ),
    camera: Annotated[
        str,
        typer.Option(help="Which cameras of a Kalibr chain, such as cam0,cam2, or all."),
    ] = "cam0",
) -> None:
    """Write a configuration from other programs' calibration files, on top of --config."""
    from mvlivo.cli.importing import import_to_file

    import_to_file(files, _config(config, None), assignments or [], camera, output)


def _config(
    source: str | None,
    assignments: list[str] | None,
    mode: str | None = None,
    start: float | None = None,
    duration: float | None = None,
) -> "Config":
    from mvlivo.config.files import load_config, parse_assignment

    flags = {"mode": mode, "replay.start_s": start, "replay.duration_s": duration}
    overrides = dict(map(parse_assignment, assignments or []))
    return load_config(
        source, overrides | {key: value for key, value in flags.items() if value is not None}
    )


def _with_flags(config: "Config", slam: bool, atlas: str, localize: str, clean: bool) -> "Config":
    flags = {
        "slam.enabled": slam,
        "slam.atlas": atlas,
        "slam.localize": localize,
        "map.clean": clean,
    }
    return config.updated({key: value for key, value in flags.items() if value})


def _png(path: Path) -> Path:
    """A picture replaces an earlier one, so a slip with -o must not be able to name other files."""
    if path.suffix.lower() != ".png":
        raise ConfigError(f"-o is {path}, but the picture is a PNG file. End its name in .png.")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    return path


def main() -> None:
    tune_process()
    terminal.show_log()
    try:
        app(prog_name="mvlivo")
    except MvlivoError as error:
        terminal.complain(f"Error: {error}", "bold red")
        sys.exit(2)
    except MemoryError:
        text = (
            "Error: There is no memory left. Free some, or ask for a coarser or a smaller result."
        )
        terminal.complain(text, "bold red")
        sys.exit(2)
    finally:
        atexit.register(gc.freeze)  # or the exit would walk all of numba's objects several times
