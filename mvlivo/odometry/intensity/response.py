"""How a LiDAR's intensity depends on range, incidence and ring, as learned from its own returns.

The intensity is the surface's reflectance times one gain for each of the three. The gains are
fitted by iterative proportional fitting, so the driver's scale does not matter.
"""

import math

import numpy as np

from mvlivo.geometry.vectors import dot, row
from mvlivo.jit import inlined, kernel
from mvlivo.odometry.intensity import tuning

_KNOTS = tuning.RANGE_KNOTS + tuning.INCIDENCE_KNOTS + round(180 / tuning.RING_DEG) + 2


class Response:
    def __init__(self, returns: np.ndarray, facings: np.ndarray, intensities: np.ndarray) -> None:
        """Until a map tells better, all surfaces are taken to be alike."""
        self._gains, self._scale = np.ones(_KNOTS), float(intensities.mean())
        for _ in range(tuning.FIRST_PASSES):
            self.learn(knots_of(returns, facings), intensities, np.ones(len(intensities)))

    def reflectances(self, knots: np.ndarray, intensities: np.ndarray) -> np.ndarray:
        return np.minimum(intensities / self._scale / _gains(self._gains, knots), tuning.BRIGHTEST)

    def learn(self, knots: np.ndarray, intensities: np.ndarray, expected: np.ndarray) -> None:
        """`expected` are the reflectances that the surfaces had from other places, or else 0."""
        seen = self.reflectances(knots, intensities)
        # The gains and the map could drift together, so the mean is drawn back to 1.
        _fit(self._gains, knots, seen, expected * seen.mean() ** -tuning.LEVEL_MEMORY)


@kernel
def knots_of(returns: np.ndarray, facings: np.ndarray) -> np.ndarray:
    """(N, 3): each return's place among the gains of range, of incidence and of the rings.

    The `returns` are in the LiDAR's frame, and the `facings` are the cosines of their incidence.
    """
    knots = np.empty((len(returns), 3))
    for i in range(len(returns)):
        distance = math.sqrt(dot(row(returns, i), row(returns, i)))
        octaves = math.log2(distance / tuning.NEAREST_KNOT_M)
        knots[i, 0] = min(max(2 * octaves, 0.0), tuning.RANGE_KNOTS - 1)
        # The root puts more knots at grazing angles, where the gain changes fastest.
        knots[i, 1] = tuning.RANGE_KNOTS + math.sqrt(facings[i]) * (tuning.INCIDENCE_KNOTS - 1)
        ring = round(math.degrees(math.acos(returns[i, 2] / (distance + 1e-6))) / tuning.RING_DEG)
        knots[i, 2] = tuning.RANGE_KNOTS + tuning.INCIDENCE_KNOTS + ring
    return knots


@inlined
def _between(values: np.ndarray, knot: float) -> float:
    return values[int(knot)] + knot % 1 * (values[int(knot) + 1] - values[int(knot)])


@kernel
def _gains(gains: np.ndarray, knots: np.ndarray) -> np.ndarray:
    products = np.ones(len(knots))
    for i in range(len(knots)):
        for factor in range(3):
            products[i] *= _between(gains, knots[i, factor])
    return products


@kernel
def _fit(gains: np.ndarray, knots: np.ndarray, seen: np.ndarray, expected: np.ndarray) -> None:
    """Scale each factor's gains in turn, so that the returns near a knot add up as expected."""
    for factor in range(3):
        sums = np.full((2, len(gains)), tuning.HALFWAY_RETURNS)
        for i in range(len(knots)):
            if expected[i] > 0:
                knot, share = int(knots[i, factor]), knots[i, factor] % 1
                for line, value in enumerate((seen[i], expected[i])):
                    sums[line, knot] += (1 - share) * value
                    sums[line, knot + 1] += share * value
        for knot in range(len(gains)):
            sums[0, knot] /= sums[1, knot]
            gains[knot] *= sums[0, knot]
        for i in range(len(knots)):
            seen[i] /= _between(sums[0], knots[i, factor])
