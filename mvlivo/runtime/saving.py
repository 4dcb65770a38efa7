"""Writing a result folder's files, the most precious first, in case the disk fills."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from mvlivo.config.schema import Config
from mvlivo.errors import OutputError
from mvlivo.journal import Journal, log
from mvlivo.maps.cleaning import clean_saved_map
from mvlivo.maps.ray_log import LoggedScan
from mvlivo.measurements import CameraCalibration, MapCloud
from mvlivo.results.folder import ResultFolder, whole_file
from mvlivo.results.formats import intensity_path, map_writer, tum_text
from mvlivo.results.overlays import OverlayPicker
from mvlivo.results.picture import draw_map
from mvlivo.results.report.history import Span
from mvlivo.results.report.page import Run, page
from mvlivo.runtime.run_result import PICTURE_POINTS, RunResult

PROVISIONAL = (
    "These are the odometry's results, since the back end had not answered yet. If the run has "
    "ended, `mvlivo recover` corrects them."
)


class Saver(NamedTuple):
    """All that a save writes besides the path and the map."""

    folder: ResultFolder
    config: Config
    journal: Journal
    summary: Callable[[RunResult], Mapping[str, object]]
    calibration_document: Mapping[str, object]
    overlay: OverlayPicker
    cameras: Mapping[str, CameraCalibration] = {}
    spans: Sequence[Span] = ()
    logged_scans: Sequence[LoggedScan] = ()  # to clean the map with

    def write_provisional(self, result: RunResult) -> None:
        self._write_path_and_map(result)
        self.folder.write_json(
            "summary.json", self.summary(result._replace(warnings=(PROVISIONAL,)))
        )

    def write(self, result: RunResult) -> None:
        folder, stage, views = self.folder, self.journal.stage, None
        self._write_path_and_map(result)
        if len(result.trajectory.stamps_ns):
            result, removed = self._cleaned(result)
        if len(result.trajectory.stamps_ns) and len(result.overview.points):
            with stage("save"), whole_file(folder.path / "map.png") as file:
                path, spacing = (
                    result.trajectory.T_world_imu[:, :3, 3],
                    self.config.map.point_spacing_m,
                )
                (views := draw_map(result.overview, removed, path, spacing)).write_png(file)
        facts = self.config, self.summary(result), result.trajectory, result.loops, self.spans
        try:
            with stage("report"):
                run = Run(folder.path.name, *facts, self.overlay, self.cameras, views)
                folder.write_text("report.html", page(run))
        finally:  # last, so that it counts the report's cost
            folder.write_json("summary.json", self.summary(result))

    def _write_path_and_map(self, result: RunResult) -> None:
        if not len(result.trajectory.stamps_ns):
            return
        with self.journal.stage("save"):
            self.folder.write_text("trajectory.tum", tum_text(result.trajectory))
            if self.calibration_document:
                self.folder.write_json("calibration.json", self.calibration_document)
            if result.georeference is not None:
                self.folder.write_json("georeference.json", result.georeference.document())
            if self.config.map.enabled:
                with map_writer(self.folder.path / "map.ply") as writer:
                    for cloud in result.pieces:
                        writer.append(cloud)

    def _cleaned(self, result: RunResult) -> tuple[RunResult, MapCloud | None]:
        """Clean map.ply in place if that was asked for, and also return some removed points."""
        folder, scans = self.folder, list(self.logged_scans)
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
