"""What goes into the estimator and what comes out. Stamps are integer nanoseconds."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import numpy as np

STANDARD_GRAVITY = 9.80665
MAX_SCAN_POINTS = 4_000_000  # a 128-beam scan with two returns has half a million
MAX_IMAGE_PIXELS = 50_000_000

MAP_POINT = np.dtype(
    [
        ("position", "f4", 3),
        ("colour", "f4", 3),  # RGB at unit exposure
        ("precision", "f4"),  # 1 / variance of each channel; 0 until an image sees the point
        ("step", "u4"),  # the number of the step that placed it, with whose pose it moves
        ("intensity", "f4"),
    ]
)

# A function in place of the array puts off decoding until the image is known to be needed.
Pixels = np.ndarray | Callable[[], np.ndarray]


class ImuSample(NamedTuple):
    stamp_ns: int
    gyro: np.ndarray  # rad/s
    accel: np.ndarray  # specific force, m/s^2


class Scan(NamedTuple):
    stamp_ns: int
    points: np.ndarray  # (N, 3) in the LiDAR frame, m
    times: np.ndarray  # (N,) seconds after the stamp, of either sign
    lidar: str = "lidar"  # its section of the configuration
    intensities: np.ndarray = np.zeros(0, np.float32)  # (N,) as the driver gives them, or none
    time_sigma: float = 0.0  # s; of the stamp against the IMU's clock, from the timing stage

    def taken(self, indices: np.ndarray) -> "Scan":
        """With only these points."""
        intensities = self.intensities.take(indices) if len(self.intensities) else self.intensities
        points, times = self.points.take(indices, 0), self.times.take(indices)
        return self._replace(points=points, times=times, intensities=intensities)


class Image(NamedTuple):
    stamp_ns: int
    pixels: Pixels  # uint8, (H, W, 3) RGB or (H, W) grey
    time_sigma: float = 0.0
    camera: str = "camera"  # its section of the configuration


class Mask(NamedTuple):
    """What to ignore in the image of the same stamp. A file's holds for all images."""

    stamp_ns: int
    pixels: Pixels  # bool, (H, W) of any size; stretched over the image
    source: Literal["mask_topic", "mask_file", "detector"]
    camera: str = "camera"


class WheelSample(NamedTuple):
    stamp_ns: int
    velocity: np.ndarray  # m/s, in the base frame
    angular_velocity: np.ndarray  # rad/s
    variances: np.ndarray = np.zeros(3)  # of the velocity; 0 where the message gives none
    time_sigma: float = 0.0


class GnssFix(NamedTuple):
    stamp_ns: int
    place: np.ndarray  # latitude and longitude in degrees, and ellipsoid height; NaN if unknown
    sigmas: np.ndarray  # m, to east, north and up; 0 where the message gives none


Measurement = ImuSample | Scan | Image | Mask | WheelSample | GnssFix
_SENSORS: dict[type, str] = {ImuSample: "imu", WheelSample: "wheel", GnssFix: "gnss"}


def sensor_of(measurement: Measurement) -> str:
    """The name of its sensor, which is that of the sensor's section in the configuration."""
    if isinstance(measurement, Image | Mask):
        return measurement.camera
    return measurement.lidar if isinstance(measurement, Scan) else _SENSORS[type(measurement)]


def image_cause(camera: str) -> str:
    """What the causes begin with under which a camera's dropped images are counted."""
    return "image" if camera == "camera" else f"{camera}_image"


def resolved(pixels: Pixels) -> np.ndarray:
    return pixels() if callable(pixels) else pixels


class Estimate(NamedTuple):
    """The IMU frame's motion, in a world whose z axis points up."""

    stamp_ns: int
    T_world_imu: np.ndarray
    velocity: np.ndarray  # m/s, in the IMU frame
    angular_velocity: np.ndarray  # rad/s, in the IMU frame
    pose_covariance: np.ndarray  # 6x6: position, then rotation about the world's axes
    twist_covariance: np.ndarray  # 6x6: velocity, then angular velocity
    weak_directions: np.ndarray  # (N, 6) like the pose: unit motions that the LiDAR cannot see
    lost: bool  # no sensor holds the pose, or the sensors contradict it


class Trajectory(NamedTuple):
    stamps_ns: np.ndarray  # (N,)
    T_world_imu: np.ndarray  # (N, 4, 4)


class ColouredCloud(NamedTuple):
    points: np.ndarray  # (N, 3) float32
    colours: np.ndarray  # (N, 3) uint8 RGB; black where no image saw the point


class MapCloud(NamedTuple):
    """Points of a map, with all that is known of them."""

    points: np.ndarray
    colours: np.ndarray
    intensities: np.ndarray  # (N,) float32; 0 where the LiDAR gave none

    @classmethod
    def joined(cls, pieces: Iterable["MapCloud"]) -> "MapCloud":
        nothing = cls(np.zeros((0, 3), np.float32), np.zeros((0, 3), np.uint8), np.zeros(0, "f4"))
        return cls(*map(np.concatenate, zip(nothing, *pieces, strict=True)))

    def taken(self, which: np.ndarray | slice) -> "MapCloud":
        return MapCloud(*(np.ascontiguousarray(column[which]) for column in self))


class CameraCalibration(NamedTuple):
    """A camera as the filter now sees it, with standard deviations."""

    T_imu_camera: np.ndarray
    K: np.ndarray  # fx, fy, cx, cy
    time_offset: float  # s; exposure = stamp + offset
    rotation_deviation: np.ndarray  # rad, about the IMU's axes
    translation_deviation: np.ndarray
    K_deviation: np.ndarray
    time_offset_deviation: float


class LidarCalibration(NamedTuple):
    """A LiDAR as the filter now sees it. The deviations say how observable it has been."""

    T_imu_lidar: np.ndarray
    time_offset: float  # s; a point's true time = its stamped time + offset
    beam_elevation: float  # rad; each beam's true elevation less the one that it reports
    rotation_deviation: np.ndarray  # rad, about the IMU's axes
    translation_deviation: np.ndarray
    time_offset_deviation: float
    beam_elevation_deviation: float
