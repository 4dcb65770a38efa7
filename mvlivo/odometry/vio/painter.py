"""Fusing an image's colours into the map points that it sees."""

import math
from typing import NamedTuple

import numpy as np

from mvlivo.geometry import se3
from mvlivo.geometry.camera import Lens, unproject
from mvlivo.geometry.vectors import (
    Record,
    Vector,
    carry,
    dot,
    row,
    scale,
    store,
    subtract,
    transform,
)
from mvlivo.geometry.voxel_table import LOOKAHEAD
from mvlivo.jit import kernel, prefetch
from mvlivo.odometry.vio.colour_map import ColourMap
from mvlivo.odometry.vio.frame import Frame
from mvlivo.odometry.vio.occlusion import DepthBuffer, cell_at, depth_above, find_fronts
from mvlivo.odometry.vio.sampling import colour_at
from mvlivo.odometry.vio.seeding import SurfaceLookup
from mvlivo.odometry.vio.visible_points import VisiblePoints, in_view

_PIXEL_NOISE = 10.0  # grey levels
_BLUR_DISTANCE = 10.0  # m; from here, blur and misalignment weigh as much as pixel noise
_COLOUR_WALK = 0.5  # grey levels for each sighting, as the light and the viewpoint change
_UNKNOWN_FACING = 0.3  # the cosine that stands in where there is no plane, as on a tree

_OFF_PLANE_M = 0.15
_SAME_OBJECT_M, _DEPTH_SHARE = 0.3, 0.05  # by how much one object's depths differ in a cell
_PARALLAX = 0.05  # 1/m; a hit is in doubt when its front's inverse depth is greater by this

_SWEEP_READS, _SWEEP_FINDS = 24_000, 1000  # points for each image; a sweep ends at either
_SWEEP_DEPTH_M = 60.0
_POOR_SHARE = 0.05  # of the precision that a frontal view from here would give
_RUN = 128  # points that are read together, as memory is fastest in order
_OCCLUDER_STRIDE = 16  # of the points that need no colour, these few are swept as occluders
_GOLDEN_SHARE = (5**0.5 - 1) / 2  # its multiples fill the interval from 0 to 1 most evenly


class _Scene(NamedTuple):
    points: np.ndarray  # the map's
    sides: np.ndarray
    fronts: DepthBuffer
    places: np.ndarray  # (N, 3) of the fronts
    normals: np.ndarray  # (N, 3); zero for a front without a plane
    origin: Vector  # the camera's
    T_camera_world: np.ndarray
    K: np.ndarray


class Painter:
    def __init__(self, lens: Lens, colour_map: ColourMap, surfaces: SurfaceLookup) -> None:
        self._lens, self._map, self._surfaces = lens, colour_map, surfaces
        self._rim = np.mgrid[0 : lens.width : 3j, 0 : lens.height : 3j].reshape(2, -1).T.copy()
        self._last_fronts = np.zeros(0, np.int64)
        self._draws = 0

    def paint(
        self,
        frame: Frame,
        T_world_camera: np.ndarray,
        K: np.ndarray,
        hit: VisiblePoints,
        gain: float,
    ) -> None:
        """Colour the points that the last scan `hit`, and a part of the others in view."""
        points, lens, T_camera_world = self._map.points, self._lens, se3.inverse(T_world_camera)
        slopes = np.fmin(np.abs(unproject(lens, K, self._rim)), lens.max_radius).max(0)
        found, self._draws = _sweep(points, T_camera_world, tuple(slopes), self._draws)
        # An eviction renumbers the points. Then these are other points, which does no harm.
        known = self._last_fronts[self._last_fronts < len(points)]
        others = in_view(points, np.concatenate([found, known]), T_camera_world, K, lens)
        fronts = find_fronts(hit, others, lens, K[0])
        self._last_fronts = fronts.indices
        places = _positions(points, fronts.indices)
        normals, _ = self._surfaces(places)

        origin = tuple(T_world_camera[:3, 3])
        scene = _Scene(points, self._map.sides, fronts, places, normals, origin, T_camera_world, K)
        for sightings in (hit, others):
            weights = (frame.quality + 1e-6) * _weights(scene, sightings, lens, sightings is hit)
            _fuse(points, sightings, weights * frame.unmasked(sightings.pixels), frame.rgb, gain)


@kernel
def _sweep(
    points: np.ndarray, T_camera_world: np.ndarray, slopes: tuple[float, float], draws: int
) -> tuple[np.ndarray, int]:
    """Points ahead whose colour this view could better, and the new count of `draws`.

    The runs come from all over the map, and more often from its newer end, which is nearer.
    """
    found, count = np.empty(_SWEEP_FINDS + _RUN, np.int64), 0
    runs = -(-len(points) // _RUN)
    for _ in range(min(runs, _SWEEP_READS // _RUN)):
        draws += 1
        first = _RUN * (runs - 1 - int((draws * _GOLDEN_SHARE % 1) ** 2 * runs))
        for i in range(first, min(first + _RUN, len(points))):
            x, y, z = carry(T_camera_world, _position(points[i]))
            ahead = (abs(x) < slopes[0] * z) & (abs(y) < slopes[1] * z) & (z < _SWEEP_DEPTH_M)
            poor = points[i].precision * _variance(z) < _POOR_SHARE
            found[count] = i
            count += ahead & (poor | ((i + draws) % _OCCLUDER_STRIDE == 0))
        if count >= _SWEEP_FINDS:
            break
    return found[:count], draws


@kernel
def _weights(scene: _Scene, sightings: VisiblePoints, lens: Lens, are_hits: bool) -> np.ndarray:
    """Each sighting's precision: 0 if it is hidden, and greatest if near, frontal and central."""
    points, sides, fronts, places, normals, origin, T_camera_world, K = scene
    indices, pixels, depths = sightings
    weights = np.zeros(len(indices))
    for i, index in enumerate(indices):
        prefetch(sides, indices[min(i + LOOKAHEAD, len(indices) - 1)])
        front = fronts.cells[cell_at(fronts.cells, lens, pixels[i, 0], pixels[i, 1])]
        normal, front_depth = row(normals, front), fronts.depths[front]
        position, gap = _position(points[index]), depths[i] - front_depth
        to_camera = subtract(origin, position)
        distance = math.sqrt(dot(to_camera, to_camera))
        cosine = dot(normal, to_camera) / distance
        height = dot(normal, subtract(position, row(places, front)))
        on_plane = cosine != 0 and abs(height) < _OFF_PLANE_M
        if are_hits:  # the LiDAR has just seen it, so only something near can be in the way
            clear = on_plane or height * cosine > 0
            clear |= gap < _SAME_OBJECT_M + _PARALLAX * depths[i] * front_depth
        else:  # it must be part of the front itself, and not of its far side
            to_lidar = row(sides, index)
            side = cosine * dot(normal, to_lidar) if on_plane else dot(to_camera, to_lidar)
            slack = _SAME_OBJECT_M + _DEPTH_SHARE * depths[i]
            if on_plane and gap > slack:
                up = transform(T_camera_world, scale(normal, np.sign(cosine)))
                point = carry(T_camera_world, position)
                gap = depths[i] - depth_above(fronts, lens, K, point, up)
            clear = side > 0 and (gap if on_plane else abs(gap)) < slack
        if clear:
            facing = abs(cosine) if on_plane else _UNKNOWN_FACING
            central = (depths[i] / distance) ** 4  # lenses darken toward the rim
            weights[i] = facing * central / _variance(depths[i])
    return weights


@kernel
def _fuse(
    points: np.ndarray, sightings: VisiblePoints, weights: np.ndarray, rgb: np.ndarray, gain: float
) -> None:
    """A scalar Kalman update of each colour."""
    indices, pixels, _ = sightings
    for i, weight in enumerate(weights):
        if weight > 0:
            point, colour = points[indices[i]], colour_at(rgb, pixels[i, 0], pixels[i, 1])
            point.precision = point.precision / (1 + point.precision * _COLOUR_WALK**2) + weight
            for channel in range(3):
                misfit = gain * colour[channel] - point.colour[channel]
                point.colour[channel] += weight / point.precision * misfit


@kernel
def _variance(depth: float) -> float:
    return _PIXEL_NOISE**2 * (1 + (depth / _BLUR_DISTANCE) ** 2)


@kernel
def _positions(points: np.ndarray, indices: np.ndarray) -> np.ndarray:
    positions = np.empty((len(indices), 3))
    for i, index in enumerate(indices):
        store(positions[i], _position(points[index]))
    return positions


@kernel
def _position(point: Record) -> Vector:
    x, y, z = point.position[0], point.position[1], point.position[2]
    return np.float64(x), np.float64(y), np.float64(z)
