"""Each image's exposure, and the lens's vignetting, from surfels that several images show."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from mvlivo.geometry.vectors import carry, vector
from mvlivo.jit import kernel
from mvlivo.maps import tuning
from mvlivo.maps.dense.views import Camera, View, facing_of, is_unhidden, pixel_of
from mvlivo.odometry.vio.sampling import colour_at

# The logarithm of a surfel's brightness in one image, and how far off the axis it lies there.
SIGHTING = np.dtype([("surfel", "i8"), ("level", "f4"), ("off_axis", "f4")])
_DARKEST, _BRIGHTEST = 12.0, 245.0  # beyond these, a sensor is not linear


class Exposures(NamedTuple):
    """An image shows exp(gain + vignetting * off_axis) times the map's colour."""

    gains: np.ndarray
    vignetting: float


def fit_exposures(sightings: list[np.ndarray]) -> Exposures:
    """`sightings` has an array for each image. A weak prior keeps the images' own brightness."""
    rows, count = np.concatenate(sightings), len(sightings)
    if not len(rows):
        return Exposures(np.zeros(count), 0.0)
    images = np.repeat(np.arange(count), list(map(len, sightings)))
    order = np.argsort(rows["surfel"], kind="stable")
    rows, images = rows[order], images[order]
    # Each sighting is compared with the surfel's next but a few, which takes out its own colour.
    pairs = [
        (first := np.flatnonzero(rows["surfel"][step:] == rows["surfel"][:-step]), first + step)
        for step in (1, 5)
    ]
    one, other = map(np.concatenate, zip(*pairs, strict=True))
    entries = np.column_stack([np.ones(len(one)), -np.ones(len(one))])
    entries = np.column_stack([entries, rows["off_axis"][one] - rows["off_axis"][other]])
    columns = np.column_stack([images[one], images[other], np.full(len(one), count)])
    layout = columns.ravel(), np.arange(0, entries.size + 1, 3)
    design = sparse.csr_matrix((entries.ravel(), *layout), (len(one), count + 1))
    ratios, solution = rows["level"][one] - rows["level"][other], np.zeros(count + 1)
    for _ in range(3 if len(one) else 0):
        weights = 1 / np.hypot(1, (ratios - design @ solution) / tuning.LEVEL_SIGMA)
        weighted = design.multiply(weights[:, None]).tocsr()
        solution = lsqr(weighted, weights * ratios, tuning.EXPOSURE_PULL, iter_lim=60)[0]
    usual = np.mean(solution[images] + solution[-1] * rows["off_axis"])
    return Exposures(solution[:-1] - usual, float(solution[-1]))


@kernel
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
        point, facing = carry(view.T_camera_world[1], position), facing_of(surfels[i], view)
        if surfels[i].is_flat and facing > 0.1 and is_unhidden(depths, camera, point, facing):
            u, v = pixel_of(view, camera, position, point)
            red, green, blue = colour_at(image, u, v)
            if u >= 0 and red + green + blue > 3 * _DARKEST and max(red, green, blue) < _BRIGHTEST:
                found[count].surfel, found[count].off_axis = i, off_axis(camera, u, v)
                found[count].level = math.log(red + green + blue)
                count += 1
    return found[:count]
