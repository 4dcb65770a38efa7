"""The types of sensor. The bag reader, the node, `check` and the library know only this table."""

import math
import re
from collections.abc import Collection, Sequence
from functools import partial
from statistics import median
from typing import Any

import numpy as np

from mvlivo.config.schema import Config, LidarConfig
from mvlivo.errors import InputError
from mvlivo.geometry import se3
from mvlivo.inputs import point_times
from mvlivo.inputs.camera_info import intrinsics
from mvlivo.inputs.clouds import read_cloud
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.images import pixels_of
from mvlivo.inputs.masks import mask_of
from mvlivo.inputs.messages import (
    POINT_CLOUD,
    RawMessage,
    deserialise,
    read_header,
    stamp_ns,
    unpack,
)
from mvlivo.inputs.sensor import Found, Sample, Sensor, SettingsFinder
from mvlivo.inputs.topics import name_forms
from mvlivo.measurements import (
    MAX_SCAN_POINTS,
    STANDARD_GRAVITY,
    Image,
    ImuSample,
    Mask,
    Measurement,
    Scan,
)

# Both Livox generations mark noise in the low four bits. The upper ones differ in meaning.
_LIVOX_NOISE_BITS = 0x0F
_FEWEST_RETURNS = 20  # in a cloud that is to show its time convention
_G_OR_SI = 3.0  # between a norm of 1 and one of 9.81
_MASK_NAME = re.compile("masks?(?![a-z])", re.IGNORECASE)


class LidarInput(Sensor):
    kind, measurement_type = "lidar", Scan
    message_types = (
        POINT_CLOUD,
        "livox_ros_driver/msg/CustomMsg",
        "livox_ros_driver2/msg/CustomMsg",
        "livox_interfaces/msg/CustomMsg",
    )
    essential, samples_wanted, qos_depth, queue_limit = True, 3, 30, 30

    @classmethod
    def on_rig(cls, config: Config) -> list[Sensor]:
        return [cls(name) for name in config.lidars]

    def in_use(self, config: Config) -> bool:
        return True

    def decode(self, raw: RawMessage, config: Config) -> Scan:
        cloud, lidar = read_cloud(raw), self._settings(config)
        points = cloud.points()
        with np.errstate(all="ignore"):
            times = point_times.point_times(cloud, points, lidar, self.name)
        tags = cloud.columns.get("tag")
        if lidar.drop_tagged and tags is not None and tags.dtype.kind == "u":
            points[np.flatnonzero(tags & _LIVOX_NOISE_BITS)] = np.nan
        return Scan(cloud.stamp_ns, points, times, self.name)

    def from_values(self, stamp_ns: int, *values: Any) -> Scan:
        points, times = map(np.asarray, values)
        if times.ndim != 1 or points.shape != (len(times), 3) or len(times) > MAX_SCAN_POINTS:
            raise InputError(
                f"A scan takes (N, 3) points and (N,) times with N up to {MAX_SCAN_POINTS}, not "
                f"{points.shape} and {times.shape}."
            )
        return Scan(stamp_ns, points, times, self.name)

    def candidates(self, topics: list[str], config: Config) -> list[str]:
        taken = {
            lidar.topic.lstrip("/") for name, lidar in config.lidars.items() if name != self.name
        }
        return [topic for topic in topics if topic.lstrip("/") not in taken]

    @property
    def is_guessed(self) -> bool:
        return self == LIDAR  # a second cloud is as often a depth camera's, or a filtered copy

    def is_optional(self, config: Config) -> bool:
        return self._settings(config).optional and len(config.lidars) > 1

    def is_dispensable(self, present: Collection[Sensor]) -> bool:
        return any(other.kind == self.kind and other != self for other in present)

    def sample(self, raw: RawMessage) -> Sample:
        cloud = read_cloud(raw)
        if (count := np.count_nonzero(point_times.returns(cloud.points()))) < _FEWEST_RETURNS:
            raise InputError(f"It holds {count} returns.")
        return Sample(cloud.stamp_ns, cloud.frame, cloud)

    def finders(self, config: Config, first: FirstMessages) -> list[SettingsFinder]:
        if self in silent_lidars(config, first):
            return []
        return [self.detect_point_times, self._detect_mounting]

    def can_decode(self, config: Config) -> bool:
        return point_times.is_complete(self._settings(config))

    def made(self, measurement: Measurement) -> bool:
        return isinstance(measurement, Scan) and measurement.lidar == self.name

    def describe(self, measurements: Sequence[Scan]) -> str:
        if (scan := next((s for s in reversed(measurements) if len(s.points)), None)) is None:
            return ""
        first, last = np.fmin.reduce(scan.times), np.fmax.reduce(scan.times)
        return f"{len(scan.points)} points, {first:+.3f} to {last:+.3f} s after the stamp"

    def detect_point_times(self, config: Config, first: FirstMessages) -> Found:
        samples = first.required(self, config)
        steps = np.diff([sample.stamp_ns for sample in samples]) * 1e-9
        period = float(min(steps[steps > 0], default=0.1))
        cloud, lidar = samples[-1].content, self._settings(config)
        return point_times.detect(cloud, period, lidar, self.name, first.journal)

    def _detect_mounting(self, config: Config, first: FirstMessages) -> Found:
        key = f"{self.name}.T_imu_lidar"
        if self._settings(config).T_imu_lidar:
            return {}
        if config.mode != "lo":
            return {key: first.link(IMU, self, config, key)}
        # Without an IMU, a LiDAR is placed from another. The first is at the origin if unset.
        silent, lidars = silent_lidars(config, first), config.lidars
        heard = [lidar for lidar in self.on_rig(config) if lidar not in silent]
        placed = (lidar for lidar in heard if lidar == LIDAR or lidars[lidar.name].T_imu_lidar)
        if (anchor := next(placed, heard[0])) == self:
            return {}
        return {key: mounting(lidars[anchor.name]) @ first.link(anchor, self, config, key)}

    def _settings(self, config: Config) -> LidarConfig:
        lidar: LidarConfig = getattr(config, self.name)
        return lidar


class ImuInput(Sensor):
    kind, measurement_type = "imu", ImuSample
    message_types = ("sensor_msgs/msg/Imu",)
    without_it = "Mode lo runs without an IMU."
    essential, samples_wanted, qos_depth = True, 5, 4000
    queue_limit = 200_000  # minutes of data: only an estimator that has hung could reach it

    def in_use(self, config: Config) -> bool:
        return config.mode != "lo"

    def decode(self, raw: RawMessage, config: Config) -> ImuSample:
        header = read_header(raw)
        # The orientation and the three covariances are skipped.
        values = unpack(raw, f"{header.byte_order}104x3d72x3d72x", header.end)
        gyro_unit = math.pi / 180 if config.imu.gyro_unit == "deg/s" else 1.0
        accel_unit = STANDARD_GRAVITY if config.imu.accel_unit == "g" else 1.0
        gyro, accel = [v * gyro_unit for v in values[:3]], [v * accel_unit for v in values[3:]]
        return ImuSample(header.stamp_ns, np.array(gyro), np.array(accel))

    def from_values(self, stamp_ns: int, *values: Any) -> ImuSample:
        gyro, accel = (np.array(vector, float) for vector in values)
        if gyro.shape != (3,) or accel.shape != (3,):
            raise InputError(
                f"An IMU sample takes two 3-vectors, not {gyro.shape} and {accel.shape}."
            )
        return ImuSample(stamp_ns, gyro, accel)

    def sample(self, raw: RawMessage) -> Sample:
        message = deserialise(raw)
        accel = message.linear_acceleration
        if not 0 < (norm := math.hypot(accel.x, accel.y, accel.z)) < math.inf:
            raise InputError(f"Its acceleration has the norm {norm}.")
        return Sample(stamp_ns(message), message.header.frame_id, norm)

    def finders(self, config: Config, first: FirstMessages) -> list[SettingsFinder]:
        return [self._detect_accel_unit]

    def describe(self, measurements: Sequence[ImuSample]) -> str:
        force = np.nanmedian([np.linalg.norm(sample.accel) for sample in measurements])
        return f"median force {force:.2f} m/s^2"

    def _detect_accel_unit(self, config: Config, first: FirstMessages) -> Found:
        norm = median(sample.content for sample in first.required(self, config))
        if config.imu.accel_unit != "auto":
            return {}
        return {"imu.accel_unit": "g" if norm < _G_OR_SI else "m/s^2"}


class CameraInput(Sensor):
    kind, measurement_type = "camera", Image
    message_types = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
    without_it = "Mode lio runs without a camera."
    qos_depth, queue_limit = 30, 60

    def in_use(self, config: Config) -> bool:
        return config.mode == "livo"

    def decode(self, raw: RawMessage, config: Config) -> Image:
        message = deserialise(raw)
        return Image(stamp_ns(message), partial(pixels_of, message))

    def from_values(self, stamp_ns: int, *values: Any) -> Image:
        (pixels,) = values
        return Image(stamp_ns, np.array(pixels))

    def candidates(self, topics: list[str], config: Config) -> list[str]:
        return _image_topics(topics, config, of_masks=False)

    def is_optional(self, config: Config) -> bool:
        return not config.camera.topic

    def sample(self, raw: RawMessage) -> Sample:
        message = deserialise(raw)
        return Sample(stamp_ns(message), message.header.frame_id, pixels_of(message).shape[1::-1])

    def finders(self, config: Config, first: FirstMessages) -> list[SettingsFinder]:
        return [self._detect_mounting, self._detect_intrinsics, self._detect_size]

    def _detect_mounting(self, config: Config, first: FirstMessages) -> Found:
        key = "camera.T_imu_camera"
        return {} if config.camera.T_imu_camera else {key: first.link(IMU, self, config, key)}

    def _detect_intrinsics(self, config: Config, first: FirstMessages) -> Found:
        camera = config.camera
        found: Found = {
            "camera.model": "rational_polynomial" if camera.distortion[5:] else "plumb_bob"
        }
        if not camera.K:
            frame = first.required(self, config)[-1].frame
            found = intrinsics(first.camera_infos, camera.topic, frame)
        return {
            key: value
            for key, value in found.items()
            if getattr(camera, key.removeprefix("camera.")) in ((), "auto")
        }

    def _detect_size(self, config: Config, first: FirstMessages) -> Found:
        """A camera whose calibration is all there need not have sent an image yet."""
        seen = first.samples[self][-1].content if first.samples[self] else ()
        size = tuple(map(int, config.camera.size)) or seen
        if seen not in (size, ()):
            raise InputError(
                "The images on {} are {}x{}, but the calibration is for {}x{}. Set camera.K and "
                "camera.size for these images.".format(config.camera.topic, *seen, *size)
            )
        return {"camera.size": size}


class MaskInput(Sensor):
    kind, measurement_type = "mask", Mask
    message_types = CameraInput.message_types
    samples_wanted, qos_depth, queue_limit = 0, 30, 60

    def in_use(self, config: Config) -> bool:
        return config.mode == "livo" and bool(config.camera.mask_topic)

    def decode(self, raw: RawMessage, config: Config) -> Mask:
        message = deserialise(raw)
        return Mask(stamp_ns(message), partial(mask_of, message), "mask_topic")

    def from_values(self, stamp_ns: int, *values: Any) -> Mask:
        (pixels,) = values
        marked = np.asarray(pixels) != 0
        if marked.ndim != 2 or not marked.size:
            raise InputError(f"A mask takes (H, W) pixels, not {marked.shape}.")
        return Mask(stamp_ns, marked, "mask_topic")

    @property
    def topic_key(self) -> str:
        return "camera.mask_topic"

    def candidates(self, topics: list[str], config: Config) -> list[str]:
        return _image_topics(topics, config, of_masks=True)

    def is_dispensable(self, present: Collection[Sensor]) -> bool:
        return True

    def made(self, measurement: Measurement) -> bool:
        return isinstance(measurement, Mask) and measurement.source == "mask_topic"


SENSOR_TYPES: tuple[type[Sensor], ...] = (LidarInput, ImuInput, CameraInput, MaskInput)

LIDAR, IMU = LidarInput("lidar"), ImuInput("imu")
CAMERA, MASK = CameraInput("camera"), MaskInput("mask")


def sensors_on_rig(config: Config) -> list[Sensor]:
    return [sensor for sensor_type in SENSOR_TYPES for sensor in sensor_type.on_rig(config)]


def sensors_in_use(config: Config) -> list[Sensor]:
    return [sensor for sensor in sensors_on_rig(config) if sensor.in_use(config)]


def silent_lidars(config: Config, first: FirstMessages) -> list[Sensor]:
    """Those that a run starts without. If none has been heard, it cannot start."""
    lidars = LidarInput.on_rig(config)
    if any(map(first.has_enough, lidars)):
        return [lidar for lidar in lidars if not first.has_enough(lidar)]
    return [lidar for lidar in lidars[1:] if not first.samples[lidar]]


def mounting(lidar: LidarConfig) -> np.ndarray:
    """T_imu_lidar, or the identity if it is unset."""
    return se3.from_values(lidar.T_imu_lidar) if lidar.T_imu_lidar else np.eye(4)


def _image_topics(topics: list[str], config: Config, of_masks: bool) -> list[str]:
    twins, masks = {f"{topic}/compressed" for topic in topics}, name_forms(config.camera.mask_topic)
    return [
        topic
        for topic in topics
        if "depth" not in topic.lower()
        and topic not in twins
        and of_masks == bool(topic.lstrip("/") in masks or _MASK_NAME.search(topic))
    ]
