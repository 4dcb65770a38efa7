"""Serialised ROS messages, from a bag or from DDS alike."""

import functools
import struct
from typing import Any, NamedTuple

from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from mvlivo.errors import InputError

POINT_CLOUD = "sensor_msgs/msg/PointCloud2"
CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
VIDEO = "foxglove_msgs/msg/CompressedVideo"
TF_MESSAGE = "tf2_msgs/msg/TFMessage"
_DEFINITIONS = {
    TF_MESSAGE: "geometry_msgs/TransformStamped[] transforms",
    VIDEO: "builtin_interfaces/Time timestamp\nstring frame_id\nuint8[] data\nstring format",
}


class RawMessage(NamedTuple):
    topic: str
    type_name: str
    data: bytes
    is_ros1: bool  # otherwise CDR


def deserialise(raw: RawMessage) -> Any:
    """Read by the standard definitions, so a bag need not carry its own."""
    store = typestore(raw.is_ros1)
    read = store.deserialize_ros1 if raw.is_ros1 else store.deserialize_cdr
    try:
        return read(raw.data, raw.type_name)
    except Exception as error:  # rosbags passes on whatever its generated readers trip over
        raise InputError(f"It is no valid {raw.type_name} ({error!r:.120}).") from None


class Header(NamedTuple):
    stamp_ns: int
    frame: str
    byte_order: str  # for struct and NumPy
    end: int  # where a field of 8 bytes would follow it


def read_header(raw: RawMessage) -> Header:
    """For the messages that are too many or too long to go through `deserialise`."""
    order = "<" if raw.is_ros1 or raw.data[1:2] != b"\0" else ">"
    # Four bytes come first: ROS 1's sequence number, or CDR's encapsulation.
    start = 0 if raw.is_ros1 and raw.type_name == VIDEO else 4
    seconds, nanoseconds, length = unpack(raw, f"{order}iII", start)
    frame = bytes(raw.data[start + 12 : start + 12 + length]).rstrip(b"\0").decode(errors="replace")
    end = start + 12 + length + (0 if raw.is_ros1 else -(12 + length) % 8)
    return Header(seconds * 10**9 + nanoseconds, frame, order, end)


def unpack(raw: RawMessage, layout: str, offset: int) -> tuple[Any, ...]:
    try:
        return struct.unpack_from(layout, raw.data, offset)
    except struct.error:
        raise InputError(f"Its {len(raw.data)} bytes are too few for a {raw.type_name}.") from None


def stamp_ns(message: Any) -> int:
    return int(message.header.stamp.sec) * 10**9 + int(message.header.stamp.nanosec)


@functools.cache
def typestore(is_ros1: bool) -> Typestore:
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    for name in _DEFINITIONS.keys() - store.types.keys():
        store.register(get_types_from_msg(_DEFINITIONS[name], name))
    return store
