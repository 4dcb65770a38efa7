"""A picture of the path and the coloured map: from above, and from along the path."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import BinaryIO, NamedTuple

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mvlivo.geometry import se3
from mvlivo.geometry.vectors import carry, row
from mvlivo.jit import kernel
from mvlivo.measurements import MapCloud

_WIDTH, _HEIGHT = 1280, 640  # of each view
_BACKGROUND, _UNSEEN, _PATH, _INK = (24, 27, 34), (62, 68, 82), (255, 90, 54), (235, 235, 235)
_REMOVED = (40, 225, 255)
_LEAST_REACH_M = 0.06  # of a point's disc; a dense map has gaps between the scan lines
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
    cloud: MapCloud, removed: MapCloud | None, path: np.ndarray, spacing: float
) -> MapViews:
    """`path` holds (N, 3) positions, and `spacing` is the map's, in metres."""
    legend = "slate marks what no image saw"
    if len(cloud.points) and not cloud.colours.any():
        cloud = cloud._replace(colours=false_colours(cloud))
        legend = f"shaded by {'intensity' if cloud.intensities.any() else 'height'}"
    T_eye_world, zoom = _eye_above(cloud, path, spacing)
    canvas, reach = _canvas(), max(0.9 * spacing, _LEAST_REACH_M)
    with ThreadPoolExecutor(1) as pool:
        along_path = pool.submit(_along_path, cloud, path, reach)
        for seen in (False, True):
            _splat(canvas, cloud, seen, T_eye_world, zoom, reach, False)
    line = se3.apply(T_eye_world, path)[:, :2] * zoom + (_WIDTH / 2, _HEIGHT / 2)

    removed_view = None
    if removed is not None:
        faint = cv2.cvtColor(cv2.cvtColor(canvas // 2, cv2.COLOR_RGB2GRAY), cv2.COLOR_GRAY2RGB)
        marks = removed._replace(colours=np.full(removed.colours.shape, _REMOVED, np.uint8))
        T_above_all = se3.pose(np.eye(3), (0, 0, _ABOVE_ALL)) @ T_eye_world
        _splat(faint, marks, True, T_above_all, zoom, reach, False)
        removed_view = _with_path(faint, line, zoom, "removed points are cyan")
    return MapViews(_with_path(canvas, line, zoom, legend), along_path.result(), removed_view)


def prepare_drawing(cloud: MapCloud) -> None:
    """Compile the kernel now, without the cost of a picture."""
    _splat(_canvas(), cloud, True, np.eye(4)[:3], 1.0, 1.0, False)


def _eye_above(cloud: MapCloud, path: np.ndarray, spacing: float) -> tuple[np.ndarray, float]:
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
    return labelled(canvas, {10: title, _HEIGHT - 42: f"{bar:g} m"})


def _along_path(cloud: MapCloud, path: np.ndarray, reach: float) -> Image.Image:
    """Look the way the rig went, from a little above the path's first tenth."""
    travelled = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))])
    here = path[np.searchsorted(travelled, travelled[-1] / 10)]
    ahead = path[min(np.searchsorted(travelled, travelled[-1] / 10 + 2), len(path) - 1)] - here
    heading, dip = np.arctan2(ahead[1], ahead[0]), 0.08
    right = np.array([np.sin(heading), -np.cos(heading), 0.0])
    forward = np.array([np.cos(heading) * np.cos(dip), np.sin(heading) * np.cos(dip), -np.sin(dip)])
    R_eye_world = np.array([right, np.cross(forward, right), forward])
    T_eye_world = np.column_stack([R_eye_world, -R_eye_world @ (here + np.array([0, 0, 0.7]))])
    canvas = _canvas()
    _splat(canvas, cloud, True, T_eye_world, 0.7 * _WIDTH, reach, True)
    return labelled(canvas, {10: "From the path"})


def false_colours(cloud: MapCloud) -> np.ndarray:
    """Where there is no image, the LiDAR's intensity tells surfaces apart, or else their height."""
    values = cloud.intensities if cloud.intensities.any() else cloud.points[:, 2]
    low, high = np.percentile(values[:: len(values) // 50_000 + 1], [1, 99])
    levels = np.clip((values - low) / (high - low + 1e-9), 0, 1)
    palette = cv2.COLORMAP_BONE if cloud.intensities.any() else cv2.COLORMAP_TURBO
    colours = cv2.applyColorMap((60 + 195 * levels[None]).astype(np.uint8), palette)
    return cv2.cvtColor(colours, cv2.COLOR_BGR2RGB)[0]


def _canvas() -> np.ndarray:
    return np.array(Image.new("RGB", (_WIDTH, _HEIGHT), _BACKGROUND))


def labelled(canvas: np.ndarray, lines: dict[int, str]) -> Image.Image:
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
    cloud: MapCloud,
    seen: bool,
    T_eye_world: np.ndarray,
    zoom: float,
    reach: float,
    perspective: bool,
) -> None:
    """Draw the points that an image saw, or the others, as discs of the radius `reach`.

    The first round finds the nearest surface. The second blends its points by their nearness to
    each pixel, which is sharp where they are dense and smooth where they are not.
    """
    nearest = np.full((_HEIGHT, _WIDTH), np.inf, np.float32)
    sums = np.zeros((_HEIGHT, _WIDTH, 4), np.float32)
    for is_blending in (False, True):
        for i in range(len(cloud.points)):
            colour = row(cloud.colours, i)
            x, y, depth = carry(T_eye_world, row(cloud.points, i))
            if (max(colour) > 0) != seen or not depth > (20 * reach if perspective else 0.0):
                continue
            size = zoom / depth if perspective else zoom
            x, y, radius = x * size + _WIDTH / 2, y * size + _HEIGHT / 2, max(reach * size, 0.71)
            front = depth - 3 * reach - 0.03 * depth * perspective
            for line in range(max(int(y - radius + 1), 0), min(int(y + radius + 1), _HEIGHT)):
                for column in range(max(int(x - radius + 1), 0), min(int(x + radius + 1), _WIDTH)):
                    miss = ((column - x) ** 2 + (line - y) ** 2) / radius**2
                    if miss < 1 and not is_blending:
                        nearest[line, column] = min(nearest[line, column], depth)
                    elif miss < 1 and front < nearest[line, column]:
                        weight = (1.001 - miss) / (miss + 0.04 + 0.3 / radius**2) ** 3
                        sums[line, column, 3] += weight
                        for channel in range(3):
                            sums[line, column, channel] += weight * colour[channel]
    for line in range(_HEIGHT):
        for column in range(_WIDTH):
            for channel in range(3 if sums[line, column, 3] else 0):
                mean = sums[line, column, channel] / sums[line, column, 3]
                canvas[line, column, channel] = mean if seen else _UNSEEN[channel]
