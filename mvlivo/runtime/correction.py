"""A run's path and map under the back end's corrections."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import InputError, OutputError
from mvlivo.journal import Journal
from mvlivo.maps import rebuilding
from mvlivo.maps.store import MapStore
from mvlivo.measurements import MAP_POINT, Trajectory
from mvlivo.results.atlas import Atlas
from mvlivo.runtime.run_result import PICTURE_POINTS, RunResult
from mvlivo.slam.localisation.localiser import LocalisationResult
from mvlivo.slam.mapper import MappingResult

_NO_POINTS = np.zeros(0, MAP_POINT)


class Uncorrected(NamedTuple):
    """In the odometry's own frame."""

    path: Trajectory
    chunks: Callable[[], Iterator[np.ndarray]]  # of the map
    scratch_folder: Path


def corrected_result(
    answer: MappingResult | LocalisationResult,
    odometry: RunResult,
    source: Uncorrected,
    config: Config,
    atlas: Atlas | None,
    journal: Journal,
) -> RunResult:
    reported = odometry._replace(
        facts={"slam" if isinstance(answer, MappingResult) else "localization": answer.facts},
        warnings=tuple(_warnings(answer, config)),
    )
    if (corrections := answer.corrections) is None:
        return reported
    store = MapStore(config.map.point_spacing_m)
    store.folder = source.scratch_folder
    try:
        with journal.stage("rebuild_map"):
            if atlas is not None and isinstance(answer, MappingResult):
                _add_earlier_runs(store, atlas, answer, journal)
            for points in source.chunks():
                store.spill(rebuilding.corrected(points, corrections))
    except OutputError as error:
        journal.warn("rebuild", f"The results are the odometry's. {error}")
        return odometry
    stamps_ns, T_odom_imu = source.path
    return reported._replace(
        trajectory=Trajectory(stamps_ns, corrections.at_stamps(stamps_ns) @ T_odom_imu),
        pieces=store.pieces(_NO_POINTS, np.eye(4)),
        overview=store.overview(_NO_POINTS, PICTURE_POINTS, np.eye(4)),
        georeference=answer.georeference,
        loops=answer.loops if isinstance(answer, MappingResult) else odometry.loops,
    )


def _add_earlier_runs(
    store: MapStore, atlas: Atlas, answer: MappingResult, journal: Journal
) -> None:
    try:
        for points in rebuilding.stored(atlas, answer.graph, answer.graph.maps()[-1]):
            store.spill(points)
    except InputError as error:
        journal.warn("atlas_points", f"map.ply lacks the earlier runs. {error}")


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
            "its own, until a run through both joins them, or `mvlivo atlas --join` does."
        )
    if facts.get("unlinked_segments"):
        texts.append(
            "No loop links what came after a restart to what came before, so how the two lie "
            "is a guess. Pass a place again that was mapped before the restart."
        )
    return texts
