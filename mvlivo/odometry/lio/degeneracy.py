"""Directions that the planes constrain weakly, or not at all.

Along a tunnel, noisy normals fake information and would make the filter sure of a guess. So a
direction counts as constrained only if some planes face it by far more than their noise.
"""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import add, cross, dot, principal_axes, row, subtract
from mvlivo.geometry.voxel_table import ABSENT
from mvlivo.jit import kernel
from mvlivo.odometry.esikf.degeneracy import Degeneracy
from mvlivo.odometry.esikf.state import POSITION, ROTATION
from mvlivo.odometry.esikf.tuning import SAME_DIRECTION
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.plane import faces_motion


class Localisability(NamedTuple):
    """As in X-ICP (Tuna et al. 2024), a direction has no support, some, or enough."""

    degenerate: Degeneracy = Degeneracy()
    weak: Degeneracy = Degeneracy()  # those too. Only the planes that face them may measure them.

    def to_accumulate(self) -> tuple[np.ndarray, float]:
        """The weak twists, and the cosine by which a plane must face them. Gentle slopes count, as
        in a cave, but not where nothing else would outweigh the false ones among them."""
        cosine = tuning.LEAST_FACING if self.degenerate.size else tuning.LEAST_SLOPE
        return self.weak.twists(), cosine


def localisability(
    information: np.ndarray,
    planes: np.ndarray,
    matched: np.ndarray,
    points: np.ndarray,
    pivot: np.ndarray,
    last: Localisability,
) -> Localisability:
    """`information` is over the knots' poses.

    Each rotation is tried with the translation that hides it best, as along a spiral ramp.
    """
    rigid, slides = _as_one_body(information), np.zeros((3, 6))
    strengths, *axes = principal_axes(rigid[POSITION, POSITION].copy())
    slides[:, POSITION] = axes
    of_slides = _supports(planes, matched, points, pivot, slides)

    def below(enough: float, before: Degeneracy) -> Degeneracy:
        count = _leading_below(of_slides, enough)
        held = slides[count:, POSITION]
        shifts = -held.T / strengths[count:] @ held @ rigid[POSITION, ROTATION]
        turns = principal_axes(rigid[ROTATION, ROTATION] + rigid[ROTATION, POSITION] @ shifts)[1:]
        screws = np.hstack([turns, turns @ shifts.T])
        of_screws = _supports(planes, matched, points, pivot, screws)
        rotations = _steady(screws[: _leading_below(of_screws, enough), ROTATION], before.rotations)
        translations = _steady(slides[:count, POSITION], before.translations)
        return Degeneracy(rotations, translations, shifts)

    weak = below(tuning.FULL_SUPPORT, last.weak)
    return Localisability(below(tuning.LEAST_SUPPORT, weak) if weak.size else weak, weak)


def _leading_below(supports: np.ndarray, enough: float) -> int:
    return next((k for k, each in enumerate(supports.tolist()) if each >= enough), len(supports))


def _steady(now: np.ndarray, before: np.ndarray) -> np.ndarray:
    """A direction that wobbled from scan to scan would let the filter triangulate it."""
    is_same = len(now) and np.linalg.norm(now.T @ now - before.T @ before) < SAME_DIRECTION
    return before if is_same else now


@kernel
def _as_one_body(information: np.ndarray) -> np.ndarray:
    rigid = np.zeros((6, 6))
    for i in range(len(information) - 1):
        for j in range(len(information) - 1):
            rigid[i % 6, j % 6] += information[i, j]
    return rigid


@kernel
def _supports(
    planes: np.ndarray,
    matched: np.ndarray,
    points: np.ndarray,
    pivot: np.ndarray,
    twists: np.ndarray,
) -> np.ndarray:
    """How many points' worth of planes face each twist. The weakest comes first, so the count
    ends with one that has full support."""
    supports = np.full(3, tuning.FULL_SUPPORT)
    for k in range(3):
        turn, shift, support = row(twists, k), row(twists[:, 3:], k), 0.0
        for i in range(len(points)):
            if matched[i] == ABSENT:
                continue
            plane, arm = planes[matched[i]], subtract(row(points, i), pivot)
            motion = add(cross(turn, arm), shift)
            if not faces_motion(plane, row(points, i), motion, tuning.LEAST_FACING):
                continue
            share = dot(plane.normal, motion) ** 2 / dot(motion, motion)
            if plane.is_distribution:  # across its rays, the view bounds it as the surface does
                along2 = dot(arm, motion) ** 2 / dot(arm, arm)
                if not dot(turn, turn) and along2 < tuning.DISTRIBUTION_FACING**2:
                    continue
                share *= tuning.DISTRIBUTION_SUPPORT
            support += share
            if support >= tuning.FULL_SUPPORT:
                return supports
        supports[k] = support
    return supports
