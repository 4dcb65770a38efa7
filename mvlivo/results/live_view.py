"""A run as it goes, in Rerun. A thread sends it, and skips what a slow viewer cannot take."""

import os
import queue
import sys
import threading
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mvlivo.errors import OutputError
from mvlivo.extras import require
from mvlivo.journal import log
from mvlivo.measurements import Estimate, MapCloud
from mvlivo.odometry.status import OdometryStatus
from mvlivo.odometry.vio.updater import CameraFrame
from mvlivo.painting.colour_map import ColourMap
from mvlivo.results.folder import writing
from mvlivo.results.overlays import track_overlay
from mvlivo.results.picture import false_colours

_MOST_WAITING = 30
_MAP_EVERY, _MAP_LOOKS = 10, (0, 2, 8)  # poses to a piece of the map, and when each is sent
_SCAN_POINTS, _PIECE_POINTS = 4000, 60_000
_LAST_WAIT_S = 3.0
_PATH, _SCAN, _UNSEEN = (255, 90, 54), (120, 230, 255), (62, 68, 82)

MapSource = Callable[[], ColourMap]
ViewListener = Callable[[MapSource, Estimate, OdometryStatus], None]


class _Moment(NamedTuple):
    estimate: Estimate
    health: str
    scan: np.ndarray
    image: CameraFrame | None
    path: dict[int, np.ndarray]  # pieces by their numbers, like those of the map
    pieces: dict[int, np.ndarray]


@contextmanager
def live_view(window: bool, file: Path | None) -> Iterator[list[ViewListener]]:
    """The listeners that a run needs for a window, a file, both or neither."""
    if not (window or file):
        yield []
        return
    view = _LiveView(window, file)
    try:
        yield [view.note]
    finally:
        view.close()


class _LiveView:
    def __init__(self, window: bool, file: Path | None) -> None:
        self._rerun = rerun = require("rerun", "view", "The live view")
        self._stream, sinks = rerun.RecordingStream("mvlivo"), []
        if file is not None:
            with writing(file):
                file.parent.mkdir(parents=True, exist_ok=True)
                if file.exists():
                    raise OutputError(f"{file} exists, and is left alone. Choose another name.")
                file.touch()
            sinks.append(rerun.FileSink(file))
        if window:
            if sys.platform == "linux" and not (
                os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")
            ):
                raise OutputError(
                    "There is no display for --view. Save the view with --view-file FILE.rrd, and "
                    "open that with `rerun` on a desktop."
                )
            os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)
            self._stream.spawn(connect=False, hide_welcome_screen=True)
            sinks.append(rerun.GrpcSink())
        self._stream.set_sinks(*sinks, default_blueprint=_layout(rerun.blueprint))
        self._stream.log("world", rerun.ViewCoordinates.RIGHT_HAND_Z_UP, static=True)
        self._moments: queue.Queue[_Moment | None] = queue.Queue()
        self._positions: list[np.ndarray] = []
        self._count, self._patience_s = 0, _LAST_WAIT_S if window else None
        self._last: tuple[MapSource, Estimate, OdometryStatus] | None = None
        self._thread = threading.Thread(target=self._work, name="mvlivo-view", daemon=True)
        self._thread.start()

    def note(self, colours: MapSource, estimate: Estimate, status: OdometryStatus) -> None:
        """It only reads, and copies what later steps would change."""
        self._last, self._count = (colours, estimate, status), self._count + 1
        self._positions.append(estimate.T_world_imu[:3, 3].copy())
        is_piece = self._count % _MAP_EVERY == 0
        if self._moments.qsize() < _MOST_WAITING * (1 + is_piece):
            self._put(colours, estimate, status, _MAP_LOOKS if is_piece else ())

    def close(self) -> None:
        if self._last is not None:
            self._put(*self._last, tuple(range(_MAP_LOOKS[-1] + 1)))
        self._moments.put(None)
        self._thread.join(self._patience_s)

    def _put(
        self, colours: MapSource, estimate: Estimate, status: OdometryStatus, ages: tuple[int, ...]
    ) -> None:
        """A piece of the map is sent again as it ages, since images colour it later."""
        pieces, path, points = {}, {}, colours().points
        newest = (colours().scans - 1) // _MAP_EVERY
        for number in (newest - age for age in {*ages, *(age + 1 for age in ages[:1])}):
            first, last = (_first_from(points, (number + k) * _MAP_EVERY) for k in (0, 1))
            if last > first:
                pieces[number] = points[first : last : (last - first) // _PIECE_POINTS + 1].copy()
        if ages:
            path, self._positions = {self._count: np.array(self._positions)}, self._positions[-1:]
        scan = status.last_returns(estimate.T_world_imu)
        scan, health = scan[:: len(scan) // _SCAN_POINTS + 1, :3], status.text
        self._moments.put(_Moment(estimate, health, scan, status.last_image, path, pieces))

    def _work(self) -> None:
        first_ns, last = None, None
        try:
            while (moment := self._moments.get()) is not None:
                first_ns = first_ns or moment.estimate.stamp_ns
                self._stream.set_time("run", duration=(moment.estimate.stamp_ns - first_ns) * 1e-9)
                self._send(moment, last)
                last = moment
            self._stream.flush()
            self._stream.disconnect()
        except Exception as error:  # the viewer may be closed at any time
            log.warning("The live view has stopped, and the run goes on: %s", error)

    def _send(self, moment: _Moment, last: _Moment | None) -> None:
        rerun, send, estimate = self._rerun, self._stream.log, moment.estimate
        send("world/scan", rerun.Points3D(moment.scan, colors=_SCAN, radii=-0.6))
        T = estimate.T_world_imu
        send("world/rig", rerun.Arrows3D(origins=[T[:3, 3]], vectors=T[:3, :3].T, colors=np.eye(3)))
        for number, positions in moment.path.items():
            send(f"world/path/{number}", rerun.LineStrips3D([positions], colors=_PATH, radii=-1.5))
        for number, points in moment.pieces.items():
            send(f"world/map/{number}", rerun.Points3D(**_shown(points, moment.image is not None)))
        if (image := moment.image) is not None and (last is None or last.image is not image):
            marked = track_overlay(
                image.frame.rgb, image.tracks["pixel"], image.tracks["depth_source"]
            )
            send("image", rerun.Image(marked).compress(jpeg_quality=80))
        if last is None or last.health != moment.health:
            level = "ERROR" if estimate.lost else "INFO" if moment.health == "Tracking" else "WARN"
            send("health", rerun.TextLog(moment.health, level=level))
        send("sigma", rerun.Scalars(estimate.pose_covariance[:3, :3].trace() ** 0.5))


def _first_from(points: np.ndarray, step: int) -> int:
    return bisect_left(points["step"], step)


def _shown(points: np.ndarray, has_camera: bool) -> dict[str, Any]:
    colours = np.clip(points["colour"], 0, 255).astype(np.uint8)
    if has_camera:
        colours[points["precision"] == 0] = _UNSEEN
    else:
        colours = false_colours(MapCloud(points["position"], colours, points["intensity"]))
    return {"positions": points["position"], "colors": colours, "radii": 0.04}


def _layout(blueprint: Any) -> Any:
    side = blueprint.Vertical(
        blueprint.Spatial2DView(origin="image", name="Tracks"),
        blueprint.TimeSeriesView(origin="sigma", name="Sigma of the position, m"),
        blueprint.TextLogView(origin="health", name="Health"),
        row_shares=[2, 1, 1],
    )
    world = blueprint.Spatial3DView(
        origin="world", name="Map", background=(24, 27, 34), line_grid=False
    )
    return blueprint.Blueprint(
        blueprint.Horizontal(world, side, column_shares=[2, 1]), collapse_panels=True
    )
