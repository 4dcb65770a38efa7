"""Sizes of errors."""

import numpy as np


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
