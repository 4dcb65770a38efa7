"""Finishing the folder of a run that was killed, from its checkpoints."""

import contextlib
import json
import os
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mvlivo.config.files import load_config
from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.extras import require
from mvlivo.geometry import se3, so3
from mvlivo.journal import Journal, log
from mvlivo.maps import rebuilding
from mvlivo.maps.store import MapStore
from mvlivo.measurements import MAP_POINT, Trajectory
from mvlivo.results.atlas import AtlasWriter
from mvlivo.results.folder import FORMAT_VERSION, ResultFolder, writing
from mvlivo.results.label import Label
from mvlivo.results.overlays import OverlayPicker
from mvlivo.results.progress_files import read_progress
from mvlivo.runtime.checkpoint import FOLDER, PERIOD_S, POINTS, STATE
from mvlivo.runtime.correction import Uncorrected, corrected_result
from mvlivo.runtime.run_result import PICTURE_POINTS, RunResult
from mvlivo.runtime.saving import Saver
from mvlivo.slam.graph import Graph
from mvlivo.slam.mapper import Mapper, MappingResult
from mvlivo.version import __version__

_CHUNK_POINTS = 1_000_000
_NO_POINTS = np.zeros(0, MAP_POINT)


def recover(path: Path) -> str:
    """Returns what it has done. The checkpoints stay until all is written."""
    folder = ResultFolder.of_ended_run(path)
    try:
        return _recover(folder)
    finally:
        folder.release()


def _recover(folder: ResultFolder) -> str:
    kept, journal = folder.path / FOLDER, Journal()
    if (folder.path / "summary.json").exists() and not (kept / STATE).exists():
        return f"{folder.path} is finished already."
    config, state = load_config(folder.path / "config.yaml"), _state(kept / STATE)
    odometry = Uncorrected(_poses(folder.path), lambda: _points(kept, state), folder.path)
    text = (
        f"Its map may lack the last {PERIOD_S:.0f} s" if state else "It ended before it had a map"
    )
    text += ", and is not cleaned" * config.map.clean
    journal.warn("recovered", f"This run was killed, and has been recovered. {text}.")

    def summary(result: RunResult) -> dict[str, Any]:
        known = _empty_summary(config) | state.get("summary", {})
        warnings = [*known["warnings"], *journal.warnings, *result.warnings]
        counts = {"scans": len(result.trajectory.stamps_ns), "loops": len(result.loops)}
        return known | counts | result.facts | {"warnings": warnings}

    saver = Saver(folder, config, journal, summary, state.get("calibration", {}), OverlayPicker())
    T_map_world = np.array(state.get("T_map_world", np.eye(4)))
    result = _levelled(odometry, T_map_world, config)
    if files := sorted(kept.glob("keyframes_*.npz")):
        if state:  # first, since a node that has respawned may hold the atlas for days
            saver.write_provisional(_levelled(odometry, T_map_world, config))
        _write_corrected(saver, result, odometry, files, Label(**state.get("label", {})))
    else:
        saver.write(result)
    shutil.rmtree(kept, ignore_errors=True)
    for draft in folder.path.glob(".*.partial"):
        draft.unlink()
    return f"Recovered {len(odometry.path.stamps_ns)} poses. The results are in {folder.path}"


def _write_corrected(
    saver: Saver, result: RunResult, odometry: Uncorrected, files: list[Path], label: Label
) -> None:
    config, journal = saver.config, saver.journal
    for module in ("gtsam", "small_gicp"):
        require(module, "slam", "Recovering a run with SLAM")
    with contextlib.ExitStack() as stack:
        writer = atlas = None
        if config.slam.atlas:
            writer = AtlasWriter(Path(config.slam.atlas), config.map.voxel_size_m)
            atlas = stack.enter_context(contextlib.closing(writer)).read()
            ids = [run.label.id for run in atlas.runs]
            if label.id in ids[:-1]:
                text = (
                    "The atlas keeps this run as it was last saved, since later runs rest on that."
                )
                journal.warn("atlas_kept", text)
                writer = None
            if label.id in ids:
                del atlas.runs[ids.index(label.id) :]
        answer = _mapped(
            Mapper(config, *(atlas.load() if atlas else ([], Graph()))), files, journal
        )
        if answer is None:
            saver.write(result)
            return
        saver.write(corrected_result(answer, result, odometry, config, atlas, journal))
        if writer and atlas:
            points = rebuilding.in_keyframe_frames(odometry.chunks(), answer)
            writer.store(atlas, answer.keyframes, answer.graph, points, label)
            log.info("The run is stored in the atlas %s.", atlas.folder)


def _mapped(mapper: Mapper, files: list[Path], journal: Journal) -> MappingResult | None:
    for file in files:
        try:
            mapper.replay(read_progress(file))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            journal.warn("progress", f"{file} is damaged ({error}), so SLAM ends before it.")
            break
    return mapper.result()


def _levelled(odometry: Uncorrected, T: np.ndarray, config: Config) -> RunResult:
    store = MapStore(config.map.point_spacing_m)
    store.folder = odometry.scratch_folder
    for points in odometry.chunks():
        store.spill(points)
    path = odometry.path._replace(T_world_imu=T @ odometry.path.T_world_imu)
    return RunResult(
        path, store.pieces(_NO_POINTS, T), store.overview(_NO_POINTS, PICTURE_POINTS, T)
    )


def _state(path: Path) -> dict[str, Any]:
    try:
        state: dict[str, Any] = json.loads(path.read_bytes()) if path.exists() else {}
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} is damaged ({error}). Remove it, and the path is recovered without the map."
        ) from None
    if state.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise InputError(f"{path} was written by a later mvlivo. Upgrade mvlivo.")
    return state


def _points(kept: Path, state: dict[str, Any]) -> Iterator[np.ndarray]:
    count = state.get("points", 0) if (kept / POINTS).exists() else 0
    for first in range(0, count, _CHUNK_POINTS):
        size = min(count - first, _CHUNK_POINTS)
        yield np.fromfile(kept / POINTS, MAP_POINT, size, offset=first * MAP_POINT.itemsize)


def _poses(folder: Path) -> Trajectory:
    """A power cut may leave half a line, or zeros, at the file's end. That is cut off."""
    stamps_ns, poses, size = [], [], 0
    with writing(path := folder / "odometry.tum"), path.open("rb") as file:
        for line in file:
            if not line.endswith(b"\n") or b"\0" in line or len(cells := line.split()) != 8:
                os.truncate(path, size)
                break
            values, size = np.array(cells[1:], float), size + len(line)
            stamps_ns.append(int(cells[0].replace(b".", b"")))
            poses.append(se3.pose(so3.from_quaternion_xyzw(values[3:]), values[:3]))
    if not poses:
        raise InputError(f"{path} holds no pose, so there is nothing to recover.")
    return Trajectory(np.array(stamps_ns, np.int64), np.array(poses))


def _empty_summary(config: Config) -> dict[str, Any]:
    counts = "images", "degenerate_scans", "restarts", "launch_cpu_s", "peak_memory_mb"
    nothing: dict[str, Any] = {"warnings": [], "dropped": {}, "stage_cpu_s": {}}
    return {"mvlivo_version": __version__, "mode": config.mode} | dict.fromkeys(counts, 0) | nothing
