"""A picture of the path and the coloured map: from above, and from along the path."""

import math
from typing import BinaryIO, NamedTuple

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mvlivo.geometry import se3
from mvlivo.geometry.vectors import carry, row
from mvlivo.jit import kernel
from mvlivo.measurements import ColouredCloud

_WIDTH, _HEIGHT = 1280, 640  # of each view
_BACKGROUND, _UNSEEN, _PATH, _INK = (24, 27, 34), (62, 68, 82), (255, 90, 54), (235, 235, 235)
_REMOVED = (40, 225, 255)
_ABOVE_ALL = 1000.0  # m
_HEADROOM = 2.0  # m over the path; the view from above leaves out ceilings and treetops


class MapViews(NamedTuple):
    from_above: Image.Image
    along_path: Image.Image
    removed: Image.Image | None  # what cleaning took out, over the view from above

    def write_png(self, file: BinaryIO) -> None:
        picture = Image.new("RGB", (_WIDTH, 2 * _HEIGHT + 2), _INK)
        picture.paste(self.from_above)
        picture.paste(self.along_path, (0, _HEIGHT + 2))
        picture.save(file, "png", compress_level=1)


def draw_map(
    cloud: ColouredCloud, removed: ColouredCloud | None, path: np.ndarray, spacing: float
) -> MapViews:
    """`path` holds (N, 3) positions, and `spacing` is the map's, in metres."""
    legend = "slate marks what no image saw"
    if len(cloud.points) and not cloud.colours.any():  # then height tells the surfaces apart
        cloud = cloud._replace(colours=_height_colours(cloud.points[:, 2]))
        legend = "coloured by height"
    T_eye_world, zoom = _eye_above(cloud, path, spacing)
    canvas = _canvas()
    for seen in (False, True):
        _splat(canvas, cloud, seen, T_eye_world, zoom, spacing, False)
    line = se3.apply(T_eye_world, path)[:, :2] * zoom + (_WIDTH / 2, _HEIGHT / 2)

    removed_view = None
    if removed is not None:
        faint = cv2.cvtColor(cv2.cvtColor(canvas // 2, cv2.COLOR_RGB2GRAY), cv2.COLOR_GRAY2RGB)
        marks = removed._replace(colours=np.full(removed.colours.shape, _REMOVED, np.uint8))
        T_above_all = se3.pose(np.eye(3), (0, 0, _ABOVE_ALL)) @ T_eye_world
        _splat(faint, marks, True, T_above_all, zoom, spacing, False)
        removed_view = _with_path(faint, line, zoom, "removed points are cyan")
    return MapViews(
        _with_path(canvas, line, zoom, legend), _along_path(cloud, path, spacing), removed_view
    )


def prepare_drawing(cloud: ColouredCloud) -> None:
    """Compile the kernel now, without the cost of a picture."""
    _splat(_canvas(), cloud, True, np.eye(4)[:3], 1.0, 1.0, False)


def _eye_above(cloud: ColouredCloud, path: np.ndarray, spacing: float) -> tuple[np.ndarray, float]:
    """T_eye_world, and the pixels a metre at which the path and most of the map fit."""
    bulk = np.percentile(np.vstack([cloud.points[::50, :2], path[:1, :2]]), [2, 98], axis=0)
    corners = np.vstack([bulk, path[:, :2]])
    zoom = 1 / max(1.15 * (np.ptp(corners, axis=0) / (_WIDTH, _HEIGHT)).max(), spacing / 8)
    x, y = (corners.min(0) + corners.max(0)) / 2
    return se3.pose(np.diag([1, -1, -1]), (-x, y, path[:, 2].max() + _HEADROOM)), zoom


def _with_path(canvas: np.ndarray, line: np.ndarray, zoom: float, legend: str) -> Image.Image:
    cv2.polylines(canvas, [np.round(16 * line).astype(np.int32)], False, _PATH, 2, cv2.LINE_AA, 4)
    cv2.circle(canvas, np.round(line[0]).astype(int).tolist(), 5, _INK, cv2.FILLED, cv2.LINE_AA)
    bar = 10.0 ** math.floor(math.log10(300 / zoom))
    cv2.line(canvas, (14, _HEIGHT - 14), (14 + round(bar * zoom), _HEIGHT - 14), _INK, 2)
    title = f"From above, x to the right. The path is orange and starts at the dot; {legend}."
    return _labelled(canvas, {10: title, _HEIGHT - 42: f"{bar:g} m"})


def _along_path(cloud: ColouredCloud, path: np.ndarray, spacing: float) -> Image.Image:
    """Look the way the rig went, from a little above the path's first tenth."""
    travelled = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))])
    here = path[np.searchsorted(travelled, travelled[-1] / 10)]
    ahead = path[min(np.searchsorted(travelled, travelled[-1] / 10 + 2), len(path) - 1)] - here
    heading, dip = np.arctan2(ahead[1], ahead[0]), 0.15
    right = np.array([np.sin(heading), -np.cos(heading), 0.0])
    forward = np.array([np.cos(heading) * np.cos(dip), np.sin(heading) * np.cos(dip), -np.sin(dip)])
    R_eye_world = np.array([right, np.cross(forward, right), forward])
    T_eye_world = np.column_stack([R_eye_world, -R_eye_world @ (here + np.array([0, 0, 1.5]))])
    canvas = _canvas()
    _splat(canvas, cloud, True, T_eye_world, 0.55 * _WIDTH, spacing, True)
    return _labelled(canvas, {10: "From the path"})


def _height_colours(heights: np.ndarray) -> np.ndarray:
    low, high = np.percentile(heights[::50], [1, 99])
    levels = np.clip((heights - low) * (255 / (high - low + 1e-9)), 0, 255).astype(np.uint8)
    return cv2.cvtColor(cv2.applyColorMap(levels[None], cv2.COLORMAP_TURBO), cv2.COLOR_BGR2RGB)[0]


def _canvas() -> np.ndarray:
    return np.array(Image.new("RGB", (_WIDTH, _HEIGHT), _BACKGROUND))


def _labelled(canvas: np.ndarray, lines: dict[int, str]) -> Image.Image:
    """`lines` maps a distance from the top to its text."""
    picture, font = Image.fromarray(canvas), ImageFont.load_default(17)
    for top, text in lines.items():
        ImageDraw.Draw(picture).text(
            (14, top), text, _INK, font, stroke_width=2, stroke_fill=_BACKGROUND
        )
    return picture


@kernel
def _splat(
    canvas: np.ndarray,
    cloud: ColouredCloud,
    seen: bool,
    T_eye_world: np.ndarray,
    zoom: float,
    spacing: float,
    perspective: bool,
) -> None:
    """Draw the points that an image saw, or the others, as squares with a depth test."""
    nearest = np.full((_HEIGHT, _WIDTH), np.inf, np.float32)
    for i in range(len(cloud.points)):
        red, green, blue = row(cloud.colours, i)
        x, y, depth = carry(T_eye_world, row(cloud.points, i))
        if (red + green + blue > 0) != seen or not depth > (15 * spacing if perspective else 0.0):
            continue
        size = zoom / depth if perspective else zoom
        x, y, radius = x * size + _WIDTH / 2, y * size + _HEIGHT / 2, 0.6 * spacing * size
        for line in range(max(int(y - radius), 0), min(int(y + radius + 1), _HEIGHT)):
            for column in range(max(int(x - radius), 0), min(int(x + radius + 1), _WIDTH)):
                if depth < nearest[line, column]:
                    nearest[line, column] = depth
                    for channel in range(3):
                        canvas[line, column, channel] = (
                            cloud.colours[i, channel] if seen else _UNSEEN[channel]
                        )
