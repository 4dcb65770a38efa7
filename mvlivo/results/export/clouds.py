"""The map as PCD, LAS or LAZ."""

import io
from typing import BinaryIO

import numpy as np

from mvlivo.extras import require
from mvlivo.measurements import ColouredCloud
from mvlivo.version import __version__

_LAS_STEP_M = 0.001
_LAS_WITH_COLOUR = 2  # the point format; in LAS 1.2, which every reader knows


def write_pcd(file: BinaryIO, cloud: ColouredCloud) -> None:
    """As PCL's PointXYZRGB, whose colour is a float with the bits 0x00RRGGBB."""
    count = len(cloud.points)
    header = [
        "# .PCD v0.7",
        "VERSION 0.7",
        "FIELDS x y z rgb",
        "SIZE 4 4 4 4",
        "TYPE F F F F",
        "COUNT 1 1 1 1",
        f"WIDTH {count}",
        "HEIGHT 1",
        "VIEWPOINT 0 0 0 1 0 0 0",
        f"POINTS {count}",
        "DATA binary\n",
    ]
    file.write("\n".join(header).encode())
    packed = np.pad(cloud.colours[:, ::-1], ((0, 0), (0, 1)))
    file.write(np.hstack([cloud.points.astype("<f4").view(np.uint8), packed]).data)


def write_las(file: BinaryIO, cloud: ColouredCloud, compress: bool) -> None:
    laspy = require("laspy", "las", "LAS export")
    if compress:
        require("lazrs", "las", "LAZ export")
    header = laspy.LasHeader(version="1.2", point_format=_LAS_WITH_COLOUR)
    header.generating_software = f"mvlivo {__version__}"
    header.scales = np.full(3, _LAS_STEP_M)
    header.offsets = np.floor(cloud.points.min(0)).astype(float)
    las = laspy.LasData(header)
    las.x, las.y, las.z = cloud.points.T.astype(float)
    las.red, las.green, las.blue = cloud.colours.T.astype(np.uint16) * 257  # LAS has 16 bits
    las.return_number = las.number_of_returns = np.ones(len(cloud.points), np.uint8)
    encoded = io.BytesIO()  # the compressor would hide a full disk behind an error of its own
    las.write(encoded, do_compress=compress)
    file.write(encoded.getbuffer())
