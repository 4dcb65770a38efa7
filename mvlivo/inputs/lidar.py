"""A LiDAR as an input."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.config.sections import LidarConfig
from mvlivo.errors import InputError
from mvlivo.geometry import se3
from mvlivo.inputs import point_times
from mvlivo.inputs.clouds import read_cloud
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.frames import is_world
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.messages import (
    POINT_CLOUD,
    RawMessage,
)
from mvlivo.inputs.sensor import Found, Sample, Sensor, SettingsFinder
from mvlivo.measurements import (
    MAX_SCAN_POINTS,
    Measurement,
    Scan,
)

# Both Livox generations mark noise in the low four bits. The upper ones differ in meaning.
_LIVOX_NOISE_BITS = 0x0F
_FEWEST_RETURNS = 20  # in a cloud that is to show its time convention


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
        return Scan(cloud.stamp_ns, points, times, self.name, cloud.intensities())

    def from_values(self, stamp_ns: int, *values: Any) -> Scan:
        points, times, intensities = map(np.asarray, values if values[2:] else (*values, ()))
        if times.ndim != 1 or points.shape != (len(times), 3) or len(times) > MAX_SCAN_POINTS:
            raise InputError(
                f"A scan takes (N, 3) points and (N,) times with N up to {MAX_SCAN_POINTS}, not "
                f"{points.shape} and {times.shape}."
            )
        if intensities.shape not in (times.shape, (0,)) or intensities.dtype.kind not in "fiu":
            raise InputError(
                f"A scan of {len(times)} points takes as many numbers for its intensities, or "
                f"none, not {intensities.dtype} {intensities.shape}."
            )
        return Scan(stamp_ns, points, times, self.name, intensities)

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
        return [self.detect_point_times, self._detect_extrinsic, _detect_base]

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

    def _detect_extrinsic(self, config: Config, first: FirstMessages) -> Found:
        key = f"{self.name}.T_imu_lidar"
        frame = first.frame(self)
        if config.mode != "lo" and (joint := first.moving_joint(IMU, self)):
            if not self._settings(config).T_imu_lidar:
                raise InputError(joint)
            first.journal.fault(f"{self.name}_frame", self.name, joint)
        elif is_world(frame):
            first.journal.fault(
                f"{self.name}_frame",
                self.name,
                f"The {self.name}'s clouds are in the frame {frame!r}, which by its name does not "
                "move with the rig. If so, the poses will be wrong: publish them in the sensor's "
                "frame.",
            )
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
        return {key: extrinsic(lidars[anchor.name]) @ first.link(anchor, self, config, key)}

    def _settings(self, config: Config) -> LidarConfig:
        lidar: LidarConfig = getattr(config, self.name)
        return lidar


LIDAR = LidarInput("lidar")


def silent_lidars(config: Config, first: FirstMessages) -> list[Sensor]:
    """Those that a run starts without. If none has been heard, it cannot start."""
    lidars = LidarInput.on_rig(config)
    if any(map(first.has_enough, lidars)):
        return [lidar for lidar in lidars if not first.has_enough(lidar)]
    return [lidar for lidar in lidars[1:] if not first.samples[lidar]]


def extrinsic(lidar: LidarConfig) -> np.ndarray:
    """T_imu_lidar, or the identity if it is unset."""
    return se3.from_values(lidar.T_imu_lidar) if lidar.T_imu_lidar else np.eye(4)


def _detect_base(config: Config, first: FirstMessages) -> Found:
    """Without the link, the node waits for it, and a recording starts at the IMU."""
    if config.base.T_imu_base or not (base := config.ros.base_frame):
        return {}
    anchor, T_imu_anchor = (
        (LIDAR, extrinsic(config.lidar)) if config.mode == "lo" else (IMU, np.eye(4))
    )
    if (T_anchor_base := first.tree.transform(first.frame(anchor), base)) is not None:
        return {"base.T_imu_base": T_imu_anchor @ T_anchor_base}
    if config.base.box_m:
        raise InputError(
            f"/tf_static does not link {first.frame(anchor)!r} to {base!r}, in which base.box_m is "
            "given. Set base.T_imu_base."
        )
    return {}


def link_to_imu(sensor: Sensor, config: Config, first: FirstMessages, key: str) -> np.ndarray:
    """T_imu_sensor from TF. In mode lo, the way leads over the first LiDAR."""
    if config.mode == "lo":
        return extrinsic(config.lidar) @ first.link(LIDAR, sensor, config, key)
    return first.link(IMU, sensor, config, key)
