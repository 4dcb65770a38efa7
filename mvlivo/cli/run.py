"""`mvlivo run`."""

import shlex
from collections.abc import Sequence
from pathlib import Path

import typer

from mvlivo.api.recording import Recording
from mvlivo.api.running import INTERRUPTED, run
from mvlivo.cli import terminal
from mvlivo.config.schema import Config
from mvlivo.inputs.sensors import sensors_in_use
from mvlivo.process import stop_on_signals
from mvlivo.results.export.result import Result

_INTERRUPTED_STATUS = 130


def run_inputs(
    paths: Sequence[Path], config: Config, output: Path, view: bool = False, rrd: Path | None = None
) -> None:
    with Recording(paths, config) as recording, terminal.run_progress() as progress:
        config = recording.config
        sensors = (f"{one.name} {one.topic(config)}".strip() for one in sensors_in_use(config))
        terminal.say(f"Mode {config.mode}, with {', '.join(sensors)}")
        stop = stop_on_signals()
        result = run(recording, output, progress=progress, stop=stop, view=view, view_file=rrd)
    tell_outcome(result)
    command = shlex.join(map(str, ("mvlivo", "export", result.folder, "dense", *paths)))
    terminal.say(f"For a map of every return, in the images' full detail: {command}")


def tell_outcome(result: Result) -> None:
    summary = result.summary
    dropped = ", ".join(f"{count} {cause}" for cause, count in summary["dropped"].items())
    skipped = summary["images_skipped"]
    terminal.say(
        f"Used {summary['scans']} scans and {summary['images']} images"
        + f", and skipped {skipped} between poses" * bool(skipped)
        + f"; dropped {dropped or 'nothing'}."
    )
    terminal.say(f"The results are in {result.folder}")
    if INTERRUPTED in summary["warnings"]:
        raise typer.Exit(_INTERRUPTED_STATUS)
