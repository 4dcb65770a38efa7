"""BANSAC (Piedade and Miraldo, 2023): RANSAC that learns which data are inliers as it samples.

This is Algorithm 1 of Wang et al.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from mvlivo.jit import kernel

_SURE_OUTLIER = 0.01
_CONFIDENCE = 0.999
_OUTLIER_RECOVERY = 0.2  # chance that an outlier which is labelled inlier becomes one


class Problem(NamedTuple):
    size: int
    sample_size: int
    # From the indices of a minimal sample to the inlier mask of each model that fits it.
    classify: Callable[[np.ndarray], Iterable[np.ndarray]]


class Consensus(NamedTuple):
    inliers: np.ndarray | None  # None if no sample gave a model
    iterations: int
    probabilities: np.ndarray  # that each datum is an inlier


def bansac(
    problem: Problem,
    rng: np.random.Generator,
    max_iterations: int,
    prior: np.ndarray | None = None,
    learns: bool = True,
) -> Consensus:
    """`prior` holds the inlier probabilities to start from, where earlier tests give any. Unless
    it `learns`, this is plain RANSAC."""
    is_informed = prior is not None and learns
    beliefs = np.array(prior) if is_informed else np.full(problem.size, 0.5)
    best, best_count, iteration, needed = None, 0, 0, math.inf
    while iteration < min(needed, max_iterations):
        iteration += 1
        sample = weighted_sample(beliefs, rng.random(problem.sample_size))
        labels = max(problem.classify(sample), key=np.count_nonzero, default=None)
        if labels is None:
            continue
        count = int(np.count_nonzero(labels))
        if count > best_count:
            best, best_count = labels, count
            needed = iterations_needed(count / problem.size, problem.sample_size)
        if learns:
            update_beliefs(beliefs, labels, count / problem.size)
        if np.count_nonzero(beliefs < _SURE_OUTLIER) >= problem.size - best_count:
            break
    return Consensus(best, iteration, beliefs)


def iterations_needed(inlier_ratio: float, sample_size: int) -> float:
    """RANSAC's rule: after this many uniform samples, one was clean."""
    clean = min(max(inlier_ratio**sample_size, 1e-12), 1 - 1e-12)
    return math.log(1 - _CONFIDENCE) / math.log1p(-clean)


@kernel
def update_beliefs(beliefs: np.ndarray, labels: np.ndarray, inlier_ratio: float) -> None:
    """One step of each datum's Markov chain. A model with more inliers is trusted more."""
    trust = 0.62 * inlier_ratio + 0.5 if inlier_ratio < 0.7143 else 0.2 * inlier_ratio + 0.8
    trust = min(trust, 0.999)
    for i in range(len(beliefs)):
        likelihood = trust if labels[i] else 1 - trust
        inlier, outlier = likelihood * beliefs[i], (1 - likelihood) * (1 - beliefs[i])
        recovered = _OUTLIER_RECOVERY * outlier if labels[i] else 0.0
        beliefs[i] = min(max((inlier + recovered) / (inlier + outlier), 1e-6), 1 - 1e-6)


@kernel
def weighted_sample(beliefs: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Distinct indices, one for each uniform number, drawn in proportion to the beliefs."""
    weights, total = np.empty(len(beliefs), np.int64), 0
    for i in range(len(beliefs)):
        weights[i] = math.ceil(100 * beliefs[i])  # rounding up leaves every datum a chance
        total += weights[i]
    sample = np.empty(len(uniforms), np.int64)
    for k in range(len(uniforms)):
        ticket, i = int(uniforms[k] * total), 0
        while i < len(weights) - 1 and ticket >= weights[i]:
            ticket, i = ticket - weights[i], i + 1
        sample[k], total, weights[i] = i, total - weights[i], 0
    return sample
