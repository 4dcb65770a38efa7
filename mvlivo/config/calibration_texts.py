"""Calibration results that are plain text, as the keys that a YAML file would have."""

import re
from pathlib import Path
from typing import Any

from mvlivo.config.text import MAX_YAML_BYTES, read_text
from mvlivo.errors import ConfigError

_NUMBERS = r"\s*((?:[-+]?[\d.]+(?:e[-+]?\d+)?(?:\s+|$))+)"


def text_values(path: Path) -> dict[str, Any]:
    """Empty if the file is no such text."""
    text = read_text(path, MAX_YAML_BYTES, ConfigError)

    def numbers(title: str, count: int | None = None, which: int = 0) -> list[str]:
        found = re.findall(title + _NUMBERS, text, re.MULTILINE)
        if not found or len(values := found[which].split()) < (count or 1):
            raise ConfigError(f"{path} is cut short, or lacks numbers. Save the whole result anew.")
        return list(values[:count])

    if re.search(r"^camera matrix\s*$", text, re.MULTILINE):  # ROS's camera_calibration
        distortion = numbers("^distortion")
        return {
            "camera_matrix.data": numbers("^camera matrix", 9),
            "distortion_coefficients.data": distortion,
            "fisheye_model": len(distortion) == 4,  # its pinhole models have five or eight
            "image_width": numbers("^width", 1)[0],
            "image_height": numbers("^height", 1)[0],
        }
    if re.search("^Homogeneous Transformation Matrix from LiDAR to IMU", text, re.MULTILINE):
        return {  # LI-Init writes a first result, and then a refined one
            "li_init.matrix": numbers("from LiDAR to IMU:", 16, -1),
            "lag": numbers(r"Time Lag IMU to LiDAR \(second\)\s*=", 1, -1)[0],
        }
    if "Extrinsic [to LIDAR]" in text and "Handsfree" in text:
        raise ConfigError(
            f"{path} is M2DGR's list of all its sensors. The preset m2dgr holds its LiDAR, its "
            "Handsfree IMU and its RealSense, so use -c m2dgr."
        )
    return {}
