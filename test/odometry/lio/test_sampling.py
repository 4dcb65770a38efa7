import numpy as np
import pytest
from numerics import SEEDS

from mvlivo.measurements import Scan
from mvlivo.odometry.lio.sampling import sampled


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("wanted", [3000, 20_000])
def test_about_as_many_points_stay_as_are_wanted_and_the_far_ones_first(seed, wanted):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(50_000, 3)) * np.exp(rng.uniform(0, 4, (50_000, 1)))
    scan = sampled(Scan(0, points.astype(np.float32), np.arange(50_000.0)), wanted)
    assert len(scan.points) == pytest.approx(wanted, rel=0.15)
    assert np.allclose(scan.points, points[scan.times.astype(int)])
    assert np.median(np.abs(scan.points)) > 1.5 * np.median(np.abs(points))
