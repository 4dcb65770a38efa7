"""One tile's colours. Each surfel chooses its best views, and its points blend those."""

import math
from typing import NamedTuple

import numpy as np

from mvlivo.geometry.camera import depth_of, focal_lengths
from mvlivo.geometry.vectors import add, dot, scale, vector
from mvlivo.jit import kernel
from mvlivo.maps import tuning
from mvlivo.maps.dense.exposure import Exposures, off_axis
from mvlivo.maps.dense.views import Camera, View, Views, facing_of, in_camera, is_unhidden, pixel_of
from mvlivo.odometry.vio.sampling import colour_at


class _Choices(NamedTuple):
    """For each surfel, the best first. The last only sets the weight at which a view fades out."""

    views: np.ndarray
    weights: np.ndarray


def tile_colours(
    surfels: np.ndarray,
    points: np.ndarray,
    views: Views,
    candidates: list[int],
    exposures: Exposures,
    resolution: float,
) -> np.ndarray:
    """(N, 3) uint8. Black marks a point that no image saw."""
    shape = len(surfels), tuning.BLENDED_VIEWS + 1
    choices = _Choices(np.full(shape, -1, np.int32), np.zeros(shape, np.float32))
    for number in candidates:
        view, camera = views.taken[number], views.cameras[number]
        _rank(choices, surfels, number, view, camera, views.depths(number))
    # A view comes in with no weight as it overtakes another, so no seam shows.
    floors = np.maximum(
        0.999 * choices.weights[:, -1:], tuning.FAINTEST_VIEW * choices.weights[:, :1]
    )
    weights, numbers = (choices.weights[:, :-1] - floors).ravel(), choices.views[:, :-1].ravel()
    order = np.flatnonzero(weights > 0)
    narrow = numbers[order].astype(np.min_scalar_type(len(views.taken)))  # sorts by radix
    order = order[np.argsort(narrow, kind="stable")]
    sums = np.zeros((len(points), 4), np.float32)
    for some in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else ():
        number = int(numbers[some[0]])
        seen = views.taken[number], views.cameras[number], views.depths(number), views.image(number)
        optics = exposures.gains[number], exposures.vignetting[number], resolution
        _blend(sums, points, surfels, some // tuning.BLENDED_VIEWS, weights[some], *seen, optics)
    colours = np.clip(sums[:, :3] / (sums[:, 3:] + np.float32(1e-35)) + 0.5, 1, 255)
    return colours.astype(np.uint8) * (sums[:, 3:] > 0)


@kernel
def _rank(
    choices: _Choices,
    surfels: np.ndarray,
    number: int,
    view: View,
    camera: Camera,
    depths: np.ndarray,
) -> None:
    """A view is better the more pixels it has on the surfel, away from the image's rim."""
    views, weights = choices
    for i, surfel in enumerate(surfels):
        position = vector(surfel.position)
        point, facing = in_camera(view.poses[1], position), facing_of(surfel, view)
        weight = (view.quality * facing / (dot(point, point) + tuning.SHARP_RANGE_M**2)) ** 2
        least = max(weights[i, -1], tuning.FAINTEST_VIEW * weights[i, 0])
        is_wanted = surfel.radius > 0 and facing > 0 and weight > least
        if not (is_wanted and is_unhidden(depths, camera, point, facing)):
            continue
        u, v = pixel_of(view, camera, position, point)
        rim = min(u, v, camera.lens.width - u, camera.lens.height - v) / camera.lens.height
        weight *= min(rim / tuning.RIM_SHARE + 0.01, 1.0)
        place = weights.shape[1] - 1
        if u >= 0 and weight > weights[i, place]:
            while place and weight > weights[i, place - 1]:
                views[i, place], weights[i, place] = views[i, place - 1], weights[i, place - 1]
                place -= 1
            views[i, place], weights[i, place] = number, weight


@kernel
def _blend(
    sums: np.ndarray,
    points: np.ndarray,
    surfels: np.ndarray,
    chosen: np.ndarray,
    weights: np.ndarray,
    view: View,
    camera: Camera,
    depths: np.ndarray,
    image: np.ndarray,
    optics: tuple[float, float, float],
) -> None:
    gain, vignetting, resolution = optics
    footprint = tuning.FOOTPRINT_SHARE * resolution * focal_lengths(camera.lens, camera.K)[0]
    for k, index in enumerate(chosen):
        surfel, factor = surfels[index], 0.0
        facing = facing_of(surfel, view)
        for i in range(surfel.first, surfel.first + surfel.count):
            position = vector(points[i].position)
            point = in_camera(view.poses[1], position)
            u, v = pixel_of(view, camera, position, point)
            if not (u >= 0 and is_unhidden(depths, camera, point, facing)):
                continue
            factor = factor or math.exp(-gain - vignetting * off_axis(camera, u, v))
            # A point stands for its cell, which may cover many pixels.
            reach = footprint * facing**0.5 / depth_of(camera.lens, point)
            if reach < 0.4:
                colour = colour_at(image, u, v)
            else:
                colour = 0.0, 0.0, 0.0
                for x, y in ((-reach, -reach), (-reach, reach), (reach, -reach), (reach, reach)):
                    colour = add(colour, scale(colour_at(image, u + x, v + y), 0.25))
            for channel in range(3):
                sums[i, channel] += weights[k] * factor * colour[channel]
            sums[i, 3] += weights[k]
