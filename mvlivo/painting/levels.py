"""The factors that give several cameras' colours one brightness."""

import math

import numpy as np

from mvlivo.config.schema import CAMERAS
from mvlivo.painting import tuning


class Levels:
    """From how bright each finds the points that the others have coloured. Their product is 1."""

    def __init__(self) -> None:
        self.factors = np.ones(len(CAMERAS))
        self._counts, self._sums = np.zeros((2, len(CAMERAS), len(CAMERAS)))  # by pair

    def compare(self, camera: int, other: int, exposure: float) -> None:
        """`exposure` is that of an image against the other camera's points, as they now are."""
        self._counts[camera, other] += 1
        self._sums[camera, other] += math.log(exposure * self.factors[other])

    def settle(self) -> np.ndarray | None:
        """Fit all the pairs. Returns by what the factors have changed, if that would show."""
        counts, sums = self._counts + self._counts.T, self._sums - self._sums.T
        # The least solution keeps the mean of each group of cameras that share anything.
        levels = np.linalg.lstsq(np.diag(counts.sum(1)) - counts, -sums.sum(1), rcond=1e-9)[0]
        changes = np.exp(levels) / self.factors
        if np.abs(changes - 1).max() < tuning.LEAST_LEVEL_CHANGE:
            return None
        self.factors = self.factors * changes
        return changes
