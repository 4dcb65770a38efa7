"""Gauss-Newton over many poses. The window, the start and the global adjustment all use it.

It solves the normal equations of Voxel-SLAM's Eq. 10, with a fixed damping.
A pose's error is a rotation about its own origin and a translation, both in the world's axes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.transform import Rotation

from mvlivo.jit import kernel
from mvlivo.slam import tuning

_HELD = 1e14  # the information that pins a pose
_DAMPING = 1e-6  # keeps unconstrained unknowns where they are


@dataclass
class Bundle:
    """The unknowns, in the order of the normal equations. Without an IMU, only the poses."""

    poses: np.ndarray  # (P, 4, 4)
    velocities: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    shared: np.ndarray = field(default_factory=lambda: np.zeros(0))  # both biases, and gravity

    @property
    def size(self) -> int:
        return 6 * len(self.poses) + self.velocities.size + len(self.shared)

    def step(self, error: np.ndarray) -> float:
        """Apply a correction. Returns how far it moves a point near a pose, at most."""
        poses, velocities, shared = np.split(
            error, np.cumsum([6 * len(self.poses), self.velocities.size])
        )
        rotations, translations = poses.reshape(-1, 6)[:, :3], poses.reshape(-1, 6)[:, 3:]
        self.poses[:, :3, :3] = Rotation.from_rotvec(rotations).as_matrix() @ self.poses[:, :3, :3]
        self.poses[:, :3, 3] += translations
        self.velocities += velocities.reshape(-1, 3)
        self.shared += shared
        return float(max(tuning.LEVER_ARM_M * np.abs(rotations).max(), np.abs(translations).max()))


# Adds its share of H' R^-1 H and H' R^-1 r, at the bundle, to the two arrays.
Factor = Callable[[Bundle, np.ndarray, np.ndarray], None]


def adjust(bundle: Bundle, factors: Sequence[Factor], iterations: int) -> float:
    """Improve the bundle in place, holding its first pose. Returns the size of the first step."""
    steps = []
    for _ in range(iterations):
        information, gradient = _DAMPING * np.eye(bundle.size), np.zeros(bundle.size)
        for factor in factors:
            factor(bundle, information, gradient)
        information[:6, :6] += _HELD * np.eye(6)
        try:
            steps.append(bundle.step(-cho_solve(cho_factor(information), gradient)))
        except (np.linalg.LinAlgError, ValueError):  # not definite or not finite: stay put
            return np.inf
        if steps[-1] < tuning.CONVERGED_M:
            break
    return steps[0]


@kernel
def add_blocks(
    information: np.ndarray,
    gradient: np.ndarray,
    columns: np.ndarray,
    jacobians: np.ndarray,
    residuals: np.ndarray,
) -> None:
    """Add N whitened residuals (N, D), whose Jacobians (N, D, C) fall on `columns` (N, C)."""
    for n in range(len(residuals)):
        for d in range(residuals.shape[1]):
            for i, line in enumerate(columns[n]):
                gradient[line] += jacobians[n, d, i] * residuals[n, d]
                for j in range(columns.shape[1]):
                    information[line, columns[n, j]] += jacobians[n, d, i] * jacobians[n, d, j]


def pose_columns(indices: np.ndarray) -> np.ndarray:
    return 6 * indices[:, None] + np.arange(6)
