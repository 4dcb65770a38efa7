"""One run's link to the back end: frames go to it, and corrected results come from it."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import InputError, MvlivoError, OutputError
from mvlivo.journal import Journal, log
from mvlivo.maps import rebuilding
from mvlivo.maps.store import MapStore
from mvlivo.measurements import MAP_POINT, GnssFix, Trajectory
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.results.atlas import AtlasWriter
from mvlivo.results.folder import ResultFolder
from mvlivo.results.formats import tum_text
from mvlivo.runtime.backend import Backend
from mvlivo.runtime.run_result import PICTURE_POINTS, RunResult
from mvlivo.slam.backend_frame import BackendFrameBuilder
from mvlivo.slam.corrections import Corrections, Status
from mvlivo.slam.localisation.localiser import LocalisationResult, PoseGuess
from mvlivo.slam.mapper import MappingResult

_MOST_WAITING = 300  # frames of half a megabyte
_NO_POINTS = np.zeros(0, MAP_POINT)


class BackendSnapshot(NamedTuple):
    """A run as it was at a save. Any thread may use it while the run goes on."""

    calls: list[Future]  # all that were still open; the last gives the back end's result
    poses: dict[int, np.ndarray]  # T_odom_imu, by stamp
    chunks: Callable[[], Iterator[np.ndarray]]  # the odometry's map
    scratch_folder: Path


class BackendClient:
    """If the back end fails, the odometry goes on, and its results are saved as they are."""

    def __init__(
        self,
        call: Callable[..., Future],
        writer: AtlasWriter | None,
        sequencer: Sequencer,
        journal: Journal,
    ) -> None:
        """`call` runs one of Backend's methods, wherever that is."""
        self._sequencer, self._config, self._journal = sequencer, sequencer.config, journal
        self.status = Status(None if self._config.slam.localize else np.eye(4), "Starting")
        self._call, self._writer, self._atlas = call, writer, writer.read() if writer else None
        self._builder = BackendFrameBuilder(sequencer.queue.imu, self._config.imu)
        self._calls = deque([call(Backend.begin, self._config, self._atlas)])
        self._failed = False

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

    def snapshot(self, store: MapStore, near_points: np.ndarray) -> BackendSnapshot:
        with self._journal.stage("back_end"):
            calls = [*self._calls, self._call(Backend.result)]
        chunks = store.chunks(near_points)
        return BackendSnapshot(calls, self._sequencer.poses.copy(), chunks, store.folder)

    def corrected(
        self, snapshot: BackendSnapshot, odometry: RunResult, quiet: bool = False
    ) -> RunResult:
        """Waits for the back end. Without corrections, the odometry's path and map stay."""
        if (result := self._last_result(snapshot)) is None:
            return odometry
        mapping = isinstance(result, MappingResult)
        reported = odometry._replace(
            facts={"slam" if mapping else "localization": result.facts},
            warnings=tuple(_warnings(result, self._config)),
        )
        for text in () if quiet else reported.warnings:
            log.warning("%s", text)
        if result.corrections is None:
            return reported
        try:
            with self._journal.stage("rebuild_map"):
                store = self._rebuilt(snapshot, result, result.corrections)
            pieces = store.pieces(_NO_POINTS, np.eye(4))
            overview = store.overview(_NO_POINTS, PICTURE_POINTS, np.eye(4))
        except OutputError as error:
            self._journal.warn("rebuild", f"The results are the odometry's. {error}")
            return odometry
        stamps_ns = np.array(list(snapshot.poses), np.int64)
        T_odom_imu = np.array(list(snapshot.poses.values()))
        return reported._replace(
            trajectory=Trajectory(stamps_ns, result.corrections.at_stamps(stamps_ns) @ T_odom_imu),
            pieces=pieces,
            overview=overview,
            georeference=result.georeference,
            loops=result.loops if mapping else odometry.loops,
        )

    def write(self, snapshot: BackendSnapshot, folder: ResultFolder | None) -> None:
        """The back end's own files: localization.tum, or the atlas."""
        result = self._last_result(snapshot)
        if isinstance(result, LocalisationResult) and folder is not None:
            folder.write_text("localization.tum", tum_text(result.causal))
        elif isinstance(result, MappingResult) and self._writer and self._atlas:
            points = rebuilding.in_keyframe_frames(snapshot.chunks(), result)
            self._writer.store(self._atlas, result.keyframes, result.graph, points)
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

    def _last_result(self, snapshot: BackendSnapshot) -> Any:
        """Waits for all the calls. None if any has failed."""
        return [self._result(call) for call in snapshot.calls][-1]

    def _rebuilt(
        self,
        snapshot: BackendSnapshot,
        result: MappingResult | LocalisationResult,
        corrections: Corrections,
    ) -> MapStore:
        store = MapStore(self._config.map.point_spacing_m)
        store.folder = snapshot.scratch_folder
        if self._atlas is not None and isinstance(result, MappingResult):
            try:
                for points in rebuilding.stored(self._atlas, result.graph, result.graph.maps()[-1]):
                    store.spill(points)
            except InputError as error:
                self._journal.warn("atlas_points", f"map.ply lacks the earlier runs. {error}")
        for points in rebuilding.corrected(snapshot.chunks(), corrections):
            store.spill(points)
        return store


def _warnings(result: MappingResult | LocalisationResult, config: Config) -> list[str]:
    texts, facts, slam = [], result.facts, config.slam
    if facts.get("fixes") == 0:
        texts.append(
            f"No fix on {config.gnss.topic} could be used, so the map has no place on Earth. Check "
            "that the receiver has a fix, and set gnss.time_offset_s if it has a clock of its own."
        )
    elif result.georeference and not result.georeference.has_heading:
        texts.append(
            "The route is too short for its fixes to give a heading, so georeference.json places "
            "only its start. Go some tens of metres under open sky."
        )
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
