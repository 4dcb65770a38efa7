"""The images that colour the dense map, and what each of them can see."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import CameraConfig
from mvlivo.geometry import se3, so3
from mvlivo.geometry.camera import Lens, make_lens, project, unproject
from mvlivo.geometry.vectors import (
    Record,
    Vector,
    add,
    carry,
    dot,
    scale,
    subtract,
    transform,
    vector,
)
from mvlivo.jit import kernel
from mvlivo.journal import Journal
from mvlivo.maps import tuning
from mvlivo.maps.replay import PlacedImage
from mvlivo.maps.scratch import Shelf
from mvlivo.odometry.vio.frame import QualityMeter
from mvlivo.odometry.vio.image_intake import ImageIntake
from mvlivo.odometry.vio.lucas_kanade import build_pyramid
from mvlivo.odometry.vio.mask_intake import MaskIntake

_WIDEST_SLOPE = 2.5  # of a ray against the axis; a fisheye's rim beyond it colours nothing
_NEAREST_M = 0.2


class Camera(NamedTuple):
    lens: Lens
    K: np.ndarray
    corner: np.ndarray  # of the depth buffer, on the plane z = 1
    cell: float  # its cells' edge there
    shape: tuple[int, int]


class View(NamedTuple):
    T_camera_world: np.ndarray  # (3, 4, 4) at the top row, the middle and the bottom
    origin: np.ndarray
    quality: float


class Views:
    """Keeps an image whenever the camera has moved on, at its full size."""

    camera: Camera  # known with the first image

    def __init__(self, config: CameraConfig, folder: Path) -> None:
        self.taken: list[View] = []
        self.masks = MaskIntake(config, Journal(quiet=True))
        self._config = replace(config, downscale=1)
        self._intake, self._meter = ImageIntake(self._config, Journal(quiet=True)), QualityMeter()
        self._images, self._masks = (Shelf(folder, np.dtype("u1")) for _ in range(2))
        self._depths = Shelf(folder, np.dtype("f4"))
        self._last_ns = 0

    def offer(self, placed: PlacedImage) -> None:
        (image, path), config = placed, self._config
        times = config.time_offset_s + config.readout_time_s * np.array([-0.5, 0, 0.5])
        attitudes = path.at(np.full(3, image.stamp_ns), times)
        poses = attitudes @ se3.from_values(config.T_imu_camera)
        if self.taken and abs(image.stamp_ns - self._last_ns) < tuning.RESTING_VIEW_S * 1e9:
            T = self.taken[-1].T_camera_world[1] @ poses[1]
            moved = math.hypot(*T[:3, 3]) + tuning.METRES_A_RADIAN * math.hypot(*so3.log(T[:3, :3]))
            if (
                moved < tuning.VIEW_STEP_M
                or image.stamp_ns - self._last_ns < tuning.VIEW_STEP_S * 1e9
            ):
                return
        if (rgb := self._intake.prepare(image)) is None:
            return

        def turn(other_ns: int) -> np.ndarray:
            return attitudes[1, :3, :3].T @ path.at(np.array([other_ns]), times[1])[0, :3, :3]

        if not self.taken:
            self.camera = _camera(self._intake.working_camera)
        mask = self.masks.for_image(image.stamp_ns, self._intake.working_camera, turn)
        if mask is not None:
            self._masks.append(len(self.taken), mask)
        self._images.append(len(self.taken), rgb)
        quality, self._last_ns = self._meter.rate(build_pyramid(rgb)), image.stamp_ns
        self.taken.append(View(np.linalg.inv(poses), poses[1, :3, 3].copy(), quality + 1e-6))

    def image(self, number: int) -> np.ndarray:
        return self._images.mapped(number).reshape(self.camera.lens.height, -1, 3)

    def depths(self, number: int) -> np.ndarray:
        return self._depths.mapped(number).reshape(self.camera.shape)

    def render_depths(self, number: int, tiles: list[np.ndarray]) -> np.ndarray:
        """From the tiles' surfels. What is masked gets the depth 0, which hides everything."""
        depths = np.full(self.camera.shape, np.inf, np.float32)
        for surfels in tiles:
            _draw_discs(depths, surfels, self.taken[number].T_camera_world[1], self.camera)
        if len(mask := self._masks.read(number)):
            _hide(depths, mask.reshape(self.camera.lens.height, -1), self.camera)
        self._depths.append(number, depths)
        return depths

    def sees(self, poses: np.ndarray, centres: np.ndarray, radius: float) -> np.ndarray:
        """Whether balls may be in view. One of T_camera_world and the centres is a stack."""
        x, y, z = np.moveaxis(
            (poses[..., :3, :3] @ centres[..., None])[..., 0] + poses[..., :3, 3], -1, 0
        )
        low = self.camera.corner
        high = low + self.camera.cell * np.array(self.camera.shape[::-1])
        is_seen = (z > -radius) & (z < tuning.VIEW_REACH_M + radius)
        for side, least, most in zip((x, y), low, high, strict=True):
            is_seen &= side - least * z > -radius * math.hypot(1, least)
            is_seen &= most * z - side > -radius * math.hypot(1, most)
        return is_seen


def _camera(config: CameraConfig) -> Camera:
    (width, height), K = map(int, config.size), np.array(config.K)
    lens = make_lens(config.model, config.distortion, width, height)
    flat = unproject(lens, K, np.mgrid[0:width:41j, 0:height:41j].reshape(2, -1).T.copy())
    low, high = np.clip([np.nanmin(flat, 0), np.nanmax(flat, 0)], -_WIDEST_SLOPE, _WIDEST_SLOPE)
    cell = math.sqrt(np.prod(high - low) / tuning.DEPTH_CELLS)
    columns, rows = np.ceil((high - low) / cell).astype(int).tolist()
    return Camera(lens, K, low, cell, (rows, columns))


@kernel
def is_unhidden(depths: np.ndarray, camera: Camera, point: Vector, facing: float) -> bool:
    """For a point in the camera's frame, whose surface has this cosine to the ray."""
    x, y, z = point
    column, line = (
        (x / z - camera.corner[0]) / camera.cell,
        (y / z - camera.corner[1]) / camera.cell,
    )
    if not (z > _NEAREST_M and 0 <= column < depths.shape[1] and 0 <= line < depths.shape[0]):
        return False
    slack = (tuning.HIDING_SLACK_M + z * camera.cell) / max(facing, 0.05) + tuning.HIDING_SLACK_M
    nearest = depths[int(line), int(column)]
    return nearest > 0 and z < nearest + slack


@kernel
def pixel_of(view: View, camera: Camera, position: Vector, point: Vector) -> tuple[float, float]:
    """`point` is the position in the camera's frame at the middle row. NaN outside the image."""
    u, v = project(camera.lens, camera.K, point)
    share = 2 * v / camera.lens.height - 1
    if abs(share) < 1.2:
        at_end = carry(view.T_camera_world[0 if share < 0 else 2], position)
        u, v = project(
            camera.lens, camera.K, add(point, scale(subtract(at_end, point), abs(share)))
        )
    is_inside = 0 <= u <= camera.lens.width - 1 and 0 <= v <= camera.lens.height - 1
    return (u, v) if is_inside else (np.nan, np.nan)


@kernel
def facing_of(surfel: Record, view: View) -> float:
    back = subtract(view.origin, surfel.position)
    cosine = dot(surfel.normal, back) / math.sqrt(dot(back, back))
    # Off a plane, the normal is only the side from which the LiDAR saw it.
    return cosine if surfel.is_flat else 0.25 * (cosine + 0.6)


@kernel
def _draw_discs(depths: np.ndarray, surfels: np.ndarray, T: np.ndarray, camera: Camera) -> None:
    (rows, columns), (left, top), per_slope = depths.shape, camera.corner, 1 / camera.cell
    for surfel in surfels:
        centre, radius = carry(T, vector(surfel.position)), np.float64(surfel.radius)
        x, y, z = centre
        if not (_NEAREST_M < z < tuning.VIEW_REACH_M and radius > 0):
            continue
        normal = transform(T, vector(surfel.normal)) if surfel.is_flat else (0.0, 0.0, 1.0)
        u, v = (x / z - left) * per_slope, (y / z - top) * per_slope
        # The disc's extent in the image, along each axis.
        wide = radius / z * per_slope * _extent(x / z, normal[0], normal[2])
        high = radius / z * per_slope * _extent(y / z, normal[1], normal[2])
        offset = dot(normal, centre)
        for line in range(max(int(v - high + 0.5), 0), min(int(v + high + 0.5), rows)):
            for column in range(max(int(u - wide + 0.5), 0), min(int(u + wide + 0.5), columns)):
                ray = left + (column + 0.5) * camera.cell, top + (line + 0.5) * camera.cell, 1.0
                depth = offset / dot(normal, ray)
                miss = subtract(scale(ray, depth), centre)
                if dot(miss, miss) < radius * radius and depth < depths[line, column]:
                    depths[line, column] = depth


@kernel
def _extent(slope: float, along: float, ahead: float) -> float:
    return math.sqrt(max(1 + slope * slope - (along - slope * ahead) ** 2, 0.0))


@kernel
def _hide(depths: np.ndarray, mask: np.ndarray, camera: Camera) -> None:
    for line in range(depths.shape[0]):
        for column in range(depths.shape[1]):
            x, y = camera.corner[0] + (column + 0.5) * camera.cell, camera.corner[1]
            u, v = project(camera.lens, camera.K, (x, y + (line + 0.5) * camera.cell, 1.0))
            if 0 <= u < mask.shape[1] and 0 <= v < mask.shape[0] and mask[int(v), int(u)]:
                depths[line, column] = 0.0
