import numpy as np
import pytest
from numerics import SEEDS

from mvlivo.odometry.esikf.vibration import noise_floor, scatter


@pytest.mark.parametrize("seed", SEEDS)
def test_the_floor_is_that_of_the_white_noise_under_a_loud_hum(seed):
    rng, times = np.random.default_rng(seed), np.arange(121) / 400
    hum = 3 * np.sin(2 * np.pi * rng.uniform(70, 190, 6) * times[:, None])
    motion = 9.8 + np.sin(9 * times[:, None])
    readings = motion + hum + rng.normal(0, 0.01 * 400**0.5, (121, 6))
    assert np.mean(noise_floor(readings, 0.3)) == pytest.approx(0.01, rel=0.3)
    assert np.mean(scatter(readings, 0.3)) > 0.05
