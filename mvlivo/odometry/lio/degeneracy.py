"""Directions that the planes do not constrain.

Along a tunnel, noisy normals fake information and would make the filter sure of a guess. So a
direction counts as constrained only if some planes face it by far more than their noise.
"""

import numpy as np

from mvlivo.geometry.vectors import add, cross, dot, principal_axes, row, subtract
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
    points: np.ndarray,
    pivot: np.ndarray,
    last: Degeneracy,
) -> tuple[Degeneracy, float]:
    """Also returns the support of the weakest direction, as far as `AMPLE_SUPPORT`.

    `information` is over the knots' poses. Each rotation is tried with the translation that hides
    it best, as along a spiral ramp.
    """
    least = tuning.AMPLE_SUPPORT

    def weak(twists: np.ndarray, part: slice, before: np.ndarray) -> np.ndarray:
        """A direction that wobbled from scan to scan would let the filter triangulate it."""
        nonlocal least
        count, support = _count_weak(pools, matched, points, pivot, twists)
        now, least = twists[:count, part], min(least, support)
        is_same = len(now) and np.linalg.norm(now.T @ now - before.T @ before) < SAME_DIRECTION
        return before if is_same else now

    rigid, twists = _as_one_body(information), np.zeros((3, 6))
    strengths, *axes = principal_axes(rigid[POSITION, POSITION].copy())
    twists[:, POSITION] = axes
    translations = weak(twists, POSITION, last.translations)
    held = twists[len(translations) :, POSITION]
    shifts = -held.T / strengths[len(translations) :] @ held @ rigid[POSITION, ROTATION]
    turns = principal_axes(rigid[ROTATION, ROTATION] + rigid[ROTATION, POSITION] @ shifts)[1:]
    twists = np.hstack([turns, turns @ shifts.T])
    return Degeneracy(weak(twists, ROTATION, last.rotations), translations, shifts), least


@kernel
def _as_one_body(information: np.ndarray) -> np.ndarray:
    rigid = np.zeros((6, 6))
    for i in range(len(information) - 1):
        for j in range(len(information) - 1):
            rigid[i % 6, j % 6] += information[i, j]
    return rigid


@kernel
def _count_weak(
    pools: Pools, matched: np.ndarray, points: np.ndarray, pivot: np.ndarray, twists: np.ndarray
) -> tuple[int, float]:
    """How many of the twists, weakest first, lack support. If none does, the first one's."""
    for weak in range(3):
        turn, shift, support = row(twists, weak), row(twists[:, 3:], weak), 0.0
        for i in range(len(points)):
            if matched[i] == ABSENT:
                continue
            plane, arm = pools.planes[matched[i]], subtract(row(points, i), pivot)
            motion = add(cross(turn, arm), shift)
            facing2 = dot(plane.normal, motion) ** 2
            noise2 = dot(plane.tilt_u, motion) ** 2 + dot(plane.tilt_v, motion) ** 2
            if facing2 > max(
                tuning.LEAST_FACING**2 * dot(motion, motion), tuning.FACING_SIGMAS**2 * noise2
            ):
                if plane.is_distribution:  # across its rays, the view bounds it as the surface does
                    along2 = dot(arm, motion) ** 2 / dot(arm, arm)
                    if not dot(turn, turn) and along2 < tuning.DISTRIBUTION_FACING**2:
                        continue
                    facing2 *= tuning.DISTRIBUTION_SUPPORT
                support += facing2 / dot(motion, motion)
                if support >= tuning.AMPLE_SUPPORT:
                    break
        if support >= tuning.LEAST_SUPPORT:
            return weak, 0.0 if weak else support
    return 3, 0.0
