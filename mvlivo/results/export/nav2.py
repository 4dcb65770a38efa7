"""An occupancy grid as Nav2's map_server reads it."""

from pathlib import Path

import numpy as np
import yaml
from PIL import Image

_FREE, _OCCUPIED, _UNKNOWN = 254, 0, 205  # grey levels


def write_nav2(folder: Path, cells: np.ndarray, origin: np.ndarray, resolution: float) -> None:
    """`cells` are those of an OccupancyGrid message."""
    folder.mkdir()
    levels = np.full(cells.shape, _UNKNOWN, np.uint8)
    levels[cells == 0], levels[cells > 0] = _FREE, _OCCUPIED
    Image.fromarray(levels[::-1]).save(folder / "map.pgm")
    description = {
        "image": "map.pgm",
        "mode": "trinary",
        "resolution": resolution,
        "origin": [*origin[:2].tolist(), 0.0],
        "negate": 0,
        "occupied_thresh": 0.65,
        "free_thresh": 0.196,  # just below what the grey of the unknown cells stands for
    }
    (folder / "map.yaml").write_text(
        yaml.safe_dump(description, default_flow_style=None, sort_keys=False)
    )
