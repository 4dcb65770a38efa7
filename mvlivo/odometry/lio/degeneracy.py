"""Directions that the planes constrain weakly, or not at all.

Along a tunnel, noisy normals fake information and would make the filter sure of a guess. So a
direction counts as constrained only if some planes face it by far more than their noise.
"""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import (
    Vector,
    add,
    cross,
    dot,
    principal_axes,
    row,
    scale,
    store,
    subtract,
    transform,
)
from mvlivo.geometry.voxel_table import ABSENT
from mvlivo.jit import inlined, kernel
from mvlivo.odometry.esikf.degeneracy import Degeneracy
from mvlivo.odometry.esikf.tuning import SAME_DIRECTION
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.plane import faces_motion, point_count


class Localisability(NamedTuple):
    """As in X-ICP (Tuna et al. 2024), a direction has no support, some, or enough."""

    degenerate: Degeneracy = Degeneracy()
    weak: Degeneracy = Degeneracy()  # those too. Only the planes that face them may measure them.
    # A direction is weak even if narrow planes count. On rough, real surfaces most are narrow.
    may_slip: bool = False

    def to_accumulate(self) -> tuple[np.ndarray, bool]:
        return self.weak.twists(), self.degenerate.size > 0


def localisability(
    information: np.ndarray,
    planes: np.ndarray,
    matched: np.ndarray,
    points: np.ndarray,
    pivot: np.ndarray,
    last: Localisability,
) -> Localisability:
    """`information` is over the knots' poses."""

    def below(demand: tuple[float, float], before: Degeneracy) -> Degeneracy:
        turns, slides, shifts = _unsupported(information, planes, matched, points, pivot, demand)
        return Degeneracy(
            _steady(turns, before.rotations), _steady(slides, before.translations), shifts
        )

    weak = below((tuning.FULL_SUPPORT, tuning.FACING_SIGMAS), last.weak)
    if not weak.size:
        return Localisability(weak, weak)
    may_slip = below((tuning.FULL_SUPPORT, 0.0), weak).size > 0
    return Localisability(below((tuning.LEAST_SUPPORT, 0.0), weak), weak, may_slip)


def _steady(now: np.ndarray, before: np.ndarray) -> np.ndarray:
    """A direction that wobbled from scan to scan would let the filter triangulate it."""
    is_same = len(now) and np.linalg.norm(now.T @ now - before.T @ before) < SAME_DIRECTION
    return before if is_same else now


@kernel
def _unsupported(
    information: np.ndarray,
    planes: np.ndarray,
    matched: np.ndarray,
    points: np.ndarray,
    pivot: np.ndarray,
    demand: tuple[float, float],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `Degeneracy`, for the directions with less support than is enough.

    The `demand` is that support, and the `sigmas` with which it is counted.
    Each rotation is tried with the translation that hides it best, as along a spiral ramp.
    """
    enough, sigmas = demand
    blocks = np.zeros((2, 2, 3, 3))  # of rotation and translation, with the knots as one body
    for i in range(len(information) - 1):
        for j in range(len(information) - 1):
            blocks[i // 3 % 2, j // 3 % 2, i % 3, j % 3] += information[i, j]
    found, counts, shifts = np.zeros((2, 3, 3)), np.zeros(2, np.int64), np.zeros((3, 3))
    for kind in (1, 0):
        strengths, first, second, third = principal_axes(blocks[kind, kind])
        axes = first, second, third
        for axis in axes:  # the weakest comes first
            turn, shift = (scale(axis, 0.0), axis) if kind else (axis, transform(shifts, axis))
            if _support(planes, matched, points, pivot, turn, shift, sigmas) >= enough:
                break
            store(found[kind, counts[kind]], axis)
            counts[kind] += 1
        for k in range(counts[kind], 3 * kind):  # the translations that are held take up a part
            coupling = transform(blocks[0, 1], axes[k])
            for a in range(3):
                for b in range(3):
                    shifts[a, b] -= axes[k][a] * coupling[b] / strengths[k]
                    blocks[0, 0, a, b] -= coupling[a] * coupling[b] / strengths[k]
    return found[0, : counts[0]], found[1, : counts[1]], shifts


@inlined
def _support(
    planes: np.ndarray,
    matched: np.ndarray,
    points: np.ndarray,
    pivot: np.ndarray,
    turn: Vector,
    shift: Vector,
    sigmas: float,
) -> float:
    """How many points' worth of planes face a twist, up to full support.

    Two scan lines always lie in a plane, which the errors of their lasers tilt however many points
    they have. So a slope counts only beyond these `sigmas` of one point's noise over the width.
    """
    support = 0.0
    for i in range(len(points)):
        if matched[i] == ABSENT:
            continue
        plane, arm = planes[matched[i]], subtract(row(points, i), pivot)
        motion = add(cross(turn, arm), shift)
        if not faces_motion(plane, row(points, i), motion, tuning.LEAST_FACING):
            continue
        count = point_count(plane)
        tilt2 = count * (sigmas * dot(plane.tilt_u, motion)) ** 2
        share = max(dot(plane.normal, motion) ** 2 - tilt2, 0.0) / dot(motion, motion)
        share *= 1 - tuning.FEWEST_TO_SUPPORT / count  # few may be flat by chance
        if plane.is_distribution:  # across its rays, the view bounds it as the surface does
            along2 = dot(arm, motion) ** 2 / dot(arm, arm)
            if not dot(turn, turn) and along2 < tuning.DISTRIBUTION_FACING**2:
                continue
            share *= tuning.DISTRIBUTION_SUPPORT
        support += share
        if support >= tuning.FULL_SUPPORT:
            break
    return support
