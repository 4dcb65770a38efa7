import numpy as np
import pytest
from numerics import SEEDS

from mvlivo import Config
from mvlivo.measurements import Scan
from mvlivo.odometry.returns import usable_returns


@pytest.mark.parametrize("seed", SEEDS)
def test_a_time_on_the_very_edge_of_the_bulk_costs_no_other_point(seed):
    for first, last in np.sort(np.random.default_rng(seed).integers(0, 1000, (100, 2))) * 1e-4:
        edge = round((first + last) / 2 - max(last - first, 0.01), 5)
        times = np.append(edge, np.repeat([first, last], 20))
        scan = Scan(0, np.full((len(times), 3), 3.0, np.float32), times)
        assert len(usable_returns(scan, Config().lidar).times) >= len(times) - 1
