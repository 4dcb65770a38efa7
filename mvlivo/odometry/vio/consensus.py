"""The two models that tracks must agree on. Image points are undistorted, on the plane z = 1."""

from collections.abc import Iterator

import cv2
import numpy as np

from mvlivo.geometry.vectors import add, dot, rotate, row, transform, transform_back
from mvlivo.jit import kernel
from mvlivo.odometry.vio.bansac import Problem

_NO_INTRINSICS = np.eye(3)


def essential_problem(before: np.ndarray, after: np.ndarray, threshold: float) -> Problem:
    """Two views of a rigid scene, by the five-point solver and the Sampson distance."""

    def classify(sample: np.ndarray) -> Iterator[np.ndarray]:
        # Given exactly five pairs, OpenCV does no sampling and returns every solution.
        solutions, _ = cv2.findEssentialMat(before[sample], after[sample], _NO_INTRINSICS)
        for essential in () if solutions is None else solutions.reshape(-1, 3, 3):
            yield _near_epipolar_lines(essential, before, after, threshold)

    return Problem(len(before), 5, classify)


def pnp_problem(points: np.ndarray, seen_at: np.ndarray, threshold: float) -> Problem:
    """One view of known points, by the three-point solver and the reprojection error."""
    points = points - points.mean(0)

    def classify(sample: np.ndarray) -> Iterator[np.ndarray]:
        _, rotations, translations = cv2.solveP3P(
            points[sample], seen_at[sample], _NO_INTRINSICS, None, cv2.SOLVEPNP_AP3P
        )
        for rotation, translation in zip(rotations, translations, strict=True):
            yield _reprojecting(rotation.ravel(), translation.ravel(), points, seen_at, threshold)

    return Problem(len(points), 3, classify)


@kernel
def _near_epipolar_lines(
    essential: np.ndarray, before: np.ndarray, after: np.ndarray, threshold: float
) -> np.ndarray:
    inliers = np.empty(len(before), np.bool_)
    for i in range(len(before)):
        first, second = (before[i, 0], before[i, 1], 1.0), (after[i, 0], after[i, 1], 1.0)
        line, back_line = transform(essential, first), transform_back(essential, second)
        slope2 = line[0] ** 2 + line[1] ** 2 + back_line[0] ** 2 + back_line[1] ** 2
        inliers[i] = dot(second, line) ** 2 < threshold**2 * slope2
    return inliers


@kernel
def _reprojecting(
    rotation: np.ndarray,
    translation: np.ndarray,
    points: np.ndarray,
    seen_at: np.ndarray,
    threshold: float,
) -> np.ndarray:
    inliers = np.empty(len(points), np.bool_)
    for i in range(len(points)):
        x, y, z = add(rotate((rotation[0], rotation[1], rotation[2]), row(points, i)), translation)
        error2 = (x / z - seen_at[i, 0]) ** 2 + (y / z - seen_at[i, 1]) ** 2
        inliers[i] = z > 0 and error2 < threshold**2
    return inliers
