"""A whole run, from a recording to a result folder."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mvlivo.api.recording import PathLike, Recording
from mvlivo.config.schema import Config
from mvlivo.errors import ConfigError, InputError, OutputError
from mvlivo.geometry.statistics import rms
from mvlivo.inputs.read_ahead import read_ahead
from mvlivo.inputs.recording import Recording as Source
from mvlivo.inputs.trajectories import read_poses
from mvlivo.journal import Journal, log
from mvlivo.measurements import Estimate, Scan
from mvlivo.odometry.returns import returns_of_surroundings
from mvlivo.results.export.result import Result
from mvlivo.results.folder import ResultFolder
from mvlivo.results.live_view import ViewListener, live_view
from mvlivo.runtime.pipeline import Pipeline, open_backend
from mvlivo.tools.evaluation import evaluate, read_truth
from mvlivo.tools.point_time_trial import MotionWatch, Settings, suspect_point_times

if TYPE_CHECKING:
    from mvlivo.runtime.backend_process import BackendProcess

INTERRUPTED = "Interrupted; the results cover the recording up to here."

Progress = Callable[[Estimate, float], None]  # with the share of the recording that is done


def run(
    inputs: Recording | PathLike | Iterable[PathLike],
    output: PathLike,
    config: Config | None = None,
    *,
    progress: Progress | None = None,
    stop: threading.Event | None = None,
    view: bool = False,
    view_file: PathLike | None = None,
) -> Result:
    """All that `mvlivo run` does. Whatever ends the run, what was computed by then is saved.

    If `output` holds a result already, the next free folder is taken; the result names it.
    `progress` gets each estimate and the share that is done, and setting `stop` ends the run.
    """
    with contextlib.ExitStack() as stack:
        if not isinstance(inputs, Recording):
            inputs = stack.enter_context(Recording(inputs, config))
        elif config is not None:
            raise ConfigError("An open Recording has its configuration. Give `config` to that.")
        backend = stack.enter_context(open_backend(inputs.config, live=False))
        listeners = stack.enter_context(live_view(view, Path(view_file) if view_file else None))
        folder = ResultFolder(Path(output))
        run_source(inputs._source, inputs._journal, folder, progress, stop, backend, listeners)
    return Result(folder.path)


def ate(result: Result, truth: PathLike, config: Config | None = None) -> float:
    """As `mvlivo eval` gives it, in metres, under the `eval` settings of the run or of `config`."""
    poses = read_poses(result.folder / "trajectory.tum")
    score = evaluate(poses, read_truth(Path(truth)), (config or result.config).eval, 1.0)
    for text in score.warnings:
        log.warning("%s", text)
    return rms(score.errors)


def run_source(
    source: Source,
    journal: Journal,
    folder: ResultFolder,
    progress: Progress | None = None,
    stop: threading.Event | None = None,
    backend: "BackendProcess | None" = None,
    listeners: Sequence[ViewListener] = (),
) -> None:
    stop, watch = stop or threading.Event(), MotionWatch()
    report = progress or (lambda *_: None)

    def started() -> Pipeline:
        new = Pipeline(source.config, journal, folder, backend)
        new.sequencer.pose_listeners += [
            watch,
            *(partial(f, lambda: new.colour_map) for f in listeners),
        ]
        return new

    def replay(may_change: bool) -> Settings:
        """It looks once for better settings, and ends early if there are any."""
        config, wants = source.config, pipeline.sequencer.wants_image
        prepared = (
            (seconds, returns_of_surroundings(item, config) if isinstance(item, Scan) else item)
            for seconds, item in source.read()
        )
        stream = read_ahead(prepared, config, journal, wants)
        with contextlib.closing(stream):
            for seconds, measurement in stream:
                if estimates := pipeline.add(measurement):
                    pipeline.flush()
                    for estimate in estimates:
                        report(estimate, seconds / source.seconds)
                    if may_change and watch.is_full:
                        may_change = False
                        if changes := suspect_point_times(source, watch, journal):
                            return changes
                if stop.is_set():
                    break
        return {}

    pipeline = started()
    try:
        if changes := replay(may_change=True):
            log.info("The run starts over.")
            journal.keep_only("*_point_times_tested")
            source = source.reopened(source.config.updated(changes), journal)
            folder.start_over()
            pipeline = started()
            replay(may_change=False)
    except (Exception, KeyboardInterrupt) as error:
        journal.warn(
            "ended_early", f"The run ended early; the results so far are in {folder.path}."
        )
        with contextlib.suppress(OutputError):  # the first error is the one to tell
            if isinstance(error, InputError):
                pipeline.finish()
            pipeline.snapshot()()
        raise
    if is_stopped := stop.is_set():
        journal.warn("interrupted", INTERRUPTED)
    for estimate in pipeline.finish():
        report(estimate, 1.0)
    pipeline.sequencer.plane_map.clear()  # the save needs its memory
    pipeline.snapshot()()
    if not (is_stopped or pipeline.scans):
        causes = (
            " ".join(journal.warnings)
            or "There is none in this stretch; check --start and --duration."
        )
        raise InputError(f"No scan could be used. {causes}")
