import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mvlivo.odometry.vio.bansac import bansac, iterations_needed, update_beliefs, weighted_sample
from mvlivo.odometry.vio.consensus import essential_problem, pnp_problem

PIXEL = 1 / 500
LIMIT = 1500


def plain_ransac(problem, rng):
    best, iteration = np.zeros(problem.size, bool), 0
    while iteration < min(iterations_needed(best.mean(), problem.sample_size), LIMIT):
        iteration += 1
        sample = rng.choice(problem.size, problem.sample_size, replace=False)
        best = max([best, *problem.classify(sample)], key=np.count_nonzero)
    return best, iteration


def scene(kind, rng, outlier_share):
    points = rng.uniform([-4, -3, 4], [4, 3, 12], (150, 3))
    moved = Rotation.from_rotvec(rng.normal(0, 0.05, 3)).apply(points) + rng.normal(0, 0.5, 3)
    before, after = (
        np.c_[p[:, :2] / p[:, 2:] + rng.normal(0, 0.3 * PIXEL, (150, 2)), np.ones(150)]
        for p in (points, moved)
    )
    good = np.arange(150) >= 150 * outlier_share
    after[~good, :2] = rng.uniform(-0.7, 0.7, ((~good).sum(), 2))
    if kind == "pnp":
        return pnp_problem(points + 5000, after, 3 * PIXEL), good
    return essential_problem(before, after, 1.5 * PIXEL), good


@pytest.mark.short_leg
@pytest.mark.parametrize("kind", ["essential", "pnp"])
@pytest.mark.parametrize("outlier_share", [0.1, 0.3, 0.5, 0.7])
def test_bansac_finds_what_ransac_finds_in_fewer_iterations(kind, outlier_share):
    scores = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        problem, good = scene(kind, rng, outlier_share)
        for found, iterations in (bansac(problem, rng, LIMIT)[:2], plain_ransac(problem, rng)):
            scores.append((found[good].mean(), good[found].mean(), iterations))
    (recall, precision, iterations), (plain_recall, _, plain_iterations) = np.reshape(
        scores, (-1, 2, 3)
    ).mean(0)
    assert recall > max(0.9, plain_recall - 0.05) and precision > 0.95
    assert iterations <= plain_iterations * (0.7 if outlier_share >= 0.5 else 1.1)


@pytest.mark.parametrize("seed", range(3))
def test_rays_from_all_round_agree_too(seed):
    rng = np.random.default_rng(seed)
    points, good = rng.normal(0, 5, (150, 3)), np.arange(150) >= 40
    moved = Rotation.from_rotvec(rng.normal(0, 0.05, 3)).apply(points) + rng.normal(0, 0.5, 3)
    moved[~good] = rng.normal(size=(40, 3))
    noisy = (p * (1 + rng.normal(0, 0.3 * PIXEL, (150, 3))) for p in (points, moved))
    before, after = (p / np.linalg.norm(p, axis=1, keepdims=True) for p in noisy)
    for problem in (
        essential_problem(before, after, 1.5 * PIXEL, are_unit=True),
        pnp_problem(points, after, 3 * PIXEL, are_unit=True),
    ):
        found = bansac(problem, rng, LIMIT).inliers
        assert found[good & (after[:, 2] < 0)].mean() > 0.9 and good[found].mean() > 0.95


def test_the_belief_update_follows_the_markov_chain():
    beliefs = np.array([0.5, 0.5])
    update_beliefs(beliefs, np.array([True, False]), 0.5)
    assert np.allclose(beliefs, [0.848, 0.19])
    for _ in range(2000):
        update_beliefs(beliefs, np.array([True, False]), 1.0)
    assert 0 < beliefs[1] < beliefs[0] < 1  # neither is absorbed


def test_samples_are_distinct_and_follow_the_beliefs():
    rng, beliefs = np.random.default_rng(0), np.array([0.8, 0.4, 0.2, 0.2, 1e-6])
    samples = np.array([weighted_sample(beliefs, rng.random(3)) for _ in range(8000)])
    assert all(len(set(sample)) == 3 for sample in samples)
    assert np.allclose(
        np.bincount(samples[:, 0]) / 8000, np.array([80, 40, 20, 20, 1]) / 161, atol=0.015
    )
