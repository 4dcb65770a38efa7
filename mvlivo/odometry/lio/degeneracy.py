"""Directions that the planes do not constrain.

Along a tunnel, noisy normals fake information and would make the filter sure of a guess. So a
direction counts as constrained only if some planes face it by far more than their noise.
"""

import numpy as np

from mvlivo.geometry.vectors import cross, dot, principal_axes, row
from mvlivo.geometry.voxel_table import ABSENT
from mvlivo.jit import kernel
from mvlivo.odometry.esikf.degeneracy import Degeneracy
from mvlivo.odometry.esikf.state import POSITION, ROTATION
from mvlivo.odometry.esikf.tuning import SAME_DIRECTION
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.merging import Pools


def find_degeneracy(
    information: np.ndarray,
    pools: Pools,
    matched: np.ndarray,
    arms: np.ndarray,
    last: Degeneracy,
) -> Degeneracy:
    def weak(block: slice, before: np.ndarray) -> np.ndarray:
        directions = np.array(principal_axes(information[block, block].copy())[1:])
        now = directions[: _count_weak(pools, matched, arms, directions, block is ROTATION)]
        if not len(now):
            return now
        # A direction that wobbled from scan to scan would let the filter triangulate it.
        return before if np.linalg.norm(now.T @ now - before.T @ before) < SAME_DIRECTION else now

    return Degeneracy(weak(ROTATION, last.rotations), weak(POSITION, last.translations))


@kernel
def _count_weak(
    pools: Pools, matched: np.ndarray, arms: np.ndarray, directions: np.ndarray, turning: bool
) -> int:
    """How many of the directions, weakest first, lack support."""
    for weak in range(3):
        direction, support = row(directions, weak), 0.0
        for i in range(len(arms)):
            if matched[i] == ABSENT:
                continue
            plane = pools.planes[matched[i]]
            motion = cross(direction, row(arms, i)) if turning else direction
            facing2 = dot(plane.normal, motion) ** 2
            noise2 = dot(plane.tilt_u, motion) ** 2 + dot(plane.tilt_v, motion) ** 2
            if facing2 > max(
                tuning.LEAST_FACING**2 * dot(motion, motion), tuning.FACING_SIGMAS**2 * noise2
            ):
                if plane.is_distribution:  # across its rays, the view bounds it as the surface does
                    arm = row(arms, i)
                    along2 = dot(arm, motion) ** 2 / dot(arm, arm)
                    if not turning and along2 < tuning.DISTRIBUTION_FACING**2:
                        continue
                    facing2 *= tuning.DISTRIBUTION_SUPPORT
                support += facing2 / dot(motion, motion)
                if support >= tuning.LEAST_SUPPORT:
                    return weak
    return 3
