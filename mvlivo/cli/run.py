"""`mvlivo run`."""

import contextlib
import shlex
import threading
from collections.abc import Callable, Sequence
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
from mvlivo.journal import Journal, log
from mvlivo.process import stop_on_signals
from mvlivo.results.folder import ResultFolder
from mvlivo.results.live_view import ViewListener, live_view
from mvlivo.runtime.pipeline import Pipeline, open_backend
from mvlivo.runtime.warm_up import warm_up
from mvlivo.tools.point_time_trial import (
    MotionWatch,
    Settings,
    better_point_times,
    is_guessed,
    with_tested_point_times,
)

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
    stop, watch = stop_on_signals(), MotionWatch()

    def started() -> Pipeline:
        new = Pipeline(recording.config, journal, folder, backend)
        new.sequencer.pose_listeners += [watch, *(partial(f, new.colour_map) for f in listeners)]
        return new

    def better_settings() -> Settings:
        config, found = recording.config, Settings()
        for name in watch.suspects(config):
            if not is_guessed(name, journal):  # a guess has been tested already
                found |= better_point_times(recording, name, config, journal)
        return found

    pipeline = started()
    try:
        if changes := _replay(recording, pipeline, stop, lambda: watch.is_full, better_settings):
            log.info("The run starts over.")
            journal.keep_only("*_point_times_tested")
            recording = recording.reopened(recording.config.updated(changes), journal)
            folder.start_over()
            _replay(recording, pipeline := started(), stop, bool, dict)
        finished = not stop.is_set()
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
    status = pipeline.sequencer.status
    skipped = f", and skipped {status.images_skipped} between poses" * bool(status.images_skipped)
    terminal.say(
        f"Used {pipeline.scans} scans and {status.images_used} images{skipped}; "
        f"dropped {dropped or 'nothing'}."
    )
    terminal.say(f"The results are in {folder.path}")
    if not finished:
        raise typer.Exit(_INTERRUPTED)
    return pipeline


def _replay(
    recording: Recording,
    pipeline: Pipeline,
    stop: threading.Event,
    is_due: Callable[[], bool],
    better_settings: Callable[[], Settings],
) -> Settings:
    """It asks once for better settings, when they are due, and ends early if there are any."""
    wants, has_asked = pipeline.sequencer.wants_image, False
    stream = read_ahead(recording.read(), recording.config, pipeline.journal, wants)
    with terminal.progress_bar() as progress, contextlib.closing(stream):
        for seconds, measurement in stream:
            if pipeline.add(measurement):
                pipeline.flush()
                progress(f"{pipeline.scans} scans", seconds / recording.seconds)
                if is_due() and not has_asked:
                    has_asked = True
                    if changes := better_settings():
                        return changes
            if stop.is_set():
                break
    return {}
