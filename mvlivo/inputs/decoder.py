"""From a sensor's message to its measurement. Bags and the node both come through here."""

import math
from functools import partial
from typing import Any

import numpy as np

from mvlivo.config.schema import Config, ImuConfig, LidarConfig
from mvlivo.errors import InputError
from mvlivo.inputs.clouds import Cloud, read_cloud
from mvlivo.inputs.images import decode_image, decompress
from mvlivo.inputs.masks import mask_of
from mvlivo.inputs.messages import RawMessage, Role, deserialise, read_header, stamp_ns, unpack
from mvlivo.inputs.point_times import point_times
from mvlivo.journal import Journal
from mvlivo.measurements import STANDARD_GRAVITY, Image, ImuSample, Mask, Measurement, Scan

# Both Livox generations mark noise in the low four bits. The upper ones differ in meaning.
_LIVOX_NOISE_BITS = 0x0F


def decode(raw: RawMessage, config: Config, journal: Journal) -> Measurement | None:
    """The measurement, or None for a bad message, which is counted. `config` is a surveyed one."""
    try:
        if raw.role is Role.LIDAR:
            return _scan(read_cloud(raw), config.lidar)
        if raw.role is Role.IMU:
            return _imu_sample(raw, config.imu)
        message = deserialise(raw)
        if raw.role is Role.MASK:
            return Mask(stamp_ns(message), partial(mask_of, message), "mask_topic")
        return Image(stamp_ns(message), partial(pixels_of, message))
    except InputError as error:
        journal.drop(f"{raw.role.value}_unreadable", f"Dropped a message on {raw.topic}. {error}")
        return None


def pixels_of(message: Any) -> np.ndarray:
    return (
        decompress(message.data, message.format)
        if hasattr(message, "format")
        else decode_image(message)
    )


def _scan(cloud: Cloud, lidar: LidarConfig) -> Scan:
    points = cloud.points()
    with np.errstate(all="ignore"):
        times = point_times(cloud, points, lidar)
    tags = cloud.columns.get("tag")
    if lidar.drop_tagged and tags is not None and tags.dtype.kind == "u":
        points[np.flatnonzero(tags & _LIVOX_NOISE_BITS)] = np.nan
    return Scan(cloud.stamp_ns, points, times)


def _imu_sample(raw: RawMessage, imu: ImuConfig) -> ImuSample:
    header = read_header(raw)
    # The orientation and the three covariances are skipped.
    values = unpack(raw, f"{header.byte_order}104x3d72x3d72x", header.end)
    gyro_unit = math.pi / 180 if imu.gyro_unit == "deg/s" else 1.0
    accel_unit = STANDARD_GRAVITY if imu.accel_unit == "g" else 1.0
    gyro, accel = [v * gyro_unit for v in values[:3]], [v * accel_unit for v in values[3:]]
    return ImuSample(header.stamp_ns, np.array(gyro), np.array(accel))
