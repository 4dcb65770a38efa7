"""What a run keeps on disk as it goes, so that `mvlivo recover` can finish it.

Each checkpoint adds only what is new since the last, so its cost does not grow with the run.
"""

import shutil
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np

from mvlivo.errors import OutputError
from mvlivo.journal import Journal
from mvlivo.maps.store import ROW, MapStore
from mvlivo.painting.colour_map import ColourMap
from mvlivo.results.folder import ResultFolder, writing

FOLDER, STATE, POINTS, PROGRESS = "checkpoint", "state.json", "points", "keyframes_{:06}.npz"
PERIOD_S = 15.0


class Checkpoints:
    def __init__(
        self, folder: ResultFolder, colour_map: ColourMap, spacing: float, journal: Journal
    ) -> None:
        self.path, self.count = folder.path / FOLDER, 0
        self._folder, self._map, self._journal = folder, colour_map, journal
        self._store, self._pool = MapStore(spacing, self.path / POINTS), ThreadPoolExecutor(1)
        self._job: Future[None] | None = None
        self._first_step, self._takes_all, self._has_room, self._bytes = 0, True, True, 0

    @property
    def is_ready(self) -> bool:
        return self._has_room and (self._job is None or self._job.done())

    def note_spill(self, spill: Future[list[np.ndarray]]) -> None:
        """Of the points that it finds new, those that no checkpoint has had are written too."""
        if self._has_room:
            self._pool.submit(self._write_spilled, spill, self._first_step)

    def take(self, state: Mapping[str, object]) -> Path:
        """It is written beside the odometry. Returns the file for the back end's part."""
        with writing(self.path):
            self.path.mkdir(exist_ok=True)
        points = self._map.take_changed(self._takes_all)
        self._first_step, self._takes_all, self.count = self._map.scans, False, self.count + 1
        self._job = self._pool.submit(self._write, points, state, self.count - 1)
        return self.path / PROGRESS.format(self.count)

    def wait(self) -> None:
        if self._job is not None:
            self._job.result()

    def remove(self) -> None:
        """Once the run is saved."""
        self._pool.shutdown()
        self._has_room = False
        shutil.rmtree(self.path, ignore_errors=True)

    def _write_spilled(self, spill: Future[list[np.ndarray]], first_step: int) -> None:
        try:
            with self._journal.stage("checkpoint"):
                with writing(self.path):
                    self.path.mkdir(exist_ok=True)
                for points in spill.result():
                    self._store.append(points.view(ROW)[points["step"] >= first_step])
        except OutputError as error:
            self._warn(str(error))

    def _write(self, points: np.ndarray, state: Mapping[str, object], last: int) -> None:
        try:
            with self._journal.stage("checkpoint"):
                self._store.spill(points)
                self._folder.sync()
                self._folder.write_json(
                    f"{FOLDER}/{STATE}", {**state, "points": self._store.sync()}
                )
            with writing(self.path):
                progress = self.path / PROGRESS.format(last)
                self._bytes += progress.stat().st_size if progress.exists() else 0
                size = self._bytes + (self.path / POINTS).stat().st_size
                self._has_room = shutil.disk_usage(self.path).free > 2 * size
            cause = "" if self._has_room else "The disk is getting full, and the results need room."
        except OutputError as error:
            self._takes_all, cause = True, str(error)
        if cause:
            self._warn(cause)

    def _warn(self, cause: str) -> None:
        self._journal.warn("checkpoint", f"If it is killed, this part of the run is lost. {cause}")
