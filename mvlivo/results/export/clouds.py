"""The map as PCD, LAS or LAZ."""

import io
from typing import Any, BinaryIO

import numpy as np

from mvlivo.extras import require
from mvlivo.geometry.earth import Georeference
from mvlivo.measurements import MapCloud
from mvlivo.version import __version__

_WGS_84, _UTM_NORTH, _UTM_SOUTH = 4326, 32600, 32700  # EPSG codes
_LAS_STEP_M = 0.001
_LAS_WITH_COLOUR = 2  # the point format; in LAS 1.2, which every reader knows


def write_pcd(file: BinaryIO, cloud: MapCloud) -> None:
    """As PCL's PointXYZRGB, whose colour is a float with the bits 0x00RRGGBB."""
    count, fields = len(cloud.points), 5 if cloud.intensities.any() else 4
    header = [
        "# .PCD v0.7",
        "VERSION 0.7",
        " ".join(["FIELDS", *("x", "y", "z", "rgb", "intensity")[:fields]]),
        "SIZE" + " 4" * fields,
        "TYPE" + " F" * fields,
        "COUNT" + " 1" * fields,
        f"WIDTH {count}",
        "HEIGHT 1",
        "VIEWPOINT 0 0 0 1 0 0 0",
        f"POINTS {count}",
        "DATA binary\n",
    ]
    file.write("\n".join(header).encode())
    table = np.zeros((count, fields), "<f4")
    table[:, :3], table[:, 4:] = cloud.points, cloud.intensities[:, None]
    table.view(np.uint8)[:, 12:15] = cloud.colours[:, ::-1]
    file.write(table.data)


def write_las(
    file: BinaryIO, cloud: MapCloud, compress: bool, georeference: Georeference | None
) -> None:
    laspy = require("laspy", "las", "LAS export")
    if compress:
        require("lazrs", "las", "LAZ export")
    header = laspy.LasHeader(version="1.2", point_format=_LAS_WITH_COLOUR)
    header.generating_software = f"mvlivo {__version__}"
    header.scales = np.full(3, _LAS_STEP_M)
    points = cloud.points.astype(float)
    if georeference is not None:
        crs, points = _projected(points, georeference)
        header.add_crs(crs)
    header.offsets = np.floor(points.min(0))
    las = laspy.LasData(header)
    las.x, las.y, las.z = points.T
    las.red, las.green, las.blue = cloud.colours.T.astype(np.uint16) * 257  # LAS has 16 bits
    # Drivers give it from 0 to 1, to 255 or to 65,535, and LAS asks for the last.
    top = cloud.intensities.max()
    scale = 65_535 if top <= 1 else 257 if top <= 255 else min(65_535 / top, 1)
    las.intensity = np.round(np.maximum(cloud.intensities, 0) * scale).astype(np.uint16)
    las.return_number = las.number_of_returns = np.ones(len(cloud.points), np.uint8)
    encoded = io.BytesIO()  # the compressor would hide a full disk behind an error of its own
    las.write(encoded, do_compress=compress)
    file.write(encoded.getbuffer())


def _projected(points: np.ndarray, georeference: Georeference) -> tuple[Any, np.ndarray]:
    """In the origin's UTM zone, with heights over the ellipsoid."""
    pyproj = require("pyproj", "las", "LAS export of a map on Earth")
    latitude, longitude, _ = georeference.origin
    zone = int((longitude + 180) % 360 // 6) + 1
    crs = pyproj.CRS.from_epsg((_UTM_NORTH if latitude >= 0 else _UTM_SOUTH) + zone)
    places = georeference.places(points)
    places[:, :2] = np.transpose(pyproj.Transformer.from_crs(_WGS_84, crs).transform(*places.T[:2]))
    return crs, places
