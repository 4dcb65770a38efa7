"""How noisy the IMU's recent readings are, as noise densities for its six axes."""

import functools

import numpy as np

from mvlivo.jit import inlined

_FEWEST_FOR_SPECTRUM, _FEWEST_FOR_SCATTER = 24, 4
_LOWER_QUARTILE = -np.log(0.75)  # of a white noise's periodogram, in units of its mean
_window = functools.lru_cache(np.hanning)


def noise_floor(readings: np.ndarray, span: float) -> np.ndarray:
    """The level of the spectrum between its peaks.

    Motion and a motor's hum are peaks. They cancel in the integral, where white noise adds up.
    """
    if len(readings) < _FEWEST_FOR_SPECTRUM:
        return np.zeros(6)
    window = _window(len(readings))
    spectrum = np.fft.rfft(window[:, None] * (readings - readings.mean(0)), axis=0)
    variances = np.sort(np.abs(spectrum), axis=0)[len(spectrum) // 4] ** 2 / (window @ window)
    return np.sqrt(variances / _LOWER_QUARTILE * span / (len(readings) - 1))


@inlined
def scatter(readings: np.ndarray, span: float) -> np.ndarray:
    """The white noise that would give the readings their second differences.

    It needs few samples, so it rises with the very jolt that the samples may have missed.
    """
    densities, count = np.zeros(6), len(readings) - 2
    if count >= _FEWEST_FOR_SCATTER:
        for axis in range(6):
            for k in range(count):
                bend = readings[k, axis] - 2 * readings[k + 1, axis] + readings[k + 2, axis]
                densities[axis] += bend**2
            densities[axis] = (densities[axis] / (6 * count) * span / (count + 1)) ** 0.5
    return densities
