"""The estimator joined to its result folder. The command line and the node both drive this."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mvlivo import __version__
from mvlivo.config.files import to_yaml
from mvlivo.config.schema import Config
from mvlivo.errors import OutputError
from mvlivo.journal import Journal
from mvlivo.measurements import ColouredCloud, Estimate, Measurement
from mvlivo.odometry import results
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.outputs.folder import ResultFolder, whole_file
from mvlivo.outputs.formats import tum_line, tum_text, write_ply
from mvlivo.outputs.map_store import MapStore
from mvlivo.outputs.picture import draw_map
from mvlivo.process import peak_memory_mb

_PICTURE_POINTS = 1_500_000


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
        T_level_world = results.levelling(self.sequencer)
        trajectory = results.trajectory(self.sequencer)
        calibration = results.camera_calibration(self.sequencer)
        pieces = self._store.pieces(self.sequencer.colour_map.points, T_level_world)
        overview = self.overview(_PICTURE_POINTS, T_level_world)

        def write() -> Path:  # the most precious first, in case the disk fills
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
            folder.write_json("summary.json", self._summary(len(trajectory.stamps_ns)))
            return folder.path

        return write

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

    def _summary(self, scans: int) -> dict[str, object]:
        stages = dict(self.journal.stage_seconds)
        stages["other"] = time.process_time() - self._launch_cpu_s - sum(stages.values())
        return {
            "mvlivo_version": __version__,
            "mode": self.config.mode,
            "scans": scans,
            "images": self.sequencer.images_used,
            "degenerate_scans": self._degenerate_scans,
            "loops": 0,
            "restarts": self.sequencer.restarts,
            "warnings": self.journal.warnings,
            "dropped": dict(self.journal.dropped),
            "launch_cpu_s": round(self._launch_cpu_s, 3),
            "stage_cpu_s": {name: round(seconds, 3) for name, seconds in stages.items()},
            "peak_memory_mb": peak_memory_mb(),
        }
