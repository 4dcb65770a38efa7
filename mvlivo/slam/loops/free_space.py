"""Things that stand where another keyframe saw nothing.

A room turned by half a circle fits itself wall for wall; only its furniture gives it away.
"""

import math

import numpy as np

from mvlivo.geometry import se3
from mvlivo.geometry.vectors import Vector, dot, row
from mvlivo.jit import inlined, kernel
from mvlivo.slam import tuning
from mvlivo.slam.ba.clusters import normals
from mvlivo.slam.keyframe import Keyframe

_LINES, _COLUMNS = 120, 240  # of the range image: 1.5 degrees each


def contradicts(
    ours: Keyframe, theirs: Keyframe, T_theirs_ours: np.ndarray, voxel_size: float
) -> bool:
    """Whether the two cannot lie so, even with traffic. A wrong height shows in the ground."""
    return any(
        free_space_violation(ours, theirs, T_theirs_ours, voxel_size, upright)
        > tuning.FREE_SPACE_CONTRADICTION
        for upright in (True, False)
    )


def free_space_violation(
    ours: Keyframe,
    theirs: Keyframe,
    T_theirs_ours: np.ndarray,
    voxel_size: float,
    upright: bool = True,
) -> float:
    """The share of each one's upright or level planes that lie where the other saw through."""
    shares = []
    for T, one, other in (
        (T_theirs_ours, ours, theirs),
        (se3.inverse(T_theirs_ours), theirs, ours),
    ):
        tested = one.planes["mean"][
            (np.abs(normals(one.planes)[:, 2]) < tuning.UPRIGHT_COSINE) == upright
        ]
        shares.append(_share_in_front(se3.apply(T, tested), other.cloud, voxel_size))
    return float(np.mean(shares))


@kernel
def _share_in_front(points: np.ndarray, seen: np.ndarray, voxel_size: float) -> float:
    """Of the points in directions in which something was `seen` from the origin."""
    nearest = np.full((_LINES, _COLUMNS), np.inf)
    for i in range(len(seen)):
        line, column, distance = _polar(row(seen, i))
        reach = min(
            tuning.FREE_SPACE_POINT_RADIUS_VOXELS * voxel_size / distance * _LINES / math.pi,
            _LINES / 8,
        )
        for y in range(max(int(line - reach), 0), min(int(line + reach) + 1, _LINES)):
            for x in range(math.floor(column - reach), int(column + reach) + 1):
                nearest[y, x % _COLUMNS] = min(nearest[y, x % _COLUMNS], distance)
    in_front = tested = 0
    for i in range(len(points)):
        line, column, distance = _polar(row(points, i))
        gap = nearest[min(int(line), _LINES - 1), int(column) % _COLUMNS] - distance
        in_front += tuning.FREE_SPACE_MARGIN_VOXELS * voxel_size < gap < np.inf
        tested += gap < np.inf
    return in_front / max(tested, tuning.FREE_SPACE_FEWEST_PLANES)


@inlined
def _polar(point: Vector) -> Vector:
    """Line, column and distance."""
    x, y, z = point
    line = math.atan2(math.hypot(x, y), z) * _LINES / math.pi
    column = (math.atan2(y, x) / math.pi + 1) * _COLUMNS / 2
    return line, column, math.sqrt(dot(point, point)) + 1e-6
