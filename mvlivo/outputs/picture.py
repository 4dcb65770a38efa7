"""A picture of the path and the coloured map: from above, and from along the path."""

from typing import BinaryIO

import numpy as np

from mvlivo.geometry.vectors import row, subtract, transform_back
from mvlivo.jit import kernel
from mvlivo.measurements import ColouredCloud

_WIDTH, _HEIGHT = 1200, 600  # of each view
_BACKGROUND, _UNSEEN, _PATH = (24, 27, 34), (62, 68, 82), "#ff5a36"
_HEADROOM = 2.0  # m over the path; the view from above leaves out ceilings and treetops


def draw_map(file: BinaryIO, cloud: ColouredCloud, path: np.ndarray, spacing: float) -> None:
    """Write a PNG. `path` holds (N, 3) positions, and `spacing` is the map's, in metres."""
    from matplotlib.figure import Figure  # half a second, so not before it is needed

    points, colours = cloud
    seen = (colours[:, 0] | colours[:, 1] | colours[:, 2]) > 0
    figure = Figure(figsize=(12.8, 13.4), dpi=100)
    above, along = figure.subplots(
        2, gridspec_kw={"left": 0.055, "right": 0.985, "top": 0.965, "bottom": 0.01, "hspace": 0.15}
    )

    low = points[:, 2] < path[:, 2].max() + _HEADROOM
    image, extent = _from_above(points[low], colours[low], seen[low], path, spacing)
    above.imshow(image, extent=extent, origin="lower", interpolation="nearest")
    above.plot(*path[:, :2].T, color=_PATH, linewidth=1.5, label="path")
    above.plot(*path[0, :2], "o", color="white", label="start")
    above.set(xlabel="x (m)", ylabel="y (m)", title="From above; slate marks what no image saw")
    above.legend(loc="upper right", facecolor="0.7")

    if not seen.any():  # without a camera, height is what tells the surfaces apart
        seen, colours = ~seen, _height_colours(points[:, 2])
    along.imshow(_along_path(points[seen], colours[seen], path, spacing), interpolation="nearest")
    along.set(title="From the path", xticks=[], yticks=[])
    figure.savefig(file, format="png", pil_kwargs={"compress_level": 1})


def _from_above(
    points: np.ndarray, colours: np.ndarray, seen: np.ndarray, path: np.ndarray, spacing: float
) -> tuple[np.ndarray, tuple[float, float, float, float]]:
    bulk = np.percentile(np.vstack([points[::50, :2], path[:1, :2]]), [2, 98], axis=0)
    corners = np.vstack([bulk, path[:, :2]])
    centre, size = (corners.min(0) + corners.max(0)) / 2, np.array([_WIDTH, _HEIGHT])
    pixel_size = max(1.1 * (np.ptp(corners, axis=0) / size).max(), spacing / 8)
    pixels = (points[:, :2] - centre) / pixel_size + size / 2
    radii = np.full(len(points), 0.6 * spacing / pixel_size)
    image = _canvas()
    _splat(
        image,
        pixels[~seen],
        -points[~seen, 2].astype(float),
        radii[~seen],
        np.tile(np.array(_UNSEEN, np.uint8), (np.count_nonzero(~seen), 1)),
    )
    _splat(image, pixels[seen], -points[seen, 2].astype(float), radii[seen], colours[seen])
    (left, bottom), (right, top) = centre - size * pixel_size / 2, centre + size * pixel_size / 2
    return image, (left, right, bottom, top)


def _along_path(
    points: np.ndarray, colours: np.ndarray, path: np.ndarray, spacing: float
) -> np.ndarray:
    """Look the way the rig went, from a little above the path's first tenth."""
    travelled = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))])
    here = path[np.searchsorted(travelled, travelled[-1] / 10)]
    ahead = path[min(np.searchsorted(travelled, travelled[-1] / 10 + 2), len(path) - 1)] - here
    heading, dip = np.arctan2(ahead[1], ahead[0]), 0.12
    right = np.array([np.sin(heading), -np.cos(heading), 0.0])
    forward = np.array([np.cos(heading) * np.cos(dip), np.sin(heading) * np.cos(dip), -np.sin(dip)])
    R_world_eye = np.column_stack([right, np.cross(forward, right), forward])
    local = _seen_from(points, R_world_eye, here + np.array([0, 0, 1.5]))
    in_front = local[:, 2] > 15 * spacing
    local, focal = local[in_front], 0.55 * _WIDTH
    pixels = focal * local[:, :2] / local[:, 2:] + (_WIDTH / 2, _HEIGHT / 2)
    image = _canvas()
    _splat(
        image, pixels, local[:, 2].copy(), 0.55 * spacing * focal / local[:, 2], colours[in_front]
    )
    return image


def _height_colours(heights: np.ndarray) -> np.ndarray:
    from matplotlib import colormaps

    low, high = np.percentile(heights[::50], [1, 99])
    return colormaps["turbo"]((heights - low) / (high - low + 1e-9), bytes=True)[:, :3]


def _canvas() -> np.ndarray:
    return np.full((_HEIGHT, _WIDTH, 3), _BACKGROUND, np.uint8)


@kernel
def _seen_from(points: np.ndarray, R_world_eye: np.ndarray, eye: np.ndarray) -> np.ndarray:
    local = np.empty((len(points), 3))
    for i in range(len(points)):
        local[i, 0], local[i, 1], local[i, 2] = transform_back(
            R_world_eye, subtract(row(points, i), eye)
        )
    return local


@kernel
def _splat(
    image: np.ndarray,
    pixels: np.ndarray,
    depths: np.ndarray,
    radii: np.ndarray,
    colours: np.ndarray,
) -> None:
    nearest = np.full(image.shape[:2], np.inf, np.float32)
    for i in range(len(pixels)):
        x, y, radius = pixels[i, 0], pixels[i, 1], radii[i]
        for line in range(max(int(y - radius), 0), min(int(y + radius + 1), image.shape[0])):
            for column in range(max(int(x - radius), 0), min(int(x + radius + 1), image.shape[1])):
                if depths[i] < nearest[line, column]:
                    nearest[line, column] = depths[i]
                    for channel in range(3):
                        image[line, column, channel] = colours[i, channel]
