"""Scan Context: a polar grid of the greatest heights around a LiDAR that sees all round."""

import numpy as np

from mvlivo.slam import tuning

SHAPE = _RINGS, _SECTORS = 20, 60


def scan_context(cloud: np.ndarray) -> np.ndarray:
    """Of a level cloud around the origin. The rings narrow inwards, to serve indoors too."""
    x, y, z = cloud.T
    shares = np.sqrt(x * x + y * y) / tuning.SCAN_CONTEXT_REACH_M
    x, y, z, shares = (values[shares < 1] for values in (x, y, z, shares))
    grid = np.zeros(SHAPE, np.float32)
    if len(z):
        rings = np.minimum(_RINGS * shares**0.7, _RINGS - 1).astype(int)
        sectors = np.floor(np.arctan2(y, x) * _SECTORS / (2 * np.pi)).astype(int) % _SECTORS
        heights = np.maximum(z - np.percentile(z, 5), 0.1).astype(np.float32)
        np.maximum.at(grid.ravel(), _SECTORS * rings + sectors, heights)
    return grid * (grid.any(0).mean() >= tuning.SCAN_CONTEXT_MIN_COVER)


def most_similar(query: np.ndarray, contexts: np.ndarray) -> tuple[int, float] | None:
    """Which of `contexts` shows the same place, and the yaw that turns the query into it."""
    if not (query.any() and len(contexts)):
        return None
    # A ring's mean does not depend on the yaw, so it draws up the shortlist.
    shortlist = np.argsort(((contexts.mean(2) - query.mean(1)) ** 2).sum(1))[
        : tuning.SCAN_CONTEXT_SHORTLIST
    ]
    ours, theirs = (
        np.fft.rfft(grid / (np.linalg.norm(grid, axis=-2, keepdims=True) + 1e-9))
        for grid in (query, contexts[shortlist])
    )
    similarity = np.fft.irfft((theirs * ours.conj()).sum(1)) / _SECTORS  # by the shift in sectors
    best, shift = np.unravel_index(similarity.argmax(), similarity.shape)
    if similarity[best, shift] < tuning.SCAN_CONTEXT_MIN_SIMILARITY:
        return None
    return int(shortlist[best]), float(2 * np.pi * shift / _SECTORS)
