"""Wheel odometry as an input. Only its twist is used."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.lidar import link_to_imu
from mvlivo.inputs.messages import RawMessage, deserialise, stamp_ns
from mvlivo.inputs.sensor import Found, Sample, Sensor, SettingsFinder
from mvlivo.measurements import WheelSample

_FASTEST = 100.0  # m/s and rad/s
_LARGEST_VARIANCE = 1.0  # more is a placeholder for a direction that is not measured


class WheelInput(Sensor):
    kind, measurement_type = "wheel", WheelSample
    message_types = (
        "nav_msgs/msg/Odometry",
        "geometry_msgs/msg/TwistStamped",
        "geometry_msgs/msg/TwistWithCovarianceStamped",
    )

    def in_use(self, config: Config) -> bool:
        return bool(config.wheel.topic)

    def decode(self, raw: RawMessage, config: Config) -> WheelSample:
        message = deserialise(raw)
        twist = getattr(message.twist, "twist", message.twist)
        vectors = ((each.x, each.y, each.z) for each in (twist.linear, twist.angular))
        given = getattr(message.twist, "covariance", np.zeros(36))[[0, 7, 14]]
        variances = np.where((given > 0) & (given < _LARGEST_VARIANCE), given, 0.0)
        return self.from_values(stamp_ns(message), *vectors)._replace(variances=variances)

    def from_values(self, stamp_ns: int, *values: Any) -> WheelSample:
        vectors = [np.array(vector, float) for vector in values]
        if [each.shape for each in vectors] != [(3,)] * 2 or not np.abs(vectors).max() < _FASTEST:
            raise InputError(
                f"The wheels' twist is {values!r:.200}, but must be two 3-vectors of SI units."
            )
        return WheelSample(stamp_ns, vectors[0], vectors[1])

    @property
    def is_guessed(self) -> bool:
        return False  # the topic may be another estimator's

    def is_dispensable(self, present: Collection[Sensor]) -> bool:
        return True

    def sample(self, raw: RawMessage) -> Sample:
        message = deserialise(raw)
        frame = getattr(message, "child_frame_id", message.header.frame_id)
        return Sample(stamp_ns(message), frame or "base_link")

    def finders(self, config: Config, first: FirstMessages) -> list[SettingsFinder]:
        return [] if config.wheel.T_imu_base else [self._detect_extrinsic]

    def can_decode(self, config: Config) -> bool:
        return bool(config.wheel.T_imu_base)

    def describe(self, measurements: Sequence[WheelSample]) -> str:
        return f"up to {max(abs(each.velocity[0]) for each in measurements):.2f} m/s"

    def _detect_extrinsic(self, config: Config, first: FirstMessages) -> Found:
        if not first.samples[self]:
            first.journal.notice(
                "no_wheel", f"{first.lack(self, config)} The run goes on without the wheels."
            )
            return {self.topic_key: ""}
        return {"wheel.T_imu_base": link_to_imu(self, config, first, "wheel.T_imu_base")}


WHEEL = WheelInput("wheel")
