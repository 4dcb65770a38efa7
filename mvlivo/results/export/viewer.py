"""The map and the path in a window."""

import os
import sys
import time
from functools import partial
from typing import Any

import numpy as np

from mvlivo.errors import OutputError
from mvlivo.extras import load_open3d
from mvlivo.journal import log
from mvlivo.measurements import MapCloud
from mvlivo.results.export.result import Result
from mvlivo.results.picture import false_colours

_BACKGROUND, _PATH = (0.09, 0.11, 0.13), (1.0, 0.35, 0.21)
_UNSEEN_LOW, _UNSEEN_HIGH = np.array([0.2, 0.22, 0.28]), np.array([0.45, 0.5, 0.6])
_MOST_POINTS = 10_000_000
_HEADROOM_M = 1.0  # over the path; ceilings and treetops lie above it
_KEYS = (
    "Drag to turn, Ctrl-drag to move, scroll to zoom. + and - size the points, T takes the top "
    "off, U hides what no image saw, and Q quits."
)


def show(result: Result) -> None:
    """Returns when the window is closed."""
    cloud, path = result.thinned_cloud(_MOST_POINTS), result.path
    if sys.platform == "linux" and not os.getenv("DISPLAY"):
        raise _no_window(result, "There is no display: DISPLAY is not set")
    os.environ["XDG_SESSION_TYPE"] = "x11"  # Open3D's window fails on Wayland, but not on XWayland
    open3d = load_open3d("The viewer")
    window = open3d.visualization.VisualizerWithKeyCallback()
    if not window.create_window("mvlivo", 1280, 800):
        display = os.getenv("DISPLAY")
        raise _no_window(result, f"The display {display!r} cannot be reached, or lacks OpenGL")
    options = window.get_render_option()
    options.background_color, options.point_size = _BACKGROUND, 2.0
    _add_map(open3d, window, cloud, path)
    window.add_geometry(_line(open3d, path))
    _look_at(window.get_view_control(), cloud.points, path)
    log.info("Showing %d points. %s", len(cloud.points), _KEYS)
    while window.poll_events():  # unlike window.run(), this lets Ctrl-C through
        time.sleep(0.01)
    window.destroy_window()


def _no_window(result: Result, cause: str) -> OutputError:
    return OutputError(
        f"{cause}. Open {result.folder / 'report.html'} in a browser, log in with `ssh -X`, or "
        "copy the folder to a desktop, where CloudCompare and MeshLab open map.ply too."
    )


def _add_map(open3d: Any, window: Any, cloud: MapCloud, path: np.ndarray) -> None:
    """In four layers, by which of the two keys hide them."""
    seen = cloud.colours.any(1)
    unseen = ~seen & seen.any()
    overhead = cloud.points[:, 2] > path[:, 2].max() + _HEADROOM_M
    colours, vectors = _shown_colours(cloud), open3d.utility.Vector3dVector
    layers = {}
    for keys, chosen in (
        ("", ~unseen & ~overhead),
        ("U", unseen & ~overhead),
        ("T", ~unseen & overhead),
        ("UT", unseen & overhead),
    ):
        if chosen.any():
            layers[keys] = open3d.geometry.PointCloud(vectors(cloud.points[chosen].astype(float)))
            layers[keys].colors = vectors(colours[chosen])
            window.add_geometry(layers[keys])
    pressed: set[str] = set()

    def toggle(key: str, _window: Any) -> bool:
        pressed.symmetric_difference_update(key)
        for keys, layer in layers.items():
            if key in keys and pressed.isdisjoint(keys.replace(key, "")):
                change = window.remove_geometry if key in pressed else window.add_geometry
                change(layer, reset_bounding_box=False)
        return False

    for key in "UT":
        window.register_key_callback(ord(key), partial(toggle, key))


def _shown_colours(cloud: MapCloud) -> np.ndarray:
    seen, shades = cloud.colours.any(1), false_colours(cloud) / 255
    if not seen.any():
        return shades
    slate = _UNSEEN_LOW + np.outer(shades.mean(1), _UNSEEN_HIGH - _UNSEEN_LOW)
    return np.where(np.expand_dims(seen, 1), cloud.colours / 255, slate)


def _line(open3d: Any, path: np.ndarray) -> Any:
    ends = np.add.outer(np.arange(len(path) - 1), [0, 1]).astype(np.int32)
    line = open3d.geometry.LineSet(
        open3d.utility.Vector3dVector(path.copy()), open3d.utility.Vector2iVector(ends)
    )
    return line.paint_uniform_color(_PATH)


def _look_at(view: Any, points: np.ndarray, path: np.ndarray) -> None:
    """From behind the start and above, with the bulk of the map in view."""
    bulk = np.percentile(points, [2, 98], axis=0)
    view.set_lookat((path.min(0) + path.max(0)) / 2)
    view.set_up([0, 0, 1])
    view.set_front([-0.5, -0.3, 0.8])
    view.set_zoom(0.5 * np.ptp(bulk, axis=0).max() / (np.ptp(points, axis=0).max() + 1e-9))
