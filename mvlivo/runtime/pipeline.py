"""The odometry, an optional back end, and their result folder.

The command line and the node both drive this.
"""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mvlivo.config.files import to_yaml
from mvlivo.config.schema import Config
from mvlivo.diagnosis.listener import Diagnosis
from mvlivo.errors import OutputError
from mvlivo.geometry import se3
from mvlivo.journal import Journal, log
from mvlivo.maps.cleaning import clean_saved_map, rays_near
from mvlivo.maps.grid import Grid, occupancy_grid
from mvlivo.maps.ray_log import LoggedScan, RayLog
from mvlivo.maps.store import MapStore
from mvlivo.measurements import Estimate, GnssFix, MapCloud, Measurement
from mvlivo.odometry import results
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.painting.listener import painted_map
from mvlivo.process import peak_memory_mb, return_free_memory
from mvlivo.results.folder import ResultFolder, whole_file
from mvlivo.results.formats import intensity_path, map_writer, tum_line, tum_text
from mvlivo.results.overlays import OverlayPicker
from mvlivo.results.picture import draw_map
from mvlivo.results.report.history import History
from mvlivo.results.report.page import Run, page
from mvlivo.runtime.run_result import PICTURE_POINTS, RunResult
from mvlivo.version import __version__

if TYPE_CHECKING:
    from mvlivo.runtime.backend_process import BackendProcess


MOST_LIVE_POSES = 200_000  # beyond this, the older half of the path is thinned


@contextlib.contextmanager
def open_backend(config: Config, live: bool) -> Iterator["BackendProcess | None"]:
    """The back end that the settings ask for, if any. It serves one pipeline after another."""
    if not (config.slam.enabled or config.slam.atlas or config.slam.localize or config.gnss.topic):
        yield None
        return
    # Imported late, so that odometry alone starts as fast as it can.
    from mvlivo.runtime.backend_process import BackendProcess

    with contextlib.closing(BackendProcess(apart=live)) as backend:
        backend.open(config, live)
        yield backend


class Pipeline:
    def __init__(
        self,
        config: Config,
        journal: Journal,
        folder: ResultFolder | None,
        backend: "BackendProcess | None" = None,
        live: bool = False,
        uses_all_images: bool = False,
    ) -> None:
        """A `live` run may last for days, so it keeps only so many poses."""
        self.scans, self._live = 0, live
        self._logs_rays = live and config.grid.publish and not config.slam.localize
        self.config, self.journal = config, journal
        self.folder: ResultFolder | None = None
        self._far_map = MapStore(config.map.point_spacing_m)
        self._spilling: threading.Thread | None = None
        self.sequencer = Sequencer(config, journal, uses_all_images)
        self.colour_map = painted_map(self.sequencer, self._spill)
        Diagnosis(self.sequencer)
        self.sequencer.listeners.append(self._note_frame)
        self._history, self._rays, self._overlay = History(), RayLog(journal), OverlayPicker()
        self.backend = backend.begin_run(self.sequencer, journal) if backend else None
        self._unwritten: deque[str] = deque(maxlen=MOST_LIVE_POSES if live else None)
        self._launch_cpu_s = time.process_time()
        if folder is not None:
            self.write_to(folder)

    @property
    def _store(self) -> MapStore:
        """The part of the map on disk, once the last spill is written."""
        if self._spilling is not None:
            self._spilling.join()
        return self._far_map

    def write_to(self, folder: ResultFolder) -> None:
        self.folder = folder
        self._store.folder = self._rays.folder = folder.path
        folder.write_text("config.yaml", to_yaml(self.config))
        self.flush()

    def flush(self) -> None:
        """Append the estimates since the last call to odometry.tum, if there is a folder."""
        if self.folder is not None:
            self.folder.append_odometry("".join(self._unwritten))
            self._unwritten.clear()

    def add(self, measurement: Measurement) -> list[Estimate]:
        if isinstance(measurement, GnssFix) and self.backend is not None:
            self.backend.add_fix(measurement)
        estimates = self.sequencer.add(measurement)
        return estimates and self._record(estimates)

    def finish(self) -> list[Estimate]:
        estimates = self._record(self.sequencer.finish())
        if self.backend is not None:
            self.backend.finish()
        return estimates

    def overview(self, most: int, T: np.ndarray) -> MapCloud:
        return self._store.overview(self.colour_map.points, most, T)

    def snapshot(self) -> Callable[[], Path]:
        """A function that writes the results as they are now to the folder, from any thread."""
        if (backend := self.backend) is None:
            return self._snapshot_results(lambda result: result)
        snapshot = backend.snapshot(self._store, self.colour_map.points)
        try:
            write_results = self._snapshot_results(partial(backend.corrected, snapshot))
        except OutputError as error:
            write_results = partial(_raise, error)

        def write() -> Path:
            try:
                return write_results()
            finally:  # the atlas may be on another disk
                backend.write(snapshot, self.folder)

        return write

    def snapshot_grid(self, T: np.ndarray) -> Callable[[], Grid]:
        """A function that makes the grid of the map as it is now, moved by T, from any thread."""
        result, scans, backend = self._odometry_result(), list(self._rays.scans), self.backend
        snapshot = backend and backend.snapshot(self._store, self.colour_map.points)

        def make() -> Grid:
            best = (
                backend.corrected(snapshot, result, quiet=True) if backend and snapshot else result
            )
            points = se3.apply(T, MapCloud.joined(best.pieces).points)
            path = best.trajectory._replace(T_world_imu=T @ best.trajectory.T_world_imu)
            rays = partial(rays_near, scans=scans, trajectory=path) if scans else None
            return occupancy_grid(points, path.T_world_imu[:, :3, 3], rays, self.config.grid)

        return make

    def add_camera(self, config: Config) -> None:
        """Go on in mode livo, with the camera that `config` adds."""
        self.config = config
        self.sequencer.add_camera(config)
        if self.folder is not None:
            self.write_to(self.folder)

    def record_change(self, settings: Mapping[str, object]) -> None:
        """Of how messages are decoded, so that config.yaml has it."""
        self.config = self.config.updated(settings)
        if self.folder is not None:
            self.write_to(self.folder)

    def snapshot_atlas(self) -> Callable[[], None]:
        """As `snapshot`, for a run that has an atlas and can get no folder."""
        assert self.backend is not None
        return partial(
            self.backend.write, self.backend.snapshot(self._store, self.colour_map.points), None
        )

    def _snapshot_results(self, correct: Callable[[RunResult], RunResult]) -> Callable[[], Path]:
        folder = self.folder
        assert folder is not None
        self.flush()
        calibration = results.camera_calibration(self.sequencer)
        refined = results.calibration_document(self.sequencer)
        return_free_memory()
        uncorrected = self._odometry_result()
        logged_scans = list(self._rays.scans) if self.config.map.clean else []
        spans, overlay = list(self._history.spans), copy(self._overlay)

        def write() -> Path:  # the most precious first, in case the disk fills
            result, views = correct(uncorrected), None
            if len(result.trajectory.stamps_ns):
                with self.journal.stage("save"):
                    folder.write_text("trajectory.tum", tum_text(result.trajectory))
                    if refined:
                        folder.write_json("calibration.json", refined)
                    if result.georeference is not None:
                        folder.write_json("georeference.json", result.georeference.document())
                    with map_writer(folder.path / "map.ply") as writer:
                        for cloud in result.pieces:
                            writer.append(cloud)
                result, removed = self._cleaned(result, logged_scans, folder)
                with self.journal.stage("save"), whole_file(folder.path / "map.png") as file:
                    path = result.trajectory.T_world_imu[:, :3, 3]
                    views = draw_map(
                        result.overview, removed, path, self.config.map.point_spacing_m
                    )
                    views.write_png(file)
            run = Run(
                folder.path.name,
                self.config,
                self._summary(result),
                result.trajectory,
                result.loops,
                spans,
                overlay,
                calibration,
                views,
            )
            try:
                with self.journal.stage("report"):
                    folder.write_text("report.html", page(run))
            finally:  # last, so that it counts the report's cost
                folder.write_json("summary.json", self._summary(result))
            return folder.path

        return write

    def _cleaned(
        self, result: RunResult, scans: list[LoggedScan], folder: ResultFolder
    ) -> tuple[RunResult, MapCloud | None]:
        """Clean map.ply in place if that was asked for, and also return some removed points."""
        paths = folder.path / "map.ply", folder.path / "removed.ply"
        for stale in (paths[1], intensity_path(paths[1])):  # an earlier save's
            with contextlib.suppress(OSError):
                stale.unlink()
        if not scans:
            return result, None
        log.info("Cleaning the map with the rays of %d scans.", len(scans))
        try:
            with self.journal.stage("clean"):
                cleaned = clean_saved_map(*paths, scans, result.trajectory, PICTURE_POINTS)
        except OutputError as error:
            self.journal.warn("cleaning_unsaved", f"The map is saved, but not cleaned. {error}")
            return result, None
        counts = {"kept_points": cleaned.kept_points, "removed_points": cleaned.removed_points}
        facts = result.facts | {"cleaning": counts}
        return result._replace(overview=cleaned.kept, facts=facts), cleaned.removed

    def _note_frame(self, frame: OdometryFrame) -> None:
        self._history.add(frame)
        self._overlay.add(frame)
        if self.config.map.clean or self._logs_rays:
            with self.journal.stage("log_rays"):
                self._rays.add(frame)
        if self.backend is not None:
            self.backend.add(frame)

    def _odometry_result(self) -> RunResult:
        T_level_world = results.levelling(self.sequencer)
        return RunResult(
            results.trajectory(self.sequencer),
            self._store.pieces(self.colour_map.points, T_level_world),
            self.overview(PICTURE_POINTS, T_level_world),
        )

    def _record(self, estimates: list[Estimate]) -> list[Estimate]:
        self._unwritten += [
            tum_line(estimate.stamp_ns, estimate.T_world_imu) for estimate in estimates
        ]
        self.scans += len(estimates)
        if self._live and len(poses := self.sequencer.poses) > MOST_LIVE_POSES:
            for stamp_ns in list(poses)[1 : MOST_LIVE_POSES // 2 : 2]:
                del poses[stamp_ns]
        return estimates

    def _spill(self, points: np.ndarray) -> None:
        """Beside the odometry, which must not wait for the disk."""

        def write(store: MapStore) -> None:
            try:
                store.spill(points)
            except OutputError as error:  # the odometry matters more than the map's far parts
                self.journal.warn("spill", f"Part of the coloured map is lost. {error}")
            return_free_memory()

        thread = threading.Thread(target=write, args=[self._store], name="mvlivo-spill")
        thread.start()
        self._spilling = thread

    def _summary(self, result: RunResult) -> dict[str, object]:
        stages = dict(self.journal.stage_seconds)
        stages["other"] = time.process_time() - self._launch_cpu_s - sum(stages.values())
        return {
            "mvlivo_version": __version__,
            "mode": self.config.mode,
            "scans": len(result.trajectory.stamps_ns),
            "images": self.sequencer.status.images_used,
            "images_skipped": self.sequencer.status.images_skipped,
            "degenerate_scans": self._history.degenerate_scans,
            "loops": len(result.loops),
            **result.facts,
            "restarts": self.sequencer.status.restarts,
            "warnings": [*self.journal.warnings, *result.warnings],
            "dropped": dict(self.journal.dropped),
            "launch_cpu_s": round(self._launch_cpu_s, 3),
            "stage_cpu_s": {name: round(seconds, 3) for name, seconds in stages.items()},
            "peak_memory_mb": peak_memory_mb(),
        }


def _raise(error: Exception) -> Path:
    raise error
