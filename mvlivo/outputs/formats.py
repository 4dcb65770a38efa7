"""TUM trajectories and PLY clouds."""

from collections.abc import Iterable
from typing import BinaryIO

import numpy as np

from mvlivo.geometry import so3
from mvlivo.measurements import ColouredCloud, Trajectory


def tum_line(stamp_ns: int, T: np.ndarray) -> str:
    seconds, nanoseconds = divmod(abs(int(stamp_ns)), 10**9)
    position = " ".join(f"{value:.6f}" for value in T[:3, 3])
    quaternion = " ".join(f"{value:.9f}" for value in so3.to_quaternion_xyzw(T[:3, :3]))
    return f"{'-' if stamp_ns < 0 else ''}{seconds}.{nanoseconds:09d} {position} {quaternion}\n"


def tum_text(trajectory: Trajectory) -> str:
    return "".join(map(tum_line, *trajectory))


def write_ply(file: BinaryIO, pieces: Iterable[ColouredCloud]) -> None:
    file.write(_ply_header(0))
    count = 0
    for cloud in pieces:
        file.write(
            np.hstack([cloud.points.astype("<f4", copy=False).view(np.uint8), cloud.colours]).data
        )
        count += len(cloud.points)
    file.seek(0)
    file.write(_ply_header(count))


def _ply_header(count: int) -> bytes:
    """Of the same length for any count, since the count is known only at the end."""
    lines = [
        "ply",
        "format binary_little_endian 1.0",
        "comment mvlivo map, format 1" + "." * (12 - len(str(count))),
        f"element vertex {count}",
        *(f"property float {axis}" for axis in "xyz"),
        *(f"property uchar {channel}" for channel in ("red", "green", "blue")),
        "end_header\n",
    ]
    return "\n".join(lines).encode()
