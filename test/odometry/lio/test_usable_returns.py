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


@pytest.mark.parametrize("seed", SEEDS)
def test_doubles_and_arrays_of_any_layout_give_the_same_returns(seed):
    rng = np.random.default_rng(seed)
    table = rng.normal(0, 10, (500, 5)).astype(np.float32)
    table[::9, :3], table[::13, 0], table[:, 3] = 0, np.nan, rng.uniform(0, 0.1, 500)
    plain = Scan(0, table[:, :3].copy(), table[:, 3].astype(float), "lidar", table[:, 4].copy())
    expected = usable_returns(plain, Config().lidar)
    assert 350 < len(expected.times) < 420 and expected.times[0] == expected.times.min()
    for values in (table, table.astype(float), np.asfortranarray(table)):
        scan = Scan(0, values[:, :3], values[:, 3], "lidar", values[:, 4])
        assert all(map(np.array_equal, usable_returns(scan, Config().lidar), expected))
