"""Directions of motion that a measurement leaves unobserved."""

from typing import NamedTuple

import numpy as np

from mvlivo.odometry.esikf import tuning
from mvlivo.odometry.esikf.state import POSITION, ROTATION


class Degeneracy(NamedTuple):
    """Unit rows in the world's axes."""

    rotations: np.ndarray = np.zeros((0, 3))
    translations: np.ndarray = np.zeros((0, 3))

    @property
    def size(self) -> int:
        return len(self.rotations) + len(self.translations)

    def directions(self) -> np.ndarray:
        """Rows of (translation, rotation)."""
        rows, count = np.zeros((self.size, 6)), len(self.translations)
        rows[:count, :3], rows[count:, 3:] = self.translations, self.rotations
        return rows

    def projector(self) -> np.ndarray:
        """Removes these directions from an error of rotation and position."""
        keep = np.eye(6)
        if self.size:
            keep[ROTATION, ROTATION] -= self.rotations.T @ self.rotations
            keep[POSITION, POSITION] -= self.translations.T @ self.translations
        return keep


ALL_DIRECTIONS = Degeneracy(np.eye(3), np.eye(3))


def shared_degeneracy(degeneracies: list[Degeneracy]) -> Degeneracy:
    """What none of several scans constrains. Without a scan, that is everything."""
    if len(degeneracies) == 1:
        return degeneracies[0]

    def shared(all_rows: list[np.ndarray]) -> np.ndarray:
        seen = sum((np.eye(3) - rows.T @ rows for rows in all_rows), np.zeros((3, 3)))
        strengths, directions = np.linalg.eigh(seen)
        return directions.T[strengths < tuning.SAME_DIRECTION**2]

    return Degeneracy(
        shared([each.rotations for each in degeneracies]),
        shared([each.translations for each in degeneracies]),
    )
