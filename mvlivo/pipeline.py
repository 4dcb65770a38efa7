"""The estimator joined to its result folder. The command line and the node both drive this."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mvlivo import __version__
from mvlivo.config.files import to_yaml
from mvlivo.config.schema import Config
from mvlivo.errors import OutputError
from mvlivo.journal import Journal
from mvlivo.measurements import ColouredCloud, Estimate, Measurement, Trajectory
from mvlivo.odometry import results
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.outputs.folder import ResultFolder, whole_file
from mvlivo.outputs.formats import tum_line, tum_text, write_ply
from mvlivo.outputs.map_store import MapStore
from mvlivo.outputs.picture import draw_map
from mvlivo.process import peak_memory_mb

PICTURE_POINTS = 1_500_000


class Outcome(NamedTuple):
    """The best path and map, in one frame."""

    trajectory: Trajectory
    pieces: Iterator[ColouredCloud]  # all of the map, to be read once
    overview: ColouredCloud  # enough of it for a picture
    loops: np.ndarray = np.zeros((0, 2, 3))  # the two ends of each
    facts: dict[str, object] = {}  # further entries of the summary


class Pipeline:
    def __init__(self, config: Config, journal: Journal, folder: ResultFolder | None) -> None:
        self.config, self.journal = config, journal
        self.folder: ResultFolder | None = None
        self._store = MapStore(config.map.point_spacing_m)
        self.sequencer = Sequencer(config, journal, self._spill)
        self._unwritten: list[str] = []
        self._degenerate_scans = 0
        self._launch_cpu_s = time.process_time()
        if folder is not None:
            self.write_to(folder)

    @property
    def scans(self) -> int:
        return len(self.sequencer.poses)

    def write_to(self, folder: ResultFolder) -> None:
        self.folder, self._store.folder = folder, folder.path
        folder.write_text("config.yaml", to_yaml(self.config))
        self.flush()

    def flush(self) -> None:
        """Append the estimates since the last call to odometry.tum, if there is a folder."""
        if self.folder is not None:
            self.folder.append_odometry("".join(self._unwritten))
            self._unwritten.clear()

    def add(self, measurement: Measurement) -> list[Estimate]:
        estimates = self.sequencer.add(measurement)
        return estimates and self._record(estimates)

    def finish(self) -> list[Estimate]:
        return self._record(self.sequencer.finish())

    def overview(self, most: int, T: np.ndarray) -> ColouredCloud:
        return self._store.overview(self.sequencer.colour_map.points, most, T)

    def snapshot(self) -> Callable[[], Path]:
        """A function that writes the results as they are now to the folder, from any thread."""
        folder = self.folder
        assert folder is not None
        self.flush()
        calibration = results.camera_calibration(self.sequencer)
        conclude = self._prepare_outcome()

        def write() -> Path:  # the most precious first, in case the disk fills
            outcome = conclude()
            trajectory, pieces, overview = outcome[:3]
            with self.journal.stage("save"):
                if len(trajectory.stamps_ns):
                    folder.write_text("trajectory.tum", tum_text(trajectory))
                    if calibration is not None:
                        folder.write_json("calibration.json", calibration._asdict())
                    with whole_file(folder.path / "map.ply") as file:
                        write_ply(file, pieces)
                    with whole_file(folder.path / "map.png") as file:
                        path = trajectory.T_world_imu[:, :3, 3]
                        draw_map(file, overview, path, self.config.map.point_spacing_m)
            folder.write_json("summary.json", self._summary(outcome))
            return folder.path

        return write

    def _prepare_outcome(self) -> Callable[[], Outcome]:
        """Copy what is needed now. The function does the slow part, from any thread."""
        T_level_world = results.levelling(self.sequencer)
        outcome = Outcome(
            results.trajectory(self.sequencer),
            self._store.pieces(self.sequencer.colour_map.points, T_level_world),
            self.overview(PICTURE_POINTS, T_level_world),
        )
        return lambda: outcome

    def _record(self, estimates: list[Estimate]) -> list[Estimate]:
        self._degenerate_scans += sum(len(estimate.weak_directions) > 0 for estimate in estimates)
        self._unwritten += [
            tum_line(estimate.stamp_ns, estimate.T_world_imu) for estimate in estimates
        ]
        return estimates

    def _spill(self, points: np.ndarray) -> None:
        try:
            self._store.spill(points)
        except OutputError as error:  # the odometry matters more than the map's far parts
            self.journal.warn("spill", f"Part of the coloured map is lost. {error}")

    def _summary(self, outcome: Outcome) -> dict[str, object]:
        stages = dict(self.journal.stage_seconds)
        stages["other"] = time.process_time() - self._launch_cpu_s - sum(stages.values())
        return {
            "mvlivo_version": __version__,
            "mode": self.config.mode,
            "scans": len(outcome.trajectory.stamps_ns),
            "images": self.sequencer.images_used,
            "degenerate_scans": self._degenerate_scans,
            "loops": len(outcome.loops),
            **outcome.facts,
            "restarts": self.sequencer.restarts,
            "warnings": self.journal.warnings,
            "dropped": dict(self.journal.dropped),
            "launch_cpu_s": round(self._launch_cpu_s, 3),
            "stage_cpu_s": {name: round(seconds, 3) for name, seconds in stages.items()},
            "peak_memory_mb": peak_memory_mb(),
        }
