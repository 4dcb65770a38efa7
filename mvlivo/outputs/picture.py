"""A picture of the path and the coloured map: from above, and from along the path."""

import math
from typing import BinaryIO

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mvlivo.geometry.vectors import carry, row
from mvlivo.jit import kernel
from mvlivo.measurements import ColouredCloud

_WIDTH, _HEIGHT = 1280, 640  # of each view
_BACKGROUND, _UNSEEN, _PATH, _INK = (24, 27, 34), (62, 68, 82), (255, 90, 54), (235, 235, 235)
_HEADROOM = 2.0  # m over the path; the view from above leaves out ceilings and treetops


def draw_map(file: BinaryIO, cloud: ColouredCloud, path: np.ndarray, spacing: float) -> None:
    """Write a PNG. `path` holds (N, 3) positions, and `spacing` is the map's, in metres."""
    legend = "slate marks what no image saw"
    if not cloud.colours.any():  # without a camera, height is what tells the surfaces apart
        cloud, legend = (
            cloud._replace(colours=_height_colours(cloud.points[:, 2])),
            "coloured by height",
        )
    picture = Image.new("RGB", (_WIDTH, 2 * _HEIGHT + 2), _INK)
    picture.paste(_from_above(cloud, path, spacing, legend))
    picture.paste(_along_path(cloud, path, spacing), (0, _HEIGHT + 2))
    picture.save(file, "png", compress_level=1)


def prepare_drawing(cloud: ColouredCloud) -> None:
    """Compile the kernel now, without the cost of a picture."""
    _splat(_canvas(), cloud, True, np.eye(4)[:3], 1.0, 1.0, False)


def _from_above(cloud: ColouredCloud, path: np.ndarray, spacing: float, legend: str) -> Image.Image:
    bulk = np.percentile(np.vstack([cloud.points[::50, :2], path[:1, :2]]), [2, 98], axis=0)
    corners = np.vstack([bulk, path[:, :2]])
    zoom = 1 / max(
        1.15 * (np.ptp(corners, axis=0) / (_WIDTH, _HEIGHT)).max(), spacing / 8
    )  # pixels a metre
    x, y = (corners.min(0) + corners.max(0)) / 2
    T_eye_world = np.array([[1, 0, 0, -x], [0, -1, 0, y], [0, 0, -1, path[:, 2].max() + _HEADROOM]])
    canvas = _canvas()
    for seen in (False, True):
        _splat(canvas, cloud, seen, T_eye_world, zoom, spacing, False)

    line = (path[:, :2] - (x, y)) * (zoom, -zoom) + (_WIDTH / 2, _HEIGHT / 2)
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
