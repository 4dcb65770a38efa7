"""What a save writes, be it the odometry's own or corrected by the back end."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvlivo.geometry.earth import Georeference
from mvlivo.measurements import MapCloud, Trajectory

PICTURE_POINTS = 600_000


class RunResult(NamedTuple):
    """The best path and map, in one frame."""

    trajectory: Trajectory
    pieces: Iterator[MapCloud]  # all of the map, to be read once
    overview: MapCloud  # at most PICTURE_POINTS of it
    loops: np.ndarray = np.zeros((0, 2, 3))  # the two ends of each
    georeference: Georeference | None = None
    facts: dict[str, object] = {}  # further entries of the summary
    warnings: tuple[str, ...] = ()  # not in the journal, since they may not hold at the next save
