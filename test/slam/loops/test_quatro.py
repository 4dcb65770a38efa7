"""Coarse registration from pairs of points."""

import numpy as np
import pytest
from numerics import SEEDS
from scipy.spatial.transform import Rotation

from mvlivo.geometry import se3
from mvlivo.slam.loops.quatro import solve_yaw_and_translation


@pytest.mark.parametrize("seed", SEEDS)
def test_yaw_and_translation_are_found_among_nine_wrong_pairs_in_ten(seed):
    rng = np.random.default_rng(seed)
    true = se3.pose(Rotation.from_euler("z", rng.uniform(-3, 3)).as_matrix(), rng.normal(0, 15, 3))
    source, wrong = rng.uniform([-30, -30, -1], [30, 30, 1], (2, 150, 3))
    target = se3.apply(true, wrong)
    target[::10] = se3.apply(true, source[::10]) + rng.normal(0, 0.08, (15, 3))
    found, pairs = solve_yaw_and_translation(source, target, 0.5)
    assert pairs >= 14 and np.abs(found - true).max() < 0.1
    assert solve_yaw_and_translation(source, wrong, 0.5)[1] < 5
    assert solve_yaw_and_translation(source[:0], wrong[:0], 0.5)[1] == 0
