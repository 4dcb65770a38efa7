"""Directions of motion that a measurement leaves unobserved."""

from typing import NamedTuple

import numpy as np

from mvlivo.odometry.esikf import tuning
from mvlivo.odometry.esikf.state import POSITION, ROTATION


class Degeneracy(NamedTuple):
    """Unit rows in the world's axes. A rotation may be a screw, as along a spiral ramp."""

    rotations: np.ndarray = np.zeros((0, 3))
    translations: np.ndarray = np.zeros((0, 3))
    shifts: np.ndarray = np.zeros((3, 3))  # maps a rotation to the translation that goes with it

    @property
    def size(self) -> int:
        return len(self.rotations) + len(self.translations)

    def twists(self) -> np.ndarray:
        """Rows of (rotation, translation), the rotations first."""
        rows, count = np.zeros((self.size, 6)), len(self.rotations)
        if len(rows):
            rows[:count] = np.hstack([self.rotations, self.rotations @ self.shifts.T])
            rows[count:, POSITION] = self.translations
        return rows

    def basis(self) -> np.ndarray:
        """Orthonormal rows of (rotation, translation), the translations first."""
        rows = self.twists()
        return np.linalg.qr(np.roll(rows, len(self.translations), 0).T)[0].T if self.size else rows

    def projector(self) -> np.ndarray:
        """Removes these directions from an error of rotation and position."""
        keep = np.eye(6)
        if self.size:
            keep[:, ROTATION] -= self.twists()[: len(self.rotations)].T @ self.rotations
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
        sum((each.shifts / len(degeneracies) for each in degeneracies), np.zeros((3, 3))),
    )
