"""Each image's exposure, and each lens's vignetting, from surfels that several images show."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from mvlivo.geometry.vectors import vector
from mvlivo.jit import inlined, kernel
from mvlivo.maps import tuning
from mvlivo.maps.dense.views import Camera, View, facing_of, in_camera, is_unhidden, pixel_of
from mvlivo.odometry.vio.sampling import colour_at

# The logarithm of a surfel's brightness in one image, and how far off the axis it lies there.
SIGHTING = np.dtype([("surfel", "i8"), ("level", "f4"), ("off_axis", "f4")])
_DARKEST, _BRIGHTEST = 12.0, 245.0  # beyond these, a sensor is not linear


class Exposures(NamedTuple):
    """An image shows exp(gain + vignetting * off_axis) times the map's colour."""

    gains: np.ndarray  # both for each image
    vignetting: np.ndarray


def fit_exposures(sightings: list[np.ndarray], cameras: np.ndarray) -> Exposures:
    """For each image, an array of sightings and its camera's number. A weak prior keeps each
    image as bright as it is among its camera's."""
    rows, count = np.concatenate([np.zeros(0, SIGHTING), *sightings]), len(sightings)
    if not len(rows):
        return Exposures(np.zeros(count), np.zeros(count))
    images = np.repeat(np.arange(count), list(map(len, sightings)))
    order = np.argsort(rows["surfel"], kind="stable")
    rows, images = rows[order], images[order]
    # Each sighting is compared with the surfel's next but a few, which takes out its own colour.
    pairs = [
        (first := np.flatnonzero(rows["surfel"][step:] == rows["surfel"][:-step]), first + step)
        for step in (1, 5)
    ]
    one, other = map(np.concatenate, zip(*pairs, strict=True))
    # The unknowns are the images' gains, and then each camera's own gain and its vignetting.
    own, size, ones = count + 2 * cameras, count + 2 * (cameras.max() + 1), np.ones(len(rows))
    entries = np.column_stack([ones, ones, rows["off_axis"]])
    columns = np.column_stack([images, own[images], own[images] + 1])
    layout = columns.ravel(), np.arange(0, entries.size + 1, 3)
    by_sighting = sparse.csr_matrix((entries.ravel(), *layout), (len(rows), size))
    design = by_sighting[one] - by_sighting[other]
    ratios, solution = rows["level"][one] - rows["level"][other], np.zeros(size)
    for _ in range(3 if len(one) else 0):
        weights = 1 / np.hypot(1, (ratios - design @ solution) / tuning.LEVEL_SIGMA)
        weighted = design.multiply(weights[:, None]).tocsr()
        solution = lsqr(weighted, weights * ratios, tuning.EXPOSURE_PULL, iter_lim=60)[0]
    usual = np.mean(by_sighting @ solution)
    return Exposures(solution[:count] + solution[own] - usual, solution[own + 1])


@inlined
def off_axis(camera: Camera, u: float, v: float) -> float:
    """The squared distance from the principal point, in half diagonals."""
    squared = (u - camera.K[2]) ** 2 + (v - camera.K[3]) ** 2
    return 4 * squared / (camera.lens.width**2 + camera.lens.height**2)


@kernel
def sight(
    surfels: np.ndarray, view: View, camera: Camera, depths: np.ndarray, image: np.ndarray
) -> np.ndarray:
    """Of a tile's surfels, every image tries the same few."""
    found, count = np.empty(len(surfels) // tuning.SIGHTING_STRIDE + 1, SIGHTING), 0
    for i in range(0, len(surfels), tuning.SIGHTING_STRIDE):
        position = vector(surfels[i].position)
        point, facing = in_camera(view.poses[1], position), facing_of(surfels[i], view)
        if surfels[i].is_flat and facing > 0.1 and is_unhidden(depths, camera, point, facing):
            u, v = pixel_of(view, camera, position, point)
            red, green, blue = colour_at(image, u, v)
            if u >= 0 and red + green + blue > 3 * _DARKEST and max(red, green, blue) < _BRIGHTEST:
                found[count].surfel, found[count].off_axis = i, off_axis(camera, u, v)
                found[count].level = math.log(red + green + blue)
                count += 1
    return found[:count]
