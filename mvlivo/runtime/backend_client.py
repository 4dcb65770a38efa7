"""One run's link to the back end: frames go to it, and corrected results come from it."""

import functools
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mvlivo.errors import MvlivoError
from mvlivo.journal import Journal, log
from mvlivo.maps import rebuilding
from mvlivo.maps.store import MapStore
from mvlivo.measurements import GnssFix, Trajectory
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.results.atlas import Atlas, AtlasWriter
from mvlivo.results.folder import ResultFolder
from mvlivo.results.formats import tum_text
from mvlivo.results.label import Label
from mvlivo.runtime.backend import Backend
from mvlivo.runtime.correction import Uncorrected, corrected_result
from mvlivo.runtime.run_result import RunResult
from mvlivo.slam.backend_frame import BackendFrameBuilder
from mvlivo.slam.corrections import Corrections, Status
from mvlivo.slam.localisation.localiser import LocalisationResult, PoseGuess
from mvlivo.slam.mapper import MappingResult

_MOST_WAITING = 300  # frames of half a megabyte
_VIEW_PERIOD_S = 2.0


class BackendSnapshot(NamedTuple):
    """A run as it was at a save. Any thread may use it while the run goes on."""

    answer: Callable[[], MappingResult | LocalisationResult | None]  # it waits for the back end
    odometry: Uncorrected


class BackendClient:
    """If the back end fails, the odometry goes on, and its results are saved as they are."""

    def __init__(
        self,
        call: Callable[..., Future],
        writer: AtlasWriter | None,
        sequencer: Sequencer,
        journal: Journal,
        after: Future | None = None,
    ) -> None:
        """`call` runs one of Backend's methods, wherever that is. The run must start from the atlas
        that the last one leaves, so until `after` is done, its calls are kept back."""
        self._sequencer, self._config, self._journal = sequencer, sequencer.config, journal
        self.status = Status(None if self._config.slam.localize else np.eye(4), "Starting")
        self._submit, self._writer, self._lock = call, writer, threading.Lock()
        self._atlas: Atlas | None = None
        self._deferred: list[tuple[Future, Callable[..., Any], tuple[Any, ...]]] | None = []
        self._builder = BackendFrameBuilder(sequencer.queue.imu, self._config.imu)
        self._calls: deque[Future] = deque([begun := Future[None]()])
        self._failed = False
        self._view: tuple[Corrections, np.ndarray] | None = None
        self._view_call: Future | None = None
        self._viewed_loops, self._viewed_at = 0, 0.0
        if after is None:
            self._begin(begun)
        else:
            after.add_done_callback(lambda _: self._begin(begun))

    def add(self, frame: OdometryFrame) -> None:
        with self._journal.stage("back_end"):
            if len(self._calls) >= _MOST_WAITING:
                self._journal.drop(
                    "back_end_overload",
                    "The back end has fallen behind, and skips scans. Free some CPU.",
                )
            elif not self._failed:
                self._calls.append(self._call(Backend.add, self._builder.build(frame)))
        while self._calls and self._calls[0].done():
            if (status := self._result(self._calls.popleft())) is not None:
                self._note(status, frame.belief.stamp_ns)

    def add_fix(self, fix: GnssFix) -> None:
        self._builder.fixes.append(fix)

    def set_guess(self, position: np.ndarray, yaw: float, T_imu_frame: np.ndarray) -> None:
        """Tell the localiser roughly where a frame of the rig is now."""
        self._calls.append(self._call(Backend.set_guess, PoseGuess(position, yaw, T_imu_frame)))

    def finish(self) -> None:
        with self._journal.stage("back_end"):
            self._calls.append(self._call(Backend.finish))

    def checkpoint(self, path: Path | None) -> None:
        self._calls.append(self._call(Backend.checkpoint, path))

    def view(self) -> tuple[Corrections, np.ndarray] | None:
        """The corrections and the loops' ends since the last loop that is known. It never waits."""
        if self._view_call is not None and self._view_call.done():
            self._view, self._view_call = self._result(self._view_call), None
        is_due = self._view_call is None and time.monotonic() - self._viewed_at > _VIEW_PERIOD_S
        if is_due and self.status.loops != self._viewed_loops:
            self._viewed_loops, self._viewed_at = self.status.loops, time.monotonic()
            self._view_call = self._call(Backend.corrections)
        return self._view

    def snapshot(self, store: MapStore, near_points: np.ndarray, is_live: bool) -> BackendSnapshot:
        """A run that is not live stands still meanwhile, so its back end is only asked when due."""
        calls = [*self._calls, *([self._call(Backend.result)] if is_live else [])]

        @functools.cache
        def answer() -> Any:
            with self._journal.stage("back_end"):
                calls.extend([] if is_live else [self._call(Backend.result)])
            return [self._result(call) for call in calls][-1]

        poses = self._sequencer.poses
        path = Trajectory(np.array(list(poses), np.int64), np.array(list(poses.values())))
        return BackendSnapshot(answer, Uncorrected(path, store.chunks(near_points), store.folder))

    def corrected(
        self, snapshot: BackendSnapshot, odometry: RunResult, quiet: bool = False
    ) -> RunResult:
        """Waits for the back end. Without corrections, the odometry's path and map stay."""
        if (answer := snapshot.answer()) is None:
            return odometry
        parts = self._config, self._atlas, self._journal
        result = corrected_result(answer, odometry, snapshot.odometry, *parts)
        for text in () if quiet else result.warnings:
            log.warning("%s", text)
        return result

    def write(self, snapshot: BackendSnapshot, folder: ResultFolder | None, label: Label) -> None:
        """The back end's own files: localization.tum, or the atlas."""
        result = snapshot.answer()
        if isinstance(result, LocalisationResult) and folder is not None:
            folder.write_text("localization.tum", tum_text(result.causal))
        elif isinstance(result, MappingResult) and self._writer and self._atlas:
            points = rebuilding.in_keyframe_frames(snapshot.odometry.chunks(), result)
            self._writer.store(self._atlas, result.keyframes, result.graph, points, label)
            log.info("The run is stored in the atlas %s.", self._atlas.folder)

    def _note(self, status: Status, stamp_ns: int) -> None:
        was_found = self.status.T_map_odom is not None and not self.status.lost
        if status.lost and was_found:
            self._journal.warn(
                "lost",
                f"Lost at {stamp_ns / 1e9:.3f} s: the scans do not fit the stored map. Poses rest "
                "on the odometry alone until the place is found again.",
            )
        elif not (status.lost or was_found):
            log.info("Localised at %.3f s.", stamp_ns / 1e9)
        self.status = status

    def _result(self, call: Future) -> Any:
        """None once the back end has failed, since its state can no longer be trusted."""
        if (error := call.exception()) is not None and not self._failed:
            self._failed = True
            self.status = self.status._replace(text="The back end has failed", lost=True)
            if isinstance(error, BrokenExecutor):
                cause = "its process was ended, perhaps for lack of memory"
            elif isinstance(error, MvlivoError):
                cause = str(error)
            else:
                cause = repr(error)
                log.error("This is a bug in mvlivo; please report it.", exc_info=error)
            unstored = ", and the atlas stays as it is" if self._writer else ""
            self._journal.warn(
                "back_end",
                f"The back end failed ({cause}); the results are the odometry's{unstored}.",
            )
        return None if self._failed else call.result()

    def _call(self, method: Callable[..., Any], *arguments: Any) -> Future:
        with self._lock:
            if self._deferred is None:
                return self._submit(method, *arguments)
            self._deferred.append((future := Future[Any](), method, arguments))
            return future

    def _begin(self, begun: Future) -> None:
        with self._lock:
            try:
                self._atlas = self._writer.read() if self._writer else None
                _forward(self._submit(Backend.begin, self._config, self._atlas), begun)
            except MvlivoError as error:
                begun.set_exception(error)
            for future, method, arguments in self._deferred or ():
                _forward(self._submit(method, *arguments), future)
            self._deferred = None


def _forward(source: Future, target: Future) -> None:
    def done(_: Future) -> None:
        if (error := BrokenExecutor() if source.cancelled() else source.exception()) is None:
            target.set_result(source.result())
        else:
            target.set_exception(error)

    source.add_done_callback(done)
