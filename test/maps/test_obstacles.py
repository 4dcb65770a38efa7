"""The obstacle cloud, with the ground taken out."""

import numpy as np
import pytest

from mvlivo import Config
from mvlivo.geometry import so3
from mvlivo.maps.obstacles import are_obstacles


@pytest.mark.parametrize("robot_x", [-3.0, 4.0], ids=["before the ramp", "on it"])
def test_a_ramp_is_free_and_a_box_on_it_is_not(robot_x):
    rng, slope = np.random.default_rng(0), np.tan(np.radians(12))
    spots = rng.uniform(-9, 9, (30_000, 2)) + (robot_x, 0)
    spots = spots[np.hypot(spots[:, 0] - robot_x, spots[:, 1]) > 1.5]  # the LiDAR's blind circle
    ground = np.column_stack([spots, slope * spots[:, 0].clip(0) + rng.normal(0, 0.01, len(spots))])
    box = rng.uniform((5, 2, 0.25), (5.05, 2.5, 0.6), (300, 3)) + (0, 0, 5 * slope)
    ceiling = ground[::9] + (0, 0, 2.5)
    R = so3.exp(np.array([0, -np.arctan(slope) * (robot_x > 0), 0]))
    points = (np.vstack([box, ground, ceiling]) - (robot_x, 0, slope * max(robot_x, 0))) @ R
    found = are_obstacles(points, points[:0], Config().grid)
    assert found[:300].all() and not found[300:].any()
