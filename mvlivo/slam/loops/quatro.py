"""Yaw and translation from pairs of points, most of which may be wrong.

This is Quatro, the coarse matching of Yu et al. (Sec. 3.1).
"""

import numpy as np
from scipy.spatial.distance import cdist

from mvlivo.geometry import se3, so3
from mvlivo.jit import kernel
from mvlivo.slam import tuning


def solve_yaw_and_translation(
    source: np.ndarray, target: np.ndarray, tolerance: float
) -> tuple[np.ndarray, int]:
    """T_target_source between two level frames, and how many pairs it brings within tolerance."""
    lengths = [cdist(p[:, :2], p[:, :2]) for p in (source, target)]
    # Right pairs keep their distances from one another, and use no point twice.
    consistent = (np.abs(lengths[0] - lengths[1]) < tolerance) & (np.minimum(*lengths) > 0)
    clique = _large_clique(
        consistent, np.argsort(-consistent.sum(1), kind="stable")[: tuning.QUATRO_CLIQUE_SEEDS]
    )
    if len(clique) < 3:
        return np.eye(4), 0
    source, target = source[clique], target[clique]
    first, second = np.triu_indices(len(clique), 1)
    chords = [(p[first, :2] - p[second, :2]) @ (1, 1j) for p in (source, target)]
    rotation = so3.exp(np.array([0, 0, _robust_yaw(chords[0], chords[1], tolerance)]))
    translations = target - source @ rotation.T
    translation = np.array([_consensus(translations[:, axis], tolerance) for axis in range(3)])
    fitting = np.linalg.norm((translations - translation)[:, :2], axis=1) < tolerance
    return se3.pose(rotation, translation), int(fitting.sum())


@kernel
def _large_clique(consistent: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """From each seed, keep adding the vertex that agrees with most of those still possible."""
    best = seeds[:0]
    clique, possible = np.empty(len(consistent) + 1, np.int64), np.empty(len(consistent), np.int64)
    for seed in seeds:
        clique[0], size, count = seed, 0, len(consistent)
        for i in range(count):
            possible[i] = i
        while count and size + count >= len(best):
            newest, before, count, most = clique[size], count, 0, -1
            size += 1
            for vertex in possible[:before]:
                possible[count] = vertex
                count += consistent[newest, vertex]
            for vertex in possible[:count]:
                degree = 0
                for other in possible[:count]:
                    degree += consistent[vertex, other]
                if degree > most:
                    clique[size], most = vertex, degree
        if size > len(best):
            best = clique[:size].copy()
    return best


def _robust_yaw(source: np.ndarray, target: np.ndarray, tolerance: float) -> float:
    """Truncated least squares on complex chords, by graduated non-convexity."""
    weights, mu = np.ones(len(source)), 0.0
    for _ in range(tuning.QUATRO_GNC_ROUNDS):
        yaw = np.angle((weights * target * source.conj()).sum())
        misfits = np.abs(target - np.exp(1j * yaw) * source) / tolerance + 1e-9
        if misfits.max() < 1:
            break
        mu = mu * tuning.QUATRO_GNC_GROWTH or 1 / (2 * misfits.max() ** 2 - 1)
        weights = np.clip(np.sqrt(mu * (mu + 1)) / misfits - mu, 1e-9, 1)
    return float(yaw)


def _consensus(values: np.ndarray, tolerance: float) -> float:
    """The mean of the largest group of values around one of them."""
    near = np.abs(values[:, None] - values) < tolerance
    return float(values[near[near.sum(1).argmax()]].mean())
