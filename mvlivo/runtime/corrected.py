"""The pipeline with a back end behind the odometry, whose results it corrects."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mvlivo.config.schema import Config, SlamConfig
from mvlivo.errors import InputError, MvlivoError, OutputError
from mvlivo.journal import Journal, log
from mvlivo.maps import rebuilding
from mvlivo.maps.store import MapStore
from mvlivo.measurements import MAP_POINT, Estimate, Trajectory
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.results.atlas import AtlasWriter
from mvlivo.results.folder import ResultFolder
from mvlivo.results.formats import tum_text
from mvlivo.runtime.backend import Backend
from mvlivo.runtime.backend_process import BackendProcess
from mvlivo.runtime.pipeline import PICTURE_POINTS, Outcome, Pipeline
from mvlivo.slam.backend_frame import BackendFrameBuilder
from mvlivo.slam.corrections import Corrections, Status
from mvlivo.slam.localisation.localiser import Hint, Localised
from mvlivo.slam.mapper import Mapped

_MOST_WAITING = 300  # samples of half a megabyte
_NO_POINTS = np.zeros(0, MAP_POINT)

Chunks = Callable[[], Iterator[np.ndarray]]


class CorrectedPipeline(Pipeline):
    """If the back end fails, the odometry goes on, and its results are saved as they are."""

    def __init__(
        self,
        config: Config,
        journal: Journal,
        folder: ResultFolder | None,
        host: BackendProcess,
        writer: AtlasWriter | None,
    ) -> None:
        super().__init__(config, journal, folder)
        self.status = Status(None if config.slam.localize else np.eye(4), "Starting")
        self._host, self._writer, self._atlas = host, writer, writer.read() if writer else None
        self._sampler = BackendFrameBuilder(self.sequencer.timeline.imu, self.sequencer.config.imu)
        self._calls = deque([host.call(Backend.begin, self.sequencer.config, self._atlas)])
        self._failed = False
        self._ending: tuple[list[Future], Chunks]  # of the last snapshot
        self.sequencer.listeners.append(self._hand_over)

    def suggest(self, position: np.ndarray, yaw: float, T_imu_frame: np.ndarray) -> None:
        """Tell the localiser roughly where a frame of the rig is now."""
        hint = Hint(position, yaw, T_imu_frame)
        self._calls.append(self._host.call(Backend.suggest, hint))

    def finish(self) -> list[Estimate]:
        estimates = super().finish()
        with self.journal.stage("back_end"):
            self._calls.append(self._host.call(Backend.finish))
        return estimates

    def snapshot(self) -> Callable[[], Path]:
        """The atlas is written even if the results cannot be: it may be on another disk."""
        write_own = self.snapshot_own()
        try:
            write_results = super().snapshot()
        except OutputError as error:
            write_results = partial(_raise, error)

        def write() -> Path:
            try:
                return write_results()
            finally:
                write_own()

        return write

    def snapshot_own(self) -> Callable[[], None]:
        """As `snapshot`, for the atlas or localization.tum alone."""
        with self.journal.stage("back_end"):
            conclusion = self._host.call(Backend.conclude)
        chunks = self._store.chunks(self.sequencer.colour_map.points)
        calls = [*self._calls, conclusion]
        self._ending = calls, chunks
        return lambda: self._write_own(self._last_result(calls), chunks)

    def _hand_over(self, step: OdometryFrame) -> None:
        with self.journal.stage("back_end"):
            if len(self._calls) >= _MOST_WAITING:
                self.journal.drop(
                    "back_end_overload",
                    "The back end has fallen behind, and skips scans. Free some CPU.",
                )
            elif not self._failed:
                self._calls.append(self._host.call(Backend.add, self._sampler.sample(step)))
        while self._calls and self._calls[0].done():
            if (status := self._result(self._calls.popleft())) is not None:
                self._note(status, step.belief.stamp_ns)

    def _note(self, status: Status, stamp_ns: int) -> None:
        was_found = self.status.T_map_odom is not None and not self.status.lost
        if status.lost and was_found:
            self.journal.warn(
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
            self.journal.warn(
                "back_end",
                f"The back end failed ({cause}); the results are the odometry's{unstored}.",
            )
        return None if self._failed else call.result()

    def _last_result(self, calls: list[Future]) -> Any:
        """Waits for them all. None if any has failed."""
        return [self._result(call) for call in calls][-1]

    def _prepare_outcome(self) -> Callable[[], Outcome]:
        calls, chunks = self._ending
        uncorrected, poses = super()._prepare_outcome(), self.sequencer.poses.copy()

        def conclude() -> Outcome:
            if (ending := self._last_result(calls)) is None:
                return uncorrected()
            entry = "slam" if isinstance(ending, Mapped) else "localization"
            facts: dict[str, object] = {entry: ending.facts}
            for text in _shortfalls(facts, self.config.slam):
                log.warning("%s", text)
            if ending.corrections is None:
                return uncorrected()._replace(facts=facts)
            stamps_ns = np.array(list(poses), np.int64)
            T_map_imu = ending.corrections.at_stamps(stamps_ns) @ np.array(list(poses.values()))
            try:
                with self.journal.stage("rebuild_map"):
                    store = self._rebuilt(ending, ending.corrections, chunks)
                pieces = store.pieces(_NO_POINTS, np.eye(4))
                overview = store.overview(_NO_POINTS, PICTURE_POINTS, np.eye(4))
            except OutputError as error:
                self.journal.warn("rebuild", f"The results are the odometry's. {error}")
                return uncorrected()
            loops = ending.loops if isinstance(ending, Mapped) else np.zeros((0, 2, 3))
            return Outcome(Trajectory(stamps_ns, T_map_imu), pieces, overview, loops, facts)

        return conclude

    def _rebuilt(
        self, ending: Mapped | Localised, corrections: Corrections, chunks: Chunks
    ) -> MapStore:
        store = MapStore(self.config.map.point_spacing_m)
        store.folder = self._store.folder
        if self._atlas is not None and isinstance(ending, Mapped):
            try:
                for points in rebuilding.stored(self._atlas, ending.graph):
                    store.spill(points)
            except InputError as error:
                self.journal.warn("atlas_points", f"map.ply lacks the earlier runs. {error}")
        for points in rebuilding.corrected(chunks(), corrections):
            store.spill(points)
        return store

    def _summary(self, outcome: Outcome) -> dict[str, object]:
        # These stay out of the journal, since they may no longer hold at the next save.
        warnings = self.journal.warnings + _shortfalls(outcome.facts, self.config.slam)
        return super()._summary(outcome) | {"warnings": warnings}

    def _write_own(self, ending: Mapped | Localised | None, chunks: Chunks) -> None:
        if isinstance(ending, Localised) and self.folder is not None:
            self.folder.write_text("localization.tum", tum_text(ending.causal))
        elif isinstance(ending, Mapped) and self._writer is not None and self._atlas is not None:
            points = rebuilding.hung_on_keyframes(chunks(), ending)
            self._writer.store(self._atlas, ending.keyframes, ending.graph, points)
            log.info("The run is stored in the atlas %s.", self._atlas.folder)


def _shortfalls(entries: dict[str, Any], slam: SlamConfig) -> list[str]:
    """Warnings about the summary's entry `slam` or `localization`."""
    facts, texts = entries.get("slam", entries.get("localization", {})), []
    if facts.get("found") is False:
        texts.append(
            f"The run never found its place in {slam.localize}, so its results are in its own "
            "frame. Check that the map covers the route, and slam.initial_pose if it is set."
        )
    if facts.get("joined_atlas") is False:
        texts.append(
            f"The run found no place in the atlas {slam.atlas}. It is stored there as a map of "
            "its own, until a run through both joins them."
        )
    if facts.get("unlinked_segments"):
        texts.append(
            "No loop links what came after a restart to what came before, so how the two lie "
            "is a guess. Pass a place again that was mapped before the restart."
        )
    return texts


def _raise(error: Exception) -> Path:
    raise error
