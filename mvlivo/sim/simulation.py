"""A rig of spinning LiDARs, an IMU and cameras, carried through a world."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from mvlivo.geometry import se3
from mvlivo.geometry.camera import focal_lengths, make_lens, unproject
from mvlivo.measurements import Image, ImuSample, Measurement, Scan
from mvlivo.sim.motion import LiftRide, Walk
from mvlivo.sim.world import cabin, cast, courtyard, near

EPOCH_NS = 1_800_000_000 * 10**9
SCAN_PERIOD = 0.1
_SIGHT_M, _BEAM_WIDTH = 80.0, 3e-3
_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])


def _mount(degrees: tuple[float, float, float], position: tuple[float, float, float]) -> np.ndarray:
    return se3.pose(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), position)


@dataclass(frozen=True)
class FurtherLidar:
    """Like the rig's first LiDAR, but not synchronised with it. By default it lies on its side."""

    T_carrier_lidar: np.ndarray = field(
        default_factory=lambda: _mount((80, -10, 35), (-0.25, -0.3, 0.1))
    )
    phase: float = 0.037  # s by which its scans start after the first LiDAR's
    clock_offset: float = 0.0  # true time minus its stamps, s


@dataclass(frozen=True)
class Rig:
    """The sensors are turned far and set well apart, so that a mistaken frame cannot hide."""

    T_carrier_imu: np.ndarray = field(
        default_factory=lambda: _mount((160, 25, -70), (-0.3, 0.2, -0.2))
    )
    T_carrier_lidar: np.ndarray = field(
        default_factory=lambda: _mount((4, 12, 100), (0.2, -0.15, 0.4))
    )
    T_carrier_camera: np.ndarray = field(
        default_factory=lambda: (
            _mount((2, 6, -8), (0.45, 0.1, 0.15)) @ se3.pose(_OPTICAL, (0, 0, 0))
        )
    )
    rings: int = 24
    columns: int = 500
    lidar_reach: float = 40.0
    has_intensity: bool = False
    ring_range_m: float = 0.0  # the standard deviation of each ring's own offset
    imu_rate: float = 200.0
    camera_rate: float = 12.0  # not locked to the LiDAR
    camera_delay: float = 0.0  # exposure time minus the stamp, for the middle row
    readout_time: float = 0.0  # of a rolling shutter, from the top row to the bottom
    size: tuple[int, int] = (320, 240)
    K: tuple[float, ...] = (210.0, 208.0, 162.0, 117.0)
    model: str = "plumb_bob"
    distortion: tuple[float, ...] = (-0.2, 0.05, 0.001, -0.0005)
    field_angle: float = np.pi  # from the axis; beyond it, the lens gives no light
    brightness: float = 1.0
    first_image: float = 0.063  # s
    further_lidars: tuple[FurtherLidar, ...] = ()
    further_cameras: tuple["Rig", ...] = ()  # of each, only the camera counts

    @property
    def cameras(self) -> dict[str, "Rig"]:
        """By their sections of the configuration."""
        further = {f"camera{k}": each for k, each in enumerate(self.further_cameras, 2)}
        return {"camera": self} | further

    def turned(self, degrees: float) -> "Rig":
        """With its camera swung about the carrier's vertical."""
        turn = _mount((0, 0, degrees), (0, 0, 0))
        return replace(self, T_carrier_camera=turn @ self.T_carrier_camera)

    @property
    def further(self) -> dict[str, FurtherLidar]:
        """The further LiDARs, by their sections of the configuration."""
        return {f"lidar{k}": lidar for k, lidar in enumerate(self.further_lidars, 2)}

    def settings(self) -> dict[str, object]:
        """The calibration, by configuration key."""
        T_imu_carrier = se3.inverse(self.T_carrier_imu)
        values: dict[str, object] = {"lidar.T_imu_lidar": T_imu_carrier @ self.T_carrier_lidar}
        for name, lidar in self.further.items():
            values[f"{name}.T_imu_lidar"] = T_imu_carrier @ lidar.T_carrier_lidar
            values[f"{name}.time_offset_s"] = lidar.clock_offset
        for name, camera in self.cameras.items():
            values[f"{name}.T_imu_camera"] = T_imu_carrier @ camera.T_carrier_camera
            for key in ("K", "model", "distortion", "size"):
                values[f"{name}.{key}"] = getattr(camera, key)
        return values


class Simulation:
    def __init__(
        self,
        seed: int = 0,
        rig: Rig | None = None,
        walk: Walk | None = None,
        world: Callable[[np.random.Generator], np.ndarray] = courtyard,
    ) -> None:
        self.rig, self.walk = rig or Rig(), walk or Walk()
        self._rng = np.random.default_rng(seed)
        self.boxes = world(self._rng)
        self.biases = self._rng.normal(0, [[0.004], [0.05]], (2, 3))

    def true_poses(self, stamps_ns: np.ndarray) -> np.ndarray:
        """T_world_imu at each stamp."""
        return self._poses((stamps_ns - EPOCH_NS) * 1e-9, self.rig.T_carrier_imu)

    def measurements(self, seconds: float) -> Iterator[tuple[float, Measurement]]:
        """Each measurement with its time of arrival, in that order."""
        imu_times = np.arange(0.0007, seconds + 0.02 + 1 / self.rig.imu_rate, 1 / self.rig.imu_rate)
        samples = dict(zip(imu_times, self._imu_samples(imu_times), strict=True))
        pixel_rays = {name: rays_of(camera) for name, camera in self.rig.cameras.items()}
        events = [(t + 0.001, "imu", t) for t in imu_times]
        lidars = {"lidar": FurtherLidar(self.rig.T_carrier_lidar, phase=0.0), **self.rig.further}
        events += [
            (k * SCAN_PERIOD + lidar.phase + 0.11, name, k * SCAN_PERIOD + lidar.phase)
            for name, lidar in lidars.items()
            for k in range(
                round(seconds / SCAN_PERIOD) - (lidar.phase > 0)
            )  # within the IMU's span
        ]
        events += [
            (t + 0.03, name, t)
            for name, camera in self.rig.cameras.items()
            for t in np.arange(camera.first_image, seconds, 1 / camera.camera_rate)
        ]
        for arrival, sensor, time in sorted(events):
            if sensor == "imu":
                yield arrival, samples[time]
            elif sensor in pixel_rays:
                yield arrival, self._image(time, sensor, pixel_rays[sensor])
            else:
                yield arrival, self._scan(time, sensor, lidars[sensor])

    def _poses(self, times: np.ndarray, T_carrier_sensor: np.ndarray) -> np.ndarray:
        rotations, positions = self.walk.poses(times)
        T_world_carrier = np.tile(np.eye(4), (len(times), 1, 1))
        T_world_carrier[:, :3, :3], T_world_carrier[:, :3, 3] = rotations.as_matrix(), positions
        return T_world_carrier @ T_carrier_sensor

    def _imu_samples(self, times: np.ndarray) -> list[ImuSample]:
        step = 1e-3
        before, now, after = (
            self._poses(times + k * step, self.rig.T_carrier_imu) for k in (-1, 0, 1)
        )
        rotations = Rotation.from_matrix(before[:, :3, :3].swapaxes(1, 2) @ after[:, :3, :3])
        acceleration = (before - 2 * now + after)[:, :3, 3] / step**2
        force = np.einsum("nji,nj->ni", now[:, :3, :3], acceleration + np.array([0, 0, 9.81]))
        readings = np.stack([rotations.as_rotvec() / (2 * step), force], axis=1) + self.biases
        readings += self._rng.normal(0, [[4e-4], [4e-3]], readings.shape) * self.rig.imu_rate**0.5
        readings += (
            np.cumsum(self._rng.normal(0, [[3e-5], [1e-3]], readings.shape), 0)
            / self.rig.imu_rate**0.5
        )
        return [ImuSample(_stamp(t), *reading) for t, reading in zip(times, readings, strict=True)]

    def _scan(self, start: float, name: str, lidar: FurtherLidar) -> Scan:
        """Column by column, clockwise from the LiDAR's x axis. A miss is a zero point."""
        rig = self.rig
        turns = np.arange(rig.columns) / rig.columns
        elevation, azimuth = np.meshgrid(
            np.radians(np.linspace(-24, 22, rig.rings)), -2 * np.pi * turns
        )
        level = np.cos(elevation)
        rays = np.dstack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)])
        poses = self._poses(start + SCAN_PERIOD * turns, lidar.T_carrier_lidar)
        true_rays = (rays + self._rng.normal(0, 5e-4, rays.shape)) @ poses[:, :3, :3].swapaxes(1, 2)
        true_rays /= np.linalg.norm(true_rays, axis=2, keepdims=True)
        footprint = _BEAM_WIDTH if rig.has_intensity else 1.0
        when, reach = start + SCAN_PERIOD * turns, rig.lidar_reach
        ranges, colours = self._cast(when, poses, true_rays, reach, footprint)
        # Each ring has a gain and an offset of its own, in an uneven order.
        rings = np.tile(2**0.5 * np.sin(2.4 * np.arange(rig.rings) ** 2), rig.columns)
        intensities = colours[:, 1] * (1 + 0.1 * rings) / (1 + (np.fmin(ranges, reach) / 8) ** 2)
        errors = self._rng.normal(0, 0.015, len(ranges)) + rig.ring_range_m * rings
        points = rays.reshape(-1, 3) * np.where(ranges < reach, ranges + errors, 0)[:, None]
        times = np.repeat(SCAN_PERIOD * turns, rig.rings)
        scan = Scan(_stamp(start - lidar.clock_offset), points.astype(np.float32), times, name)
        if not rig.has_intensity:
            return scan
        intensities *= self._rng.normal(1, 0.05, len(ranges))
        return scan._replace(intensities=intensities.astype(np.float32))

    def _cast(
        self,
        times: np.ndarray,
        poses: np.ndarray,
        rays: np.ndarray,
        reach: float,
        pixel_angle: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ranges and colours of (times, N, 3) rays, each line from its own pose."""
        origins, walk = np.repeat(poses[:, :3, 3], rays.shape[1], axis=0), self.walk
        flat = rays.reshape(-1, 3)
        ranges, colours = cast(near(self.boxes, origins[0], reach), origins, flat, pixel_angle)
        if isinstance(walk, LiftRide):
            sides = cabin(walk.poses(np.zeros(1))[1][0])
            is_closed = walk.closed[0] <= times[0] < walk.closed[1]
            origins[:, 2] -= np.repeat(walk.cabin_heights(times), rays.shape[1])
            within, paint = cast(sides if is_closed else sides[:-1], origins, flat, pixel_angle)
            nearer = within < ranges
            ranges[nearer], colours[nearer] = within[nearer], paint[nearer]
        return ranges, colours

    def _image(self, time: float, name: str, pixel_rays: np.ndarray) -> Image:
        camera = self.rig.cameras[name]
        width, height = camera.size
        times = time + camera.camera_delay + camera.readout_time * np.linspace(-0.5, 0.5, height)
        poses = self._poses(times, camera.T_carrier_camera)
        is_lit = pixel_rays[:, 2:] > np.cos(camera.field_angle)
        rays = np.where(is_lit, pixel_rays, (0, 0, 1)).reshape(height, width, 3)
        lens = make_lens(camera.model, camera.distortion, width, height)
        pixel_angle = 1 / focal_lengths(lens, np.array(camera.K, float))[0]
        rays = rays @ poses[:, :3, :3].swapaxes(1, 2)
        light = self._cast(times, poses, rays, _SIGHT_M, pixel_angle)[1] * is_lit
        exposure = camera.brightness * (0.85 + 0.12 * np.sin(0.9 * time))
        image = cv2.GaussianBlur(exposure * light.reshape(height, width, 3), (0, 0), 0.6)
        image += 1.5 * self._rng.standard_normal(image.shape, np.float32)
        return Image(_stamp(time), np.clip(image, 0, 255).astype(np.uint8), camera=name)


def rays_of(camera: Rig) -> np.ndarray:
    """Each pixel's unit ray, row by row. OpenCV knows no fisheye beyond a half space."""
    (width, height), (fx, fy, cx, cy) = camera.size, camera.K
    pixels = (
        np.dstack(np.meshgrid(np.arange(width), np.arange(height))).reshape(-1, 2).astype(float)
    )
    if (lens := make_lens(camera.model, camera.distortion, width, height)).is_fisheye:
        return unproject(lens, np.array(camera.K, float), pixels)
    matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1.0]])
    flat = cv2.undistortPoints(pixels[:, None], matrix, np.array(camera.distortion))
    rays = np.column_stack([flat.reshape(-1, 2), np.ones(len(pixels))])
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


def _stamp(time: float) -> int:
    return EPOCH_NS + round(time * 1e9)
