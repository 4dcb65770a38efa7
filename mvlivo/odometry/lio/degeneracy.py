"""Directions that the planes do not constrain.

Along a tunnel, noisy normals fake information and would make the filter sure of a guess. So a
direction counts as constrained only if some planes face it by far more than their noise.
"""

import numpy as np

from mvlivo.geometry.vectors import cross, dot, principal_axes, row, store, subtract
from mvlivo.geometry.voxel_table import ABSENT
from mvlivo.jit import inlined, kernel
from mvlivo.odometry.esikf.degeneracy import Degeneracy
from mvlivo.odometry.esikf.tuning import SAME_DIRECTION
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.merging import Pools


def find_degeneracy(
    information: np.ndarray,
    pools: Pools,
    matched: np.ndarray,
    points: np.ndarray,
    pivot: np.ndarray,
    last: Degeneracy,
) -> Degeneracy:
    """`information` is over the knots' poses."""

    def steadied(now: np.ndarray, before: np.ndarray) -> np.ndarray:
        """A direction that wobbled from scan to scan would let the filter triangulate it."""
        is_same = len(now) and np.linalg.norm(now.T @ now - before.T @ before) < SAME_DIRECTION
        return before if is_same else now

    found = (_weak(information, pools, matched, points, pivot, each) for each in (True, False))
    return Degeneracy(*map(steadied, found, last))


@kernel
def _weak(
    information: np.ndarray,
    pools: Pools,
    matched: np.ndarray,
    points: np.ndarray,
    pivot: np.ndarray,
    turning: bool,
) -> np.ndarray:
    """The directions of rotation, or else of translation, of the scan as one rigid body."""
    rigid, directions, first = np.zeros((3, 3)), np.zeros((3, 3)), 0 if turning else 3
    for i in range(first, len(information) - 1, 6):
        for j in range(first, len(information) - 1, 6):
            for a in range(9):
                rigid[a // 3, a % 3] += information[i + a // 3, j + a % 3]
    for k, direction in enumerate(principal_axes(rigid)[1:]):
        store(directions[k], direction)
    return directions[: _count_weak(pools, matched, points, pivot, directions, turning)]


@inlined
def _count_weak(
    pools: Pools,
    matched: np.ndarray,
    points: np.ndarray,
    pivot: np.ndarray,
    directions: np.ndarray,
    turning: bool,
) -> int:
    """How many of the directions, weakest first, lack support."""
    for weak in range(3):
        direction, support = row(directions, weak), 0.0
        for i in range(len(points)):
            if matched[i] == ABSENT:
                continue
            plane, arm = pools.planes[matched[i]], subtract(row(points, i), pivot)
            motion = cross(direction, arm) if turning else direction
            facing2 = dot(plane.normal, motion) ** 2
            noise2 = dot(plane.tilt_u, motion) ** 2 + dot(plane.tilt_v, motion) ** 2
            if facing2 > max(
                tuning.LEAST_FACING**2 * dot(motion, motion), tuning.FACING_SIGMAS**2 * noise2
            ):
                if plane.is_distribution:  # across its rays, the view bounds it as the surface does
                    along2 = dot(arm, motion) ** 2 / dot(arm, arm)
                    if not turning and along2 < tuning.DISTRIBUTION_FACING**2:
                        continue
                    facing2 *= tuning.DISTRIBUTION_SUPPORT
                support += facing2 / dot(motion, motion)
                if support >= tuning.LEAST_SUPPORT:
                    return weak
    return 3
