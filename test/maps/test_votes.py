"""The vote on each point, with rays made to measure."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mvlivo.maps.ray_log import Rays
from mvlivo.maps.votes import seen_through


@pytest.mark.parametrize("seed", range(5))
def test_a_point_goes_only_if_rays_ran_through_it_more_often_than_they_hit_it(seed):
    rng = np.random.default_rng(seed)
    points = (rng.uniform(-100, 100, 3) + rng.uniform(-15, 15, (40, 3))).astype(np.float32)

    def scans(count, before, after, aside=0.0):
        for _ in range(count):
            along, across, _ = np.moveaxis(Rotation.random(40, rng).as_matrix(), 1, 0)
            centres = points + aside * across
            yield Rays(centres - before * along, centres + after * along)

    assert seen_through(points, scans(12, 5, 3)).all()
    assert seen_through(points, [*scans(12, 5, 3), *scans(3, 5, 0.1)]).all()
    for harmless in (
        [*scans(12, 5, 3), *scans(12, 5, 0.1)],  # hit as often
        scans(1, 5, 3),  # one stray ray
        scans(12, 5, 3, aside=0.07),
        scans(12, 5, -1),  # they end before it
        scans(12, 20, 2),  # as when skimming a surface
        scans(12, 45, 30),  # from beyond reach
    ):
        assert not seen_through(points, harmless).any()
