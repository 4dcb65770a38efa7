"""The odometry, an optional back end, and their result folder.

The library and the node both drive this.
"""

import contextlib
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from copy import copy
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mvlivo.config.files import to_yaml
from mvlivo.config.schema import Config
from mvlivo.diagnosis.listener import Diagnosis
from mvlivo.errors import OutputError
from mvlivo.journal import Journal
from mvlivo.maps.cleaning import rays_near
from mvlivo.maps.grid import Grid, occupancy_grid
from mvlivo.maps.ray_log import RayLog
from mvlivo.maps.store import MapStore, Mover
from mvlivo.maps.votes import seen_through
from mvlivo.measurements import Estimate, GnssFix, MapCloud, Measurement
from mvlivo.odometry import results
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.painting.colour_map import ColourMap
from mvlivo.process import peak_memory_mb, return_free_memory
from mvlivo.results.folder import ResultFolder
from mvlivo.results.formats import tum_line
from mvlivo.results.label import Label
from mvlivo.results.overlays import OverlayPicker
from mvlivo.results.report.history import History
from mvlivo.runtime.checkpoint import PERIOD_S, Checkpoints
from mvlivo.runtime.painted_map import PaintedMap
from mvlivo.runtime.run_result import PICTURE_POINTS, RunResult
from mvlivo.runtime.saving import Saver
from mvlivo.version import __version__

if TYPE_CHECKING:
    from mvlivo.runtime.backend_client import BackendClient, BackendSnapshot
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
        after: Future | None = None,
    ) -> None:
        """A `live` run may last for days, so it keeps only so many poses. Its back end starts
        `after` the last run's save."""
        self._id, self._date = uuid.uuid4().hex, f"{datetime.now():%Y-%m-%d %H:%M}"
        self._checkpoints: Checkpoints | None = None
        self._checkpoint_ns, self._is_finished = 0, False
        self._last_snapshot: BackendSnapshot | None = None
        self.scans, self._live = 0, live
        self._logs_rays = live and config.grid.publish and not config.slam.localize
        self.config, self.journal = config, journal
        self.folder: ResultFolder | None = None
        self._far_map = MapStore(config.map.point_spacing_m)
        self._spills = ThreadPoolExecutor(1, "mvlivo-spill")
        self._spilling: Future[list[np.ndarray]] | None = None
        self.sequencer = Sequencer(config, journal, uses_all_images)
        self._painted = PaintedMap(self.sequencer, self._spill)
        Diagnosis(self.sequencer)
        self.sequencer.listeners.append(self._note_frame)
        self._history, self._rays, self._overlay = History(), RayLog(journal), OverlayPicker()
        self.backend = backend.begin_run(self.sequencer, journal, after) if backend else None
        self._unwritten: deque[str] = deque(maxlen=MOST_LIVE_POSES if live else None)
        self._launch_cpu_s = time.process_time()
        if folder is not None:
            self.write_to(folder)

    @property
    def colour_map(self) -> ColourMap:
        """The part of the map in memory, once the painter has paused."""
        return self._painted.at_rest()

    @property
    def _store(self) -> MapStore:
        """The part of the map on disk, once the last spill is written."""
        self._painted.at_rest()
        if self._spilling is not None:
            self._spilling.result()
        return self._far_map

    @property
    def label(self) -> Label:
        name = self.folder.path.name if self.folder else ""
        return Label(name, self._date, self._id)

    def write_to(self, folder: ResultFolder) -> None:
        if folder is not self.folder:
            self._use(folder)
        folder.write_text("config.yaml", to_yaml(self.config))
        self.flush()

    def flush(self) -> None:
        """Append the estimates since the last call to odometry.tum, if there is a folder."""
        if (folder := self.folder) is None:
            return
        if folder.restore():
            self.journal.warn(
                "folder_deleted",
                f"{folder.path} was deleted during the run, and has been made again. odometry.tum "
                "lacks the earlier poses, but a save has them all.",
            )
            self._use(folder)
            folder.write_text("config.yaml", to_yaml(self.config))
        folder.append_odometry("".join(self._unwritten))
        self._unwritten.clear()
        now_ns = self.sequencer.estimator.belief.stamp_ns
        self._checkpoint_ns = self._checkpoint_ns or now_ns
        if abs(now_ns - self._checkpoint_ns) > PERIOD_S * 1e9 and not self._is_finished:
            self._checkpoint_ns = now_ns
            self._checkpoint()

    def _use(self, folder: ResultFolder) -> None:
        self.folder = folder
        self._store.folder = self._rays.folder = folder.path
        spacing = self.config.map.point_spacing_m
        self._checkpoints = Checkpoints(folder, self.colour_map, spacing, self.journal)
        if self.backend is not None and not self._is_finished:
            self.backend.checkpoint(None)

    def _checkpoint(self) -> None:
        if self._checkpoints is None or not (self._checkpoints.is_ready and self.scans):
            return
        T_map_world = results.levelling(self.sequencer)
        if (
            self.backend
            and self.config.slam.localize
            and self.backend.status.T_map_odom is not None
        ):
            T_map_world = self.backend.status.T_map_odom
        with self.journal.stage("checkpoint"):
            state = {
                "label": self.label._asdict(),
                "T_map_world": T_map_world,
                "calibration": results.calibration_document(self.sequencer),
                "summary": self._summary(None),
            }
            self._painted.at_rest()
            path = self._checkpoints.take(state)
        if self.backend is not None:
            self.backend.checkpoint(path)

    def add(self, measurement: Measurement) -> list[Estimate]:
        if isinstance(measurement, GnssFix) and self.backend is not None:
            self.backend.add_fix(measurement)
        estimates = self.sequencer.add(measurement)
        return estimates and self._record(estimates)

    def finish(self) -> list[Estimate]:
        estimates = self._record(self.sequencer.finish())
        if self.backend is not None:
            self.backend.finish()
        self._is_finished = True
        return estimates

    def overview(self, most: int, T: np.ndarray) -> MapCloud:
        return self.snapshot_overview(most, T)()

    def snapshot_overview(
        self, most: int, T: np.ndarray, move: Mover | None = None
    ) -> Callable[[], MapCloud]:
        return self._store.snapshot_overview(self.colour_map.points, most, T, move)

    def snapshot(self) -> Callable[[], Path]:
        """A function that writes the results as they are now to the folder, from any thread.

        The odometry's results go first, in case the back end never answers.
        """
        folder, backend, label, is_last = self.folder, self.backend, self.label, self._is_finished
        assert folder is not None
        with contextlib.suppress(OutputError):  # the save itself will tell
            self.flush()
            if (backend or not is_last) and self._last_snapshot is None:
                self._checkpoint()
        snapshot = backend and self._backend_snapshot(backend)
        saver, checkpoints = self._saver(folder), self._checkpoints
        return_free_memory()
        provisional, odometry = backend and self._odometry_result(), self._odometry_result()

        def write() -> Path:
            if backend and snapshot and provisional:
                try:
                    saver.write_provisional(provisional)
                    saver.write(backend.corrected(snapshot, odometry))
                finally:  # the atlas may be on another disk
                    backend.write(snapshot, folder, label)
            else:
                saver.write(odometry)
            if is_last and checkpoints:
                checkpoints.remove()
                folder.release()
            return folder.path

        return write

    def snapshot_result(self) -> Callable[[], RunResult]:
        """A function that gives the best path and map as of now, from any thread."""
        result, backend = self._odometry_result(), self.backend
        if backend is None:
            return lambda: result
        return partial(backend.corrected, self._backend_snapshot(backend), result, quiet=True)

    def cleaned_map(self) -> MapCloud:
        """The whole map, less what other scans saw through if the settings ask for that."""
        result, scans = self.snapshot_result()(), self._rays.scans
        if not (self.config.map.clean and scans):
            return MapCloud.joined(result.pieces)
        return MapCloud.joined(
            piece.taken(
                ~seen_through(piece.points, rays_near(piece.points, scans, result.trajectory))
            )
            for piece in result.pieces
            if len(piece.points)
        )

    def snapshot_grid(self) -> Callable[[], Grid]:
        """A function that makes the grid of the map as it is now, from any thread."""
        result, scans = self.snapshot_result(), list(self._rays.scans)

        def make() -> Grid:
            best = result()
            points, path = MapCloud.joined(best.pieces).points, best.trajectory
            rays = partial(rays_near, scans=scans, trajectory=path) if scans else None
            return occupancy_grid(points, path.T_world_imu[:, :3, 3], rays, self.config.grid)

        return make

    def add_cameras(self, config: Config) -> None:
        """Go on in mode livo, with the cameras that `config` adds."""
        self.config = config
        self.sequencer.add_cameras(config)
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
        return partial(self.backend.write, self._backend_snapshot(self.backend), None, self.label)

    def _backend_snapshot(self, backend: "BackendClient") -> "BackendSnapshot":
        """A finished run keeps its last one, since the back end goes on to the next run."""
        snapshot = self._last_snapshot or backend.snapshot(
            self._store, self.colour_map.points, self._live
        )
        self._last_snapshot = snapshot if self._is_finished else None
        return snapshot

    def _saver(self, folder: ResultFolder) -> Saver:
        return Saver(
            folder,
            self.config,
            self.journal,
            self._summary,
            results.calibration_document(self.sequencer),
            copy(self._overlay),
            results.camera_calibrations(self.sequencer),
            list(self._history.spans),
            list(self._rays.scans) if self.config.map.clean else [],
        )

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

        def write() -> list[np.ndarray]:
            try:
                with self.journal.stage("spill"):
                    return self._far_map.spill(points)
            except OutputError as error:  # the odometry matters more than the map's far parts
                self.journal.warn("spill", f"Part of the coloured map is lost. {error}")
                return [points]

        self._spilling = self._spills.submit(write)
        if self._checkpoints is not None:
            self._checkpoints.note_spill(self._spilling)

    def _summary(self, result: RunResult | None) -> dict[str, object]:
        stages = dict(self.journal.stage_seconds)
        stages["other"] = time.process_time() - self._launch_cpu_s - sum(stages.values())
        return {
            "mvlivo_version": __version__,
            "mode": self.config.mode,
            "scans": len(result.trajectory.stamps_ns) if result else self.scans,
            "images": self.sequencer.status.images_used,
            "images_skipped": self.sequencer.status.images_skipped,
            "degenerate_scans": self._history.degenerate_scans,
            "loops": len(result.loops) if result else 0,
            **(result.facts if result else {}),
            "restarts": self.sequencer.status.restarts,
            "warnings": [*self.journal.warnings, *(result.warnings if result else ())],
            "dropped": dict(self.journal.dropped),
            "launch_cpu_s": round(self._launch_cpu_s, 3),
            "stage_cpu_s": {name: round(seconds, 3) for name, seconds in stages.items()},
            "peak_memory_mb": peak_memory_mb(),
        }
