"""A smooth walk. Rotations come from SciPy, so the oracle shares no algebra with the filter."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

_RAMP_S = 2.0
_SWAY_HZ = np.array([0.43, 0.61, 0.29])


@dataclass(frozen=True)
class Walk:
    """A carrier with x forward and z up, on a ring around the origin or along the x axis."""

    speed: float = 1.5
    rest_s: float = 1.0  # at -2 or less, the walk is in full swing from the start
    radius: float | None = 5.0  # None for straight ahead
    sway_deg: tuple[float, float, float] = (4, 4, 10)
    spin: tuple[float, float] | None = None  # when a whole turn on the spot starts and ends

    def poses(self, times: np.ndarray) -> tuple[Rotation, np.ndarray]:
        progress = (times - self.rest_s) / _RAMP_S
        ramp = np.clip(progress, 0, 1)
        pace = _eased(progress, 0, 1)
        # The integral of the pace.
        distance = (
            self.speed
            * _RAMP_S
            * (ramp**4 * (2.5 - 3 * ramp + ramp**2) + np.maximum(progress - 1, 0))
        )
        waves = pace[:, None] * np.sin(2 * np.pi * _SWAY_HZ * times[:, None] + (0, 1, 2))
        angles, height = waves * np.radians(self.sway_deg), 1.4 + 0.05 * waves[:, 1]
        if self.radius is None:
            x, y = distance, 0.1 * waves[:, 0]
        else:
            turned = distance / self.radius
            x, y = self.radius * np.sin(turned), -self.radius * np.cos(turned)
            angles[:, 2] += turned
        if self.spin is not None:
            angles[:, 2] += 2 * np.pi * _eased(times, *self.spin)
        return Rotation.from_euler("xyz", angles), np.column_stack([x, y, height])


@dataclass(frozen=True)
class LiftRide(Walk):
    """A carrier that stands in a lift's cabin."""

    speed: float = 0.0
    sway_deg: tuple[float, float, float] = (0, 0, 10)
    closed: tuple[float, float] = (3.0, 11.0)  # s
    moving: tuple[float, float] = (4.5, 10.0)
    rise: float = 3.0

    def cabin_heights(self, times: np.ndarray) -> np.ndarray:
        return self.rise * _eased(times, *self.moving)

    def poses(self, times: np.ndarray) -> tuple[Rotation, np.ndarray]:
        rotations, positions = super().poses(times)
        return rotations, positions + np.outer(self.cabin_heights(times), (0, 0, 1))


def _eased(times: np.ndarray, start: float, end: float) -> np.ndarray:
    """From 0 to 1, with no step in velocity or acceleration."""
    share = np.clip((times - start) / (end - start), 0, 1)
    return share**3 * (10 - 15 * share + 6 * share**2)
