"""The IMU as an input."""

import math
from collections.abc import Sequence
from statistics import median
from typing import Any

import numpy as np

from mvlivo.config.rules import axes_matrix
from mvlivo.config.schema import Config
from mvlivo.config.sections import ImuConfig
from mvlivo.errors import InputError
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.imu_stream import ImuAssembler
from mvlivo.inputs.messages import (
    RawMessage,
    deserialise,
    read_header,
    stamp_ns,
    unpack,
)
from mvlivo.inputs.sensor import Found, Reader, Sample, Sensor, SettingsFinder
from mvlivo.journal import Journal
from mvlivo.measurements import (
    STANDARD_GRAVITY,
    ImuSample,
)

# The norm of the mean force, in the message's unit: gravity is 1 or 9.81.
_LEAST_FORCE, _G_OR_SI, _GREATEST_FORCE = 0.5, 3.0, 60.0


class ImuInput(Sensor):
    kind, measurement_type = "imu", ImuSample
    message_types = ("sensor_msgs/msg/Imu",)
    without_it = "Mode lo runs without an IMU."
    essential, samples_wanted, samples_kept, qos_depth = True, 5, 100, 4000
    queue_limit = 200_000  # minutes of data: only an estimator that has hung could reach it

    def in_use(self, config: Config) -> bool:
        return config.mode != "lo"

    def decode(self, raw: RawMessage, config: Config) -> ImuSample:
        return _read(raw, config.imu)[0]

    def reader(self, journal: Journal) -> Reader:
        assembler = ImuAssembler(journal)
        return lambda raw, config: assembler.add(*_read(raw, config.imu))

    def from_values(self, stamp_ns: int, *values: Any) -> ImuSample:
        gyro, accel = [np.array(vector, float) for vector in values]
        if gyro.shape != (3,) or accel.shape != (3,):
            raise InputError(
                f"An IMU sample takes two 3-vectors, not {gyro.shape} and {accel.shape}."
            )
        return ImuSample(stamp_ns, gyro, accel)

    def sample(self, raw: RawMessage) -> Sample:
        message = deserialise(raw)
        accel = message.linear_acceleration
        if not 0 < (norm := math.hypot(accel.x, accel.y, accel.z)) < math.inf:
            raise InputError(
                f"Its acceleration has the norm {norm}. If the driver gives the gyro and the "
                "accelerometer a topic each, have it unite them."
            )
        return Sample(stamp_ns(message), message.header.frame_id, (accel.x, accel.y, accel.z))

    def finders(self, config: Config, first: FirstMessages) -> list[SettingsFinder]:
        return [self._detect_accel_unit]

    def describe(self, measurements: Sequence[ImuSample]) -> str:
        force = np.nanmedian([np.linalg.norm(sample.accel) for sample in measurements])
        return f"median force {force:.2f} m/s^2"

    def first_force(self, config: Config, first: FirstMessages) -> np.ndarray:
        """The median of the first readings, which points about upward."""
        return np.median([sample.content for sample in first.required(self, config)], axis=0)

    def _detect_accel_unit(self, config: Config, first: FirstMessages) -> Found:
        norm = median(math.hypot(*sample.content) for sample in first.required(self, config))
        norm *= config.imu.accel_scale
        # A node keeps asking, and the rig's own acceleration must not then pass for gravity in g.
        first.lacks_gravity = norm < (2 * _G_OR_SI if first.lacks_gravity else _LEAST_FORCE)
        if first.lacks_gravity:
            raise InputError(
                f"The acceleration on {config.imu.topic} is about {norm:.2g}, which is too little "
                "for gravity. Either its driver takes gravity out, and must publish the raw "
                "specific force, or imu.accel_scale is needed. Mode lo runs without an IMU."
            )
        if norm > _GREATEST_FORCE:
            raise InputError(
                f"The acceleration on {config.imu.topic} is about {norm:.3g}, which is neither in "
                "m/s^2 nor in g. Fix the driver, set imu.accel_scale, or use mode lo."
            )
        if config.imu.accel_unit != "auto":
            return {}
        return {"imu.accel_unit": "g" if norm < _G_OR_SI else "m/s^2"}


IMU = ImuInput("imu")


def _read(raw: RawMessage, imu: ImuConfig) -> tuple[ImuSample, tuple[bool, bool]]:
    """Also whether each sensor is marked as absent, by a covariance that starts with -1."""
    header = read_header(raw)
    values = unpack(raw, f"{header.byte_order}104x4d64x4d64x", header.end)
    gyro_unit = imu.gyro_scale * (math.pi / 180 if imu.gyro_unit == "deg/s" else 1.0)
    accel_unit = imu.accel_scale * (STANDARD_GRAVITY if imu.accel_unit == "g" else 1.0)
    gyro, accel = [v * gyro_unit for v in values[:3]], [v * accel_unit for v in values[4:7]]
    if imu.accel_axes != "x y z":
        accel = axes_matrix(imu.accel_axes) @ accel
    sample = ImuSample(header.stamp_ns, np.array(gyro), np.array(accel))
    return sample, (values[3] == -1, values[7] == -1)
