"""The cameras and their masks as inputs."""

import re
from collections.abc import Collection
from functools import cache, partial
from typing import Any

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.config.sections import CameraConfig
from mvlivo.errors import InputError
from mvlivo.geometry import se3
from mvlivo.inputs import camera_info
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.images import pixels_of
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.masks import mask_of
from mvlivo.inputs.messages import (
    VIDEO,
    RawMessage,
    deserialise,
    read_header,
    stamp_ns,
)
from mvlivo.inputs.sensor import Found, Reader, Sample, Sensor, SettingsFinder
from mvlivo.inputs.topics import name_forms
from mvlivo.inputs.video import VideoDecoder, codec_of
from mvlivo.journal import Journal
from mvlivo.measurements import (
    Image,
    Mask,
    Measurement,
    resolved,
    sensor_of,
)

_STILL_TYPES = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
_MASK_NAME = re.compile("masks?(?![a-z])", re.IGNORECASE)
# Images of depth, and those that are known to be made of a LiDAR's scans.
_NO_CAMERA = re.compile("depth|disparity|/(range|signal|reflec|nearir)_image", re.IGNORECASE)
_T_BODY_OPTICAL = se3.pose([[0, 0, 1], [-1, 0, 0], [0, -1, 0]], (0, 0, 0))
_MOST_BEAMS, _SCAN_ASPECT = 256, 4  # a picture of a scan has a row for each beam, and is wide
_UPRIGHT = 0.7  # the cosine between an axis and the vertical


class CameraInput(Sensor):
    kind, measurement_type = "camera", Image
    message_types = (*_STILL_TYPES, VIDEO)
    without_it = "Mode lio runs without a camera."
    qos_depth, queue_limit = 30, 60

    @classmethod
    def on_rig(cls, config: Config) -> list[Sensor]:
        return [cls(name) for name in config.named_cameras]

    def in_use(self, config: Config) -> bool:
        return config.mode == "livo"

    def settings(self, config: Config) -> CameraConfig:
        return getattr(config, self.name)

    def decode(self, raw: RawMessage, config: Config) -> Image:
        message = deserialise(raw)
        return Image(stamp_ns(message), partial(pixels_of, message), camera=self.name)

    def reader(self, journal: Journal) -> Reader:
        decoder_of = cache(VideoDecoder)

        def read(raw: RawMessage, _: Config) -> list[Image]:
            message, stamp = deserialise(raw), read_header(raw).stamp_ns
            if codec := codec_of(message):
                images = decoder_of(codec).add(stamp, message.data)
                return [image._replace(camera=self.name) for image in images]
            return [Image(stamp, partial(pixels_of, message), camera=self.name)]

        return read

    def from_values(self, stamp_ns: int, *values: Any) -> Image:
        (pixels,) = values
        return Image(stamp_ns, np.array(pixels), camera=self.name)

    def candidates(self, topics: list[str], config: Config) -> list[str]:
        others = (each for name, each in config.named_cameras.items() if name != self.name)
        taken = {form for each in others for form in name_forms(each.topic)}
        offered = _image_topics(topics, config, of_masks=False)
        return [topic for topic in offered if topic.lstrip("/") not in taken]

    @property
    def is_guessed(self) -> bool:
        return self.name == self.kind

    def is_optional(self, config: Config) -> bool:
        return self.settings(config).optional or (self.is_guessed and not self.topic(config))

    def is_dispensable(self, present: Collection[Sensor]) -> bool:
        return any(isinstance(other, CameraInput) and other != self for other in present)

    def made(self, measurement: Measurement) -> bool:
        return isinstance(measurement, Image) and measurement.camera == self.name

    def sample(self, raw: RawMessage) -> Sample:
        message, header = deserialise(raw), read_header(raw)
        if not (codec := codec_of(message)):
            return Sample(header.stamp_ns, header.frame, pixels_of(message).shape[1::-1])
        decoder = VideoDecoder(codec)
        if not (images := decoder.add(header.stamp_ns, message.data) or decoder.flush()):
            raise InputError("It is no key frame of its video.")
        return Sample(header.stamp_ns, header.frame, resolved(images[0].pixels).shape[1::-1])

    def shows_scan(self, raw: RawMessage) -> bool:
        """Whether it is a picture that a LiDAR's driver makes of a scan, under whatever name."""
        try:
            width, height = self.sample(raw).content
        except InputError:
            return False
        return bool(height <= _MOST_BEAMS and width >= _SCAN_ASPECT * height)

    def finders(self, config: Config, first: FirstMessages) -> list[SettingsFinder]:
        able = [
            each
            for each in self.on_rig(config)
            if first.samples[each] or config.named_cameras[each.name].is_calibrated
        ]
        if able and self not in able:  # the run does not wait for one of several
            return []
        return [self._detect_extrinsic, self._detect_intrinsics, self._detect_size]

    def _detect_extrinsic(self, config: Config, first: FirstMessages) -> Found:
        key, frame = f"{self.name}.T_imu_camera", first.frame(self)
        if self.settings(config).T_imu_camera:
            return {}
        T_imu_frame = first.link(IMU, self, config, key)
        T_imu_frame = T_imu_frame @ self._optical_frame(T_imu_frame, config, first)
        if (info := camera_info.find(first.camera_infos, self.topic(config), frame)) is None:
            return {key: T_imu_frame}
        return {key: T_imu_frame @ camera_info.view_in_frame(info, self.topic(config), first.tree)}

    def _optical_frame(self, T: np.ndarray, config: Config, first: FirstMessages) -> np.ndarray:
        """Its pose in the frame that the images name, which may be the camera's body's."""
        frame, up = first.frame(self).lstrip("/"), IMU.first_force(config, first)
        if "optical" in frame:
            return np.eye(4)
        for name, T_frame_child in first.tree.neighbours(frame).items():
            is_child = first.tree.links.get(name, [""])[0] == frame and "optical" in name
            if is_child and np.allclose(T_frame_child[:3, :3], _T_BODY_OPTICAL[:3, :3], atol=0.05):
                first.journal.notice(
                    f"{self.name}_frame",
                    f"The images name the frame {frame!r}; {name!r} is used for it.",
                )
                return T_frame_child
        if T[:3, 2] @ up > _UPRIGHT * np.linalg.norm(up):
            values = ", ".join(f"{value:.5f}" for value in (T @ _T_BODY_OPTICAL).ravel())
            first.journal.notice(
                f"{self.name}_frame",
                f"The images' frame {frame!r} has its z axis up, so it seems not to be the optical "
                f"one. Unless the camera looks up, set {self.name}.T_imu_camera=[{values}].",
            )
        return np.eye(4)

    def _detect_intrinsics(self, config: Config, first: FirstMessages) -> Found:
        camera = self.settings(config)
        found: Found = {"model": "rational_polynomial" if camera.distortion[5:] else "plumb_bob"}
        if not camera.K:
            _, frame, size = first.required(self, config)[-1]
            info = camera_info.find(first.camera_infos, camera.topic, frame)
            found = camera_info.intrinsics(info, self.name, camera.topic, size, first.journal)
        return {
            f"{self.name}.{key}": value
            for key, value in found.items()
            if getattr(camera, key) in ((), "auto")
        }

    def _detect_size(self, config: Config, first: FirstMessages) -> Found:
        """A camera whose calibration is all there need not have sent an image yet."""
        seen = first.samples[self][-1].content if first.samples[self] else ()
        size = tuple(map(int, self.settings(config).size)) or seen
        if seen not in (size, ()):
            found, given = ("x".join(map(str, each)) for each in (seen, size))
            raise InputError(
                f"The images on {self.topic(config)} are {found}, but the calibration is for "
                f"{given}. Set {self.name}.K and {self.name}.size for these images."
            )
        return {f"{self.name}.size": size}


class MaskInput(Sensor):
    kind, measurement_type = "mask", Mask
    message_types = _STILL_TYPES
    samples_wanted, qos_depth, queue_limit = 0, 30, 60

    @classmethod
    def on_rig(cls, config: Config) -> list[Sensor]:
        """They are numbered as their cameras are: mask2 is camera2's."""
        return [cls(name.replace("camera", cls.kind)) for name in config.named_cameras]

    @property
    def camera(self) -> str:
        return self.name.replace(self.kind, "camera")

    def in_use(self, config: Config) -> bool:
        return config.mode == "livo" and bool(self.topic(config))

    def decode(self, raw: RawMessage, config: Config) -> Mask:
        message = deserialise(raw)
        return Mask(stamp_ns(message), partial(mask_of, message), "mask_topic", self.camera)

    def from_values(self, stamp_ns: int, *values: Any) -> Mask:
        (pixels,) = values
        marked = np.asarray(pixels) != 0
        if marked.ndim != 2 or not marked.size:
            raise InputError(f"A mask takes (H, W) pixels, not {marked.shape}.")
        return Mask(stamp_ns, marked, "mask_topic", self.camera)

    @property
    def topic_key(self) -> str:
        return f"{self.camera}.mask_topic"

    def candidates(self, topics: list[str], config: Config) -> list[str]:
        return _image_topics(topics, config, of_masks=True)

    def is_dispensable(self, present: Collection[Sensor]) -> bool:
        return True

    def made(self, measurement: Measurement) -> bool:
        is_sent = isinstance(measurement, Mask) and measurement.source == "mask_topic"
        return is_sent and sensor_of(measurement) == self.camera


CAMERA, MASK = CameraInput("camera"), MaskInput("mask")


def _image_topics(topics: list[str], config: Config, of_masks: bool) -> list[str]:
    twins = {f"{topic}/compressed" for topic in topics}
    twins |= {f"{topic.removesuffix('/compressed')}/zstd" for topic in topics}
    masks = {form for each in config.named_cameras.values() for form in name_forms(each.mask_topic)}
    return [
        topic
        for topic in topics
        if not _NO_CAMERA.search(topic)
        and topic not in twins
        and of_masks == bool(topic.lstrip("/") in masks or _MASK_NAME.search(topic))
    ]
