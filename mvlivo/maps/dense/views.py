"""The images that colour the dense map, and what each of them can see."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mvlivo.config.sections import CameraConfig
from mvlivo.geometry import se3, so3
from mvlivo.geometry.camera import Lens, depth_of, make_lens, project, unproject
from mvlivo.geometry.vectors import (
    Record,
    Vector,
    add,
    dot,
    scale,
    subtract,
    vector,
)
from mvlivo.jit import inlined, kernel
from mvlivo.journal import Journal
from mvlivo.maps import tuning
from mvlivo.maps.replay import PlacedImage
from mvlivo.maps.scratch import Shelf
from mvlivo.measurements import Mask
from mvlivo.odometry.vio.frame import QualityMeter
from mvlivo.odometry.vio.image_intake import ImageIntake
from mvlivo.odometry.vio.lucas_kanade import build_pyramid
from mvlivo.odometry.vio.mask_intake import MaskIntake

_WIDEST_SLOPE = 2.5  # of a ray against the axis; a pinhole's rim beyond it colours nothing
_NEAREST_M = 0.2
_MAPPED_IMAGES, _MAPPED_DEPTHS = 32, 128


# These hold tuples, since a kernel would count references to arrays at every point.
Pose = tuple[Vector, Vector, Vector, Vector]  # the rotation's rows, and the translation


class Camera(NamedTuple):
    lens: Lens
    K: Any  # four numbers
    # Of the depth buffer, on the plane z = 1, or on a fisheye's stereographic one.
    corner: tuple[float, float]
    cell: float  # its cells' edge there
    shape: tuple[int, int]


class View(NamedTuple):
    poses: tuple[Pose, ...]  # T_camera_world at the top row, the middle and the bottom
    is_rolling: bool  # they differ
    origin: Vector
    quality: float

    @property
    def T_camera_world(self) -> np.ndarray:
        return se3.pose(np.array(self.poses[1][:3]), self.poses[1][3])


class _Source:
    """One camera's images on their way in."""

    camera: Camera  # known with the first image

    def __init__(self, config: CameraConfig) -> None:
        self.config, self.meter = replace(config, downscale=1), QualityMeter()
        self.masks = MaskIntake(config, Journal(quiet=True))
        self.intake = ImageIntake(self.config, Journal(quiet=True))
        self.last: tuple[int, np.ndarray] | None = None  # view's stamp and T_camera_world

    def is_due(self, stamp_ns: int, T_world_camera: np.ndarray) -> bool:
        if self.last is None or abs(stamp_ns - self.last[0]) >= tuning.RESTING_VIEW_S * 1e9:
            return True
        T = self.last[1] @ T_world_camera
        moved = math.hypot(*T[:3, 3]) + tuning.METRES_A_RADIAN * math.hypot(*so3.log(T[:3, :3]))
        return moved >= tuning.VIEW_STEP_M and stamp_ns - self.last[0] >= tuning.VIEW_STEP_S * 1e9


class Views:
    """Keeps an image whenever its camera has moved on, at its full size."""

    def __init__(self, cameras: Mapping[str, CameraConfig], folder: Path) -> None:
        self.taken: list[View] = []
        self.cameras: list[Camera] = []  # of each view
        self.owners: list[int] = []  # the number of each view's camera
        self._sources = {name: _Source(each) for name, each in cameras.items()}
        self._images, self._masks = (Shelf(folder, np.dtype("u1")) for _ in range(2))
        self._depths = Shelf(folder, np.dtype("f4"))
        # Neighbouring tiles share their views, and to map one costs as much as to use it.
        self.image = functools.lru_cache(_MAPPED_IMAGES)(self._image)
        self.depths = functools.lru_cache(_MAPPED_DEPTHS)(self._depth_buffer)

    def offer(self, item: PlacedImage | Mask) -> None:
        name = item.camera if isinstance(item, Mask) else item.image.camera
        if (source := self._sources.get(name)) is None:
            return
        if isinstance(item, Mask):
            source.masks.add(item)
            return
        (image, path), config = item, source.config
        times = config.time_offset_s + config.readout_time_s * np.array([-0.5, 0, 0.5])
        attitudes = path.at(np.full(3, image.stamp_ns), times)
        poses = attitudes @ se3.from_values(config.T_imu_camera)
        if (
            not source.is_due(image.stamp_ns, poses[1])
            or (rgb := source.intake.prepare(image)) is None
        ):
            return

        def turn(other_ns: int) -> np.ndarray:
            return attitudes[1, :3, :3].T @ path.at(np.array([other_ns]), times[1])[0, :3, :3]

        if source.last is None:
            source.camera = _camera(source.intake.working_camera)
        mask = source.masks.for_image(image.stamp_ns, rgb, source.intake.working_camera, turn)
        if mask is not None:
            self._masks.append(len(self.taken), mask)
        self._images.append(len(self.taken), rgb)
        quality = source.meter.rate(build_pyramid(rgb))
        rows: Any = tuple(tuple(map(tuple, [*T[:3, :3], T[:3, 3]])) for T in np.linalg.inv(poses))
        is_rolling, origin = bool(config.readout_time_s), tuple(poses[1, :3, 3])
        self.taken.append(View(rows, is_rolling, origin, quality + 1e-6))
        self.cameras.append(source.camera)
        self.owners.append(list(self._sources).index(name))
        source.last = image.stamp_ns, self.taken[-1].T_camera_world

    def _image(self, number: int) -> np.ndarray:
        return self._images.mapped(number).reshape(self.cameras[number].lens.height, -1, 3)

    def _depth_buffer(self, number: int) -> np.ndarray:
        return self._depths.mapped(number).reshape(self.cameras[number].shape)

    def render_depths(self, number: int, tiles: list[np.ndarray]) -> np.ndarray:
        """From the tiles' surfels. What is masked gets the depth 0, which hides everything."""
        camera = self.cameras[number]
        depths = np.full(camera.shape, np.inf, np.float32)
        for surfels in tiles:
            _draw_discs(depths, surfels, self.taken[number].poses[1], camera)
        if len(mask := self._masks.read(number)):
            _hide(depths, mask.reshape(camera.lens.height, -1), camera)
        self._depths.append(number, depths)
        return depths


def sees(camera: Camera, poses: np.ndarray, centres: np.ndarray, radius: float) -> np.ndarray:
    """Whether balls may be in view. One of T_camera_world and the centres is a stack."""
    x, y, z = np.moveaxis(
        (poses[..., :3, :3] @ centres[..., None])[..., 0] + poses[..., :3, 3], -1, 0
    )
    low = np.array(camera.corner)
    high = low + camera.cell * np.array(camera.shape[::-1])
    if camera.lens.is_fisheye:
        widest, ranges = (
            2 * math.atan(math.hypot(*np.maximum(-low, high))),
            np.sqrt(x * x + y * y + z * z),
        )
        return (z > math.cos(widest) * ranges - 2 * radius) & (
            ranges < tuning.VIEW_REACH_M + radius
        )
    is_seen = (z > -radius) & (z < tuning.VIEW_REACH_M + radius)
    for side, least, most in zip((x, y), low, high, strict=True):
        is_seen &= side - least * z > -radius * math.hypot(1, least)
        is_seen &= most * z - side > -radius * math.hypot(1, most)
    return is_seen


def _camera(config: CameraConfig) -> Camera:
    (width, height), K = map(int, config.size), np.array(config.K)
    lens = make_lens(config.model, config.distortion, width, height)
    rays = unproject(lens, K, np.mgrid[0:width:41j, 0:height:41j].reshape(2, -1).T.copy())
    flat = rays[:, :2] / (rays[:, 2:] + lens.is_fisheye)
    low, high = np.clip([np.nanmin(flat, 0), np.nanmax(flat, 0)], -_WIDEST_SLOPE, _WIDEST_SLOPE)
    cell = math.sqrt(np.prod(high - low) / tuning.DEPTH_CELLS)
    columns, rows = np.ceil((high - low) / cell).astype(int).tolist()
    return Camera(lens, tuple(K), tuple(low), cell, (rows, columns))


@inlined
def in_camera(pose: Pose, position: Vector) -> Vector:
    return add(_turned(pose, position), pose[3])


@inlined
def _turned(pose: Pose, a: Vector) -> Vector:
    return dot(pose[0], a), dot(pose[1], a), dot(pose[2], a)


@inlined
def _on_buffer(camera: Camera, point: Vector) -> tuple[float, float, float, float]:
    """A point's column and line, its depth, and the size in metres of a cell there."""
    depth = depth_of(camera.lens, point)
    divisor = point[2] + depth if camera.lens.is_fisheye else depth
    column = (point[0] / divisor - camera.corner[0]) / camera.cell
    line = (point[1] / divisor - camera.corner[1]) / camera.cell
    return column, line, depth, divisor * camera.cell


@inlined
def _cell_ray(camera: Camera, column: int, line: int) -> Vector:
    x = camera.corner[0] + (column + 0.5) * camera.cell
    y = camera.corner[1] + (line + 0.5) * camera.cell
    if not camera.lens.is_fisheye:
        return x, y, 1.0
    divisor = 2 / (1 + x * x + y * y)
    return x * divisor, y * divisor, divisor - 1


@inlined
def is_unhidden(depths: np.ndarray, camera: Camera, point: Vector, facing: float) -> bool:
    """For a point in the camera's frame, whose surface has this cosine to the ray."""
    column, line, depth, cell = _on_buffer(camera, point)
    is_inside = (depth > _NEAREST_M) & (column >= 0) & (column < depths.shape[1])
    is_inside &= (line >= 0) & (line < depths.shape[0])
    slack = (tuning.HIDING_SLACK_M + cell) / max(facing, 0.05) + tuning.HIDING_SLACK_M
    nearest = depths[int(line if is_inside else 0.0), int(column if is_inside else 0.0)]
    return is_inside & (nearest > 0) & (depth < nearest + slack)


@inlined
def pixel_of(view: View, camera: Camera, position: Vector, point: Vector) -> tuple[float, float]:
    """`point` is the position in the camera's frame at the middle row. NaN outside the image."""
    u, v = project(camera.lens, camera.K, point)
    share = 2 * v / camera.lens.height - 1
    if view.is_rolling and abs(share) < 1.2:
        at_end = in_camera(view.poses[0] if share < 0 else view.poses[2], position)
        u, v = project(
            camera.lens, camera.K, add(point, scale(subtract(at_end, point), abs(share)))
        )
    is_inside = 0 <= u <= camera.lens.width - 1 and 0 <= v <= camera.lens.height - 1
    return (u, v) if is_inside else (np.nan, np.nan)


@inlined
def facing_of(surfel: Record, view: View) -> float:
    back = subtract(view.origin, surfel.position)
    cosine = dot(surfel.normal, back) / math.sqrt(dot(back, back))
    # Off a plane, the normal is only the side from which the LiDAR saw it.
    return cosine if surfel.is_flat else 0.25 * (cosine + 0.6)


@kernel
def _draw_discs(depths: np.ndarray, surfels: np.ndarray, pose: Pose, camera: Camera) -> None:
    rows, columns = depths.shape
    for surfel in surfels:
        centre, radius = in_camera(pose, vector(surfel.position)), np.float64(surfel.radius)
        (x, y, z), (u, v, depth, cell) = centre, _on_buffer(camera, centre)
        if not (_NEAREST_M < depth < tuning.VIEW_REACH_M and radius > 0 and cell > 0):
            continue
        # Most discs are far away, and so small that they miss the middles of all cells.
        widest = (
            radius / cell * (1.0 if camera.lens.is_fisheye else 1 + (x * x + y * y) / (2 * z * z))
        )
        if max(abs(u - math.floor(u) - 0.5), abs(v - math.floor(v) - 0.5)) > widest:
            continue
        facing = scale(centre, 1 / depth) if camera.lens.is_fisheye else (0.0, 0.0, 1.0)
        normal = _turned(pose, vector(surfel.normal)) if surfel.is_flat else facing
        # The disc's extent in the buffer, along each axis. A stereographic one keeps it round.
        wide = high = radius / cell
        if not camera.lens.is_fisheye:
            wide *= _extent(x / z, normal[0], normal[2])
            high *= _extent(y / z, normal[1], normal[2])
        offset = dot(normal, centre)
        for line in range(max(int(v - high + 0.5), 0), min(int(v + high + 0.5), rows)):
            for column in range(max(int(u - wide + 0.5), 0), min(int(u + wide + 0.5), columns)):
                ray = _cell_ray(camera, column, line)
                depth = offset / dot(normal, ray)
                miss = subtract(scale(ray, depth), centre)
                if dot(miss, miss) < radius * radius and depth < depths[line, column]:
                    depths[line, column] = depth


@inlined
def _extent(slope: float, along: float, ahead: float) -> float:
    return math.sqrt(max(1 + slope * slope - (along - slope * ahead) ** 2, 0.0))


@kernel
def _hide(depths: np.ndarray, mask: np.ndarray, camera: Camera) -> None:
    for line in range(depths.shape[0]):
        for column in range(depths.shape[1]):
            u, v = project(camera.lens, camera.K, _cell_ray(camera, column, line))
            if 0 <= u < mask.shape[1] and 0 <= v < mask.shape[0] and mask[int(v), int(u)]:
                depths[line, column] = 0.0
