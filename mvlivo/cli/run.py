"""`mvlivo run`."""

import contextlib
import shlex
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from mvlivo.cli import terminal
from mvlivo.config.schema import Config
from mvlivo.errors import InputError, OutputError
from mvlivo.inputs.opening import open_recording
from mvlivo.inputs.read_ahead import read_ahead
from mvlivo.inputs.recording import Recording
from mvlivo.inputs.sensors import sensors_in_use
from mvlivo.journal import Journal
from mvlivo.process import stop_on_signals
from mvlivo.results.folder import ResultFolder
from mvlivo.results.live_view import ViewListener, live_view
from mvlivo.runtime.pipeline import Pipeline, open_backend
from mvlivo.runtime.warm_up import warm_up
from mvlivo.tools.point_time_trial import with_tested_point_times

if TYPE_CHECKING:
    from mvlivo.runtime.backend_process import BackendProcess

_INTERRUPTED = 130


def run_inputs(
    paths: Sequence[Path], config: Config, output: Path, view: bool = False, rrd: Path | None = None
) -> None:
    journal = Journal()
    with open_recording(paths, config, journal) as recording:
        if recording.faults:
            raise InputError("\n".join(recording.faults))
        warm_up()
        recording = with_tested_point_times(recording, config, journal)
        config = recording.config
        sensors = (f"{one.name} {one.topic(config)}".strip() for one in sensors_in_use(config))
        terminal.say(f"Mode {config.mode}, with {', '.join(sensors)}")
        with open_backend(config, live=False) as backend, live_view(view, rrd) as listeners:
            folder = ResultFolder(output)
            run_recording(recording, journal, folder, backend, listeners)
    command = shlex.join(map(str, ("mvlivo", "export", folder.path, "dense", *paths)))
    terminal.say(f"For a map of every return, in the images' full detail: {command}")


def run_recording(
    recording: Recording,
    journal: Journal,
    folder: ResultFolder,
    backend: "BackendProcess | None" = None,
    listeners: Sequence[ViewListener] = (),
) -> Pipeline:
    """Whatever ends the run, what was computed up to then is saved."""
    warm_up()
    pipeline = Pipeline(recording.config, journal, folder, backend)
    pipeline.sequencer.pose_listeners += [partial(each, pipeline.colour_map) for each in listeners]
    try:
        finished = _replay(recording, pipeline)
    except Exception as error:
        journal.warn(
            "ended_early", f"The run ended early; the results so far are in {folder.path}."
        )
        with contextlib.suppress(OutputError):  # the first error is the one to tell
            if isinstance(error, InputError):
                pipeline.finish()
            pipeline.snapshot()()
        raise
    if not finished:
        journal.warn("interrupted", "Interrupted; the results cover the recording up to here.")
    pipeline.finish()
    pipeline.snapshot()()
    if finished and not pipeline.scans:
        causes = (
            " ".join(journal.warnings)
            or "There is none in this stretch; check --start and --duration."
        )
        raise InputError(f"No scan could be used. {causes}")
    dropped = ", ".join(f"{count} {cause}" for cause, count in journal.dropped.items())
    terminal.say(
        f"Used {pipeline.scans} scans and {pipeline.sequencer.status.images_used} images; "
        f"dropped {dropped or 'nothing'}."
    )
    terminal.say(f"The results are in {folder.path}")
    if not finished:
        raise typer.Exit(_INTERRUPTED)
    return pipeline


def _replay(recording: Recording, pipeline: Pipeline) -> bool:
    """Whether it reached the end."""
    stop = stop_on_signals()
    wants = pipeline.sequencer.wants_image
    stream = read_ahead(recording.read(), recording.config, pipeline.journal, wants)
    with terminal.progress_bar() as progress, contextlib.closing(stream):
        for seconds, measurement in stream:
            if pipeline.add(measurement):
                pipeline.flush()
                progress(f"{pipeline.scans} scans", seconds / recording.seconds)
            if stop.is_set():
                return False
    return True
