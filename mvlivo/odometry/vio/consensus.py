"""The two models that tracks must agree on. Their rays end on the plane z = 1, or else, if they
`are_unit`, on the sphere."""

import math
from collections.abc import Iterator

import cv2
import numpy as np

from mvlivo.geometry import so3
from mvlivo.geometry.vectors import (
    add,
    dot,
    rotate,
    row,
    scale,
    subtract,
    transform,
    transform_back,
)
from mvlivo.jit import kernel
from mvlivo.odometry.vio.bansac import Problem

_NO_INTRINSICS = np.eye(3)
_AXIS = 0.0, 0.0, 1.0


def essential_problem(
    before: np.ndarray, after: np.ndarray, threshold: float, are_unit: bool = False
) -> Problem:
    """Two views of a rigid scene, by the five-point solver and the Sampson distance."""
    first, second = _flat(before), _flat(after)  # a ray's sign is nothing to its epipolar plane

    def classify(sample: np.ndarray) -> Iterator[np.ndarray]:
        # Given exactly five pairs, OpenCV does no sampling and returns every solution.
        solutions, _ = cv2.findEssentialMat(first[sample], second[sample], _NO_INTRINSICS)
        for essential in () if solutions is None else solutions.reshape(-1, 3, 3):
            yield _near_epipolar_lines(essential, before, after, threshold, are_unit)

    return Problem(len(before), 5, classify)


def pnp_problem(
    points: np.ndarray, rays: np.ndarray, threshold: float, are_unit: bool = False
) -> Problem:
    """One view of known points, by the three-point solver and the reprojection error."""
    points = points - points.mean(0)

    def classify(sample: np.ndarray) -> Iterator[np.ndarray]:
        # The solver takes only points ahead, so a fisheye is first turned toward the three.
        turned = rays @ so3.from_roll_pitch(rays[sample].sum(0)).T if are_unit else rays
        if (three := turned[sample])[:, 2].min() <= 0:
            return
        _, rotations, translations = cv2.solveP3P(
            points[sample], _flat(three), _NO_INTRINSICS, None, cv2.SOLVEPNP_AP3P
        )
        for rotation, translation in zip(rotations, translations, strict=True):
            pose = rotation.ravel(), translation.ravel()
            yield _reprojecting(*pose, points, turned, threshold, are_unit)

    return Problem(len(points), 3, classify)


def _flat(rays: np.ndarray) -> np.ndarray:
    return rays[:, :2] / (rays[:, 2:] + 1e-300)


@kernel
def _near_epipolar_lines(
    essential: np.ndarray, before: np.ndarray, after: np.ndarray, threshold: float, are_unit: bool
) -> np.ndarray:
    inliers = np.empty(len(before), np.bool_)
    for i in range(len(before)):
        first, second = row(before, i), row(after, i)
        line, back_line = transform(essential, first), transform_back(essential, second)
        # A ray's end can move only within its plane or its sphere.
        slope2 = dot(line, line) - dot(line, second if are_unit else _AXIS) ** 2
        slope2 += dot(back_line, back_line) - dot(back_line, first if are_unit else _AXIS) ** 2
        inliers[i] = dot(second, line) ** 2 < threshold**2 * slope2
    return inliers


@kernel
def _reprojecting(
    rotation: np.ndarray,
    translation: np.ndarray,
    points: np.ndarray,
    rays: np.ndarray,
    threshold: float,
    are_unit: bool,
) -> np.ndarray:
    inliers = np.empty(len(points), np.bool_)
    for i in range(len(points)):
        point = add(rotate((rotation[0], rotation[1], rotation[2]), row(points, i)), translation)
        depth = math.sqrt(dot(point, point)) if are_unit else point[2]
        error = subtract(scale(point, 1 / depth), row(rays, i))
        inliers[i] = depth > 0 and dot(error, error) < threshold**2
    return inliers
