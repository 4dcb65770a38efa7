"""Fusing an image's colours into the map points that it sees."""

import math
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cv2
import numpy as np

from mvlivo.geometry import se3
from mvlivo.geometry.camera import Lens, depth_of, focal_lengths, unproject
from mvlivo.geometry.vectors import (
    Vector,
    carry,
    dot,
    row,
    scale,
    store,
    subtract,
    transform,
    vector,
)
from mvlivo.geometry.visible_points import VisiblePoints, in_view, skewed
from mvlivo.geometry.voxel_table import ABSENT, LOOKAHEAD
from mvlivo.jit import inlined, kernel, prefetch
from mvlivo.odometry.vio.frame import Frame
from mvlivo.odometry.vio.sampling import colour_at, colours_at
from mvlivo.odometry.vio.updater import CameraFrame
from mvlivo.painting import tuning
from mvlivo.painting.colour_map import ColourMap, exposure
from mvlivo.painting.levels import Levels
from mvlivo.painting.occlusion import DepthBuffer, cell_at, depth_above, fill_depth_buffer

_EXPOSURE_POINTS = 300
_FIELD_MARGIN = 0.03  # of a unit ray
_RUN = 128  # points that are read together, as memory is fastest in order
_GOLDEN_SHARE = (5**0.5 - 1) / 2  # its multiples fill the interval from 0 to 1 most evenly

# Work that pauses to yield world points, and is sent the normals of the planes that they lie on.
Steps = Generator[np.ndarray | None, Any, None]


class _Field(NamedTuple):
    """Bounds on the rays that an image holds."""

    lens: Lens  # with no wider a field than that
    x: float  # the greatest, of either sign
    y: float
    z: float  # the least


class _Scene(NamedTuple):
    points: np.ndarray  # the map's
    sides: np.ndarray
    buffer: DepthBuffer
    places: np.ndarray  # (N, 3) of the occluders
    normals: np.ndarray  # (N, 3); zero for an occluder without a plane
    origin: Vector  # the camera's
    T_camera_world: np.ndarray
    K: np.ndarray


@dataclass
class _PastView:
    scene: _Scene
    field: _Field
    frame: Frame  # with its colours at half the size
    readout_motion: np.ndarray
    camera: int
    gain: float
    scans: int  # whose points it has been offered


@dataclass
class _Camera:
    number: int
    scans: int  # in the map at its last image
    last_origin: Vector | None = None
    exposure: float = 1.0  # of that image against the map's colours, at its camera's level
    usual_exposure: float = 1.0
    occluders: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    past: deque[_PastView] = field(default_factory=lambda: deque(maxlen=tuning.PAST_VIEWS))


class Painter:
    """For all cameras, so that they agree on one brightness and share one budget."""

    def __init__(self, colour_map: ColourMap) -> None:
        self.cameras: dict[str, _Camera] = {}
        self._map = colour_map
        self._draws, self._levels = 0, Levels()
        self._scans = colour_map.scans  # at the last image

    def paint(self, image: CameraFrame) -> Steps:
        """Colour the last scan's points, and a part of the others in view."""
        frame, lens, K, T_world_camera, readout_motion, *_ = image
        if (camera := self.cameras.get(image.camera)) is None:
            camera = self.cameras[image.camera] = _Camera(len(self.cameras), self._map.scans)
        points, T_camera_world, bounds = (
            self._map.points,
            se3.inverse(T_world_camera),
            _field(lens, K),
        )
        lens = bounds.lens
        scanned = skewed(self._map.visible(T_camera_world, K, lens), readout_motion, K, lens)
        self._measure_exposure(camera, frame, scanned)
        found, self._draws = _search(points, T_camera_world, bounds, self._draws)
        # An eviction renumbers the points. Then these are other points, which does no harm.
        known = camera.occluders[camera.occluders < len(points)]
        late = _late_points(points, T_camera_world, bounds, camera.scans, self._map.scans - 1)
        others = in_view(points, np.concatenate([late, found, known]), T_camera_world, K, lens)
        others = skewed(others, readout_motion, K, lens)
        buffer = fill_depth_buffer(scanned, others, lens, focal_lengths(lens, K)[0])
        camera.occluders, camera.scans = buffer.indices, self._map.scans
        places = _positions(points, buffer.indices)
        normals = yield places

        origin = tuple(T_world_camera[:3, 3])
        scene = _Scene(points, self._map.sides, buffer, places, normals, origin, T_camera_world, K)
        gain = self._gain(camera, origin)
        for visible in (scanned, others):
            weights = (frame.quality + 1e-6) * _weights(scene, visible, lens, visible is scanned)
            weights *= frame.unmasked(visible.pixels)
            _fuse(points, self._map.painters, visible, weights, frame.rgb, (camera.number, gain))
        turns, self._scans = self._map.scans - self._scans, self._map.scans
        past = (view for each in self.cameras.values() for view in each.past)
        for view in sorted(past, key=lambda view: view.scans)[:turns]:
            self._paint_late_points(view)
        if not camera.past or _lie_apart(camera.past[-1].scene, scene):
            small = frame._replace(rgb=cv2.pyrDown(frame.rgb), pyramid=())
            camera.past.append(
                _PastView(
                    scene, bounds, small, readout_motion, camera.number, gain, self._map.scans
                )
            )

    def _paint_late_points(self, view: _PastView) -> None:
        """A LiDAR that sees all round maps much of what the camera saw only in passing it."""
        points, lens, frame = self._map.points, view.field.lens, view.frame
        scene = view.scene._replace(points=points, sides=self._map.sides)
        found = _late_points(points, scene.T_camera_world, view.field, view.scans, self._map.scans)
        view.scans = self._map.scans
        visible = in_view(points, found, scene.T_camera_world, scene.K, lens)
        visible = skewed(visible, view.readout_motion, scene.K, lens)
        weights = frame.quality * _weights(scene, visible, lens, False)
        halved = visible._replace(pixels=visible.pixels / 2)
        weights *= frame.unmasked(visible.pixels)
        _fuse(points, self._map.painters, halved, weights, frame.rgb, (view.camera, view.gain))

    def _gain(self, camera: _Camera, origin: Vector) -> float:
        """A difference that lasts as the camera moves on is vignetting or glare, and no exposure.
        It would compound, so it becomes what is usual."""
        step, camera.last_origin = math.dist(origin, camera.last_origin or origin), origin
        ratio = camera.exposure / camera.usual_exposure
        camera.usual_exposure *= ratio ** min(step / tuning.EXPOSURE_MEMORY_M, 1.0)
        return float(self._levels.factors[camera.number] * ratio**-tuning.EXPOSURE_POWER)

    def _measure_exposure(self, camera: _Camera, frame: Frame, visible: VisiblePoints) -> None:
        unmasked = np.flatnonzero(frame.unmasked(visible.pixels))
        sample = unmasked[:: len(unmasked) // _EXPOSURE_POINTS + 1]
        indices, colours = visible.indices[sample], colours_at(frame.rgb, visible.pixels[sample])
        if len(self.cameras) > 1 and frame.quality > tuning.LEAST_QUALITY_TO_COMPARE:
            self._compare(camera.number, indices, colours)
        if found := exposure(self._map.points.take(indices), colours):
            camera.exposure = found * self._levels.factors[camera.number]

    def _compare(self, camera: int, indices: np.ndarray, colours: np.ndarray) -> None:
        """Cameras may colour long before their views meet, so the map is levelled too."""
        painters = self._map.painters[indices]
        for other in set(range(len(self.cameras))) - {camera}:
            theirs = painters == other
            if found := exposure(self._map.points.take(indices[theirs]), colours[theirs]):
                self._levels.compare(camera, other, found)
        if (changes := self._levels.settle()) is not None:
            self._map.brighten(changes)
            for view in (view for each in self.cameras.values() for view in each.past):
                view.gain *= float(changes[view.camera])


def _field(lens: Lens, K: np.ndarray) -> _Field:
    count = 9j if lens.is_fisheye else 3j  # a fisheye's extremes need not lie on its border
    pixels = np.mgrid[0 : lens.width : count, 0 : lens.height : count].reshape(2, -1).T.copy()
    rays = unproject(lens, K, pixels)
    if not lens.is_fisheye:
        x, y = np.fmin(np.abs(rays[:, :2]), math.tan(math.acos(lens.least_cosine))).max(0)
        return _Field(lens, x, y, 0.0)
    x, y = np.fmin(np.abs(rays[:, :2]), 1.0).max(0) + _FIELD_MARGIN
    z = float(np.fmax(rays[:, 2] - _FIELD_MARGIN, lens.least_cosine).min())
    return _Field(lens._replace(least_cosine=z), x, y, z)


def _lie_apart(a: _Scene, b: _Scene) -> bool:
    cosine = a.T_camera_world[2, :3] @ b.T_camera_world[2, :3]
    is_turned = cosine < math.cos(tuning.PAST_VIEW_TURN)
    return is_turned or math.dist(a.origin, b.origin) > tuning.PAST_VIEW_STEP_M


@inlined
def _judge(point: np.void, T_camera_world: np.ndarray, bounds: _Field) -> tuple[bool, bool]:
    """Whether a point lies ahead, and whether this view could better its colour."""
    x, y, z = carry(T_camera_world, vector(point["position"]))
    depth = depth_of(bounds.lens, (x, y, z))
    ahead = (abs(x) < bounds.x * depth) & (abs(y) < bounds.y * depth) & (z > bounds.z * depth)
    is_poor = point["precision"] * _variance(depth) < tuning.POOR_COLOUR_SHARE
    return ahead & (depth < tuning.SEARCH_DEPTH_M), is_poor


@kernel
def _late_points(
    points: np.ndarray,
    T_camera_world: np.ndarray,
    bounds: _Field,
    first: int,
    stop: int,
) -> np.ndarray:
    """Points of a range of scans whose colour the view could better. The map is in their order."""
    found, count = np.empty(tuning.LATE_FINDS, np.int64), 0
    for i in range(len(points) - 1, -1, -1):
        if points[i].step < first or count == len(found):
            break
        ahead, poor = _judge(points[i], T_camera_world, bounds)
        found[count] = i
        count += ahead & poor & (points[i].step < stop)
    return found[:count]


@kernel
def _search(
    points: np.ndarray, T_camera_world: np.ndarray, bounds: _Field, draws: int
) -> tuple[np.ndarray, int]:
    """Points ahead whose colour this view could better, and the new count of `draws`.

    The runs come from all over the map, and more often from its newer end, which is nearer.
    """
    found, count = np.empty(tuning.SEARCH_FINDS + _RUN, np.int64), 0
    runs = -(-len(points) // _RUN)
    for _ in range(min(runs, tuning.SEARCH_READS // _RUN)):
        draws += 1
        first = _RUN * (runs - 1 - int((draws * _GOLDEN_SHARE % 1) ** 2 * runs))
        for i in range(first, min(first + _RUN, len(points))):
            ahead, poor = _judge(points[i], T_camera_world, bounds)
            found[count] = i
            count += ahead & (poor | ((i + draws) % tuning.OCCLUDER_STRIDE == 0))
        if count >= tuning.SEARCH_FINDS:
            break
    return found[:count], draws


@kernel
def _weights(scene: _Scene, visible: VisiblePoints, lens: Lens, are_scanned: bool) -> np.ndarray:
    """Each point's precision: 0 if it is hidden, and greatest if near, frontal and central."""
    points, sides, buffer, places, normals, origin, T_camera_world, K = scene
    indices, pixels, depths = visible
    weights = np.zeros(len(indices))
    for i, index in enumerate(indices):
        prefetch(sides, indices[min(i + LOOKAHEAD, len(indices) - 1)])
        occluder = buffer.cells[cell_at(buffer.cells, lens, pixels[i, 0], pixels[i, 1])]
        if occluder == ABSENT:  # a past view knew nothing there
            continue
        normal, occluder_depth = row(normals, occluder), buffer.depths[occluder]
        position, gap = vector(points[index].position), depths[i] - occluder_depth
        to_camera = subtract(origin, position)
        distance = math.sqrt(dot(to_camera, to_camera))
        cosine = dot(normal, to_camera) / distance
        height = dot(normal, subtract(position, row(places, occluder)))
        on_plane = cosine != 0 and abs(height) < tuning.ON_PLANE_M
        if are_scanned:  # the LiDAR has just seen it, so only something near can be in the way
            clear = on_plane or height * cosine > 0
            clear |= (
                gap < tuning.SAME_OBJECT_M + tuning.OCCLUDING_PARALLAX * depths[i] * occluder_depth
            )
        else:  # it must be part of the occluder itself, and not of its far side
            to_lidar = row(sides, index)
            side = cosine * dot(normal, to_lidar) if on_plane else dot(to_camera, to_lidar)
            slack = tuning.SAME_OBJECT_M + tuning.SAME_OBJECT_SHARE * depths[i]
            if on_plane and gap > slack:
                up = transform(T_camera_world, scale(normal, np.sign(cosine)))
                point = carry(T_camera_world, position)
                gap = depths[i] - depth_above(buffer, lens, K, point, up)
            clear = side > 0 and (gap if on_plane else abs(gap)) < slack
        if clear:
            facing = abs(cosine) if on_plane else tuning.UNKNOWN_FACING
            axial = -dot(row(T_camera_world, 2), to_camera) / distance
            # Lenses darken toward the rim. For a fisheye, half the angle counts.
            central = ((1 + axial) / 2) ** 2 if lens.is_fisheye else axial**4
            weights[i] = facing * central / _variance(depths[i])
    return weights


@kernel
def _fuse(
    points: np.ndarray,
    painters: np.ndarray,
    visible: VisiblePoints,
    weights: np.ndarray,
    rgb: np.ndarray,
    source: tuple[int, float],
) -> None:
    """A scalar Kalman update of each colour. `source` is the image's camera and gain."""
    (indices, pixels, _), (camera, gain) = visible, source
    for i, weight in enumerate(weights):
        if weight > 0:
            point, colour = points[indices[i]], colour_at(rgb, pixels[i, 0], pixels[i, 1])
            if weight > point.precision:
                painters[indices[i]] = camera
            point.precision = (
                point.precision / (1 + point.precision * tuning.COLOUR_WALK**2) + weight
            )
            for channel in range(3):
                misfit = gain * colour[channel] - point.colour[channel]
                point.colour[channel] += weight / point.precision * misfit


@inlined
def _variance(depth: float) -> float:
    return tuning.PAINT_SIGMA**2 * (1 + (depth / tuning.BLUR_DISTANCE_M) ** 2)


@kernel
def _positions(points: np.ndarray, indices: np.ndarray) -> np.ndarray:
    positions = np.empty((len(indices), 3))
    for i, index in enumerate(indices):
        store(positions[i], vector(points[index].position))
    return positions
