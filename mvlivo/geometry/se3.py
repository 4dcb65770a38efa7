"""Poses as 4x4 matrices. T_a_b carries points from frame b to frame a."""

import numpy as np
from numpy.typing import ArrayLike

from mvlivo.geometry import so3

_IDENTITY = np.eye(4)


def pose(rotation: ArrayLike, translation: ArrayLike) -> np.ndarray:
    T = _IDENTITY.copy()
    T[:3, :3], T[:3, 3] = rotation, translation
    return T


def inverse(T: np.ndarray) -> np.ndarray:
    R = T[:3, :3].T
    return pose(R, -R.dot(T[:3, 3]))


def apply(T: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ T[:3, :3].T + T[:3, 3]


def from_values(values: ArrayLike) -> np.ndarray:
    """The pose nearest to 16 row-major values, whose rotation may have been rounded."""
    T = np.reshape(values, (4, 4))
    left, _, right = np.linalg.svd(T[:3, :3])
    return pose(left @ right, T[:3, 3])


def levelled(T: np.ndarray) -> np.ndarray:
    """At the same place, with the same heading and no tilt."""
    return pose(so3.exp(np.array([0, 0, np.arctan2(T[1, 0], T[0, 0])])), T[:3, 3])
