"""PointCloud2 and Livox CustomMsg, as columns by field name. No vendor has a parser of its own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mvlivo.errors import InputError
from mvlivo.inputs.messages import (
    POINT_CLOUD,
    RawMessage,
    deserialise,
    read_header,
    stamp_ns,
    unpack,
)
from mvlivo.measurements import MAX_SCAN_POINTS

_FIELD_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    8: "f8",
    9: "i8",
    10: "u8",
}
_LIVOX_FIELDS = {
    "offset_time": ("u4", 0),
    "x": ("f4", 4),
    "y": ("f4", 8),
    "z": ("f4", 12),
    "reflectivity": ("u1", 16),
    "tag": ("u1", 17),
    "line": ("u1", 18),
}
_INTENSITY_FIELDS = ("intensity", "reflectivity", "signal", "i")
_LIVOX_POINT_BYTES = 19  # CDR pads all but the last to 20


class Cloud(NamedTuple):
    stamp_ns: int
    frame: str
    data: np.ndarray  # the message's bytes
    columns: Mapping[str, np.ndarray]  # (rows, width) views into them

    def points(self) -> np.ndarray:
        x, y, z = (self.columns[axis] for axis in "xyz")
        if (
            x.size
            and x.dtype == y.dtype == z.dtype == np.float32
            and y.ctypes.data == x.ctypes.data + 4 == z.ctypes.data - 4
        ):
            # As nearly every driver packs them: one copy of 12 bytes is faster than three of 4.
            packed = np.ndarray(
                x.shape, "V12", self.data, x.ctypes.data - self.data.ctypes.data, x.strides
            )
            return packed.copy().view(np.float32).reshape(-1, 3)
        points = np.empty((*x.shape, 3), np.float32)
        with np.errstate(all="ignore"):  # garbage becomes inf or NaN, and is dropped later
            for k, axis in enumerate("xyz"):
                points[..., k] = self.columns[axis]
        return points.reshape(-1, 3)

    def intensities(self) -> np.ndarray:
        """Empty if the cloud has none."""
        name = next((name for name in _INTENSITY_FIELDS if name in self.columns), None)
        with np.errstate(all="ignore"):
            return self.columns[name].astype(np.float32).ravel() if name else np.zeros(0, "f4")


def read_cloud(raw: RawMessage) -> Cloud:
    return _point_cloud(deserialise(raw)) if raw.type_name == POINT_CLOUD else _livox(raw)


def _point_cloud(message: Any) -> Cloud:
    order = ">" if message.is_bigendian else "<"
    fields = {
        field.name: (order + _FIELD_TYPES[field.datatype], field.offset)
        for field in message.fields
        if field.datatype in _FIELD_TYPES
    }
    shape = message.height, message.width
    if 0 in shape:
        fields, shape = dict.fromkeys("xyz", ("f4", 0)), (1, 0)
    if not {"x", "y", "z"} <= fields.keys():
        raise InputError(f"Its fields are {list(fields)}, but it needs x, y and z.")
    strides = max(message.row_step, message.width * message.point_step), message.point_step
    return Cloud(
        stamp_ns(message),
        message.header.frame_id,
        message.data,
        _columns(message.data, 0, shape, strides, fields),
    )


def _livox(raw: RawMessage) -> Cloud:
    """Straight from the bytes: a Python object for each point would be far too slow."""
    header = read_header(raw)
    order, timebase_at = header.byte_order, header.end
    (count,) = unpack(raw, f"{order}16xI", timebase_at)
    stride = _LIVOX_POINT_BYTES + (not raw.is_ros1)
    fields = {name: (order + kind, offset) for name, (kind, offset) in _LIVOX_FIELDS.items()}
    columns = _columns(raw.data, timebase_at + 20, (1, count), (count * stride, stride), fields)
    return Cloud(header.stamp_ns, header.frame, np.frombuffer(raw.data, np.uint8), columns)


def _columns(
    data: Any,
    start: int,
    shape: tuple[int, int],
    strides: tuple[int, int],
    fields: Mapping[str, tuple[str, int]],
) -> dict[str, np.ndarray]:
    count = shape[0] * shape[1]
    if count > MAX_SCAN_POINTS:
        raise InputError(
            f"It claims {count} points, but the limit is {MAX_SCAN_POINTS}. Split the scans."
        )
    if count == 0:
        return {name: np.zeros(shape, kind) for name, (kind, _) in fields.items()}
    last_point = start + (shape[0] - 1) * strides[0] + (shape[1] - 1) * strides[1]
    for name, (kind, offset) in fields.items():
        end = offset + np.dtype(kind).itemsize
        if end > strides[1] or last_point + end > len(data):
            raise InputError(
                f"Its {len(data)} bytes do not hold {count} points of {strides[1]} bytes with "
                f"{name!r} at offset {offset}."
            )
    return {
        name: np.ndarray(shape, kind, data, start + offset, strides)
        for name, (kind, offset) in fields.items()
    }
