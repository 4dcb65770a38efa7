import numpy as np
import pytest
from numerics import SEEDS

from mvlivo.journal import Journal
from mvlivo.odometry.esikf.clipping import ClipDetector
from mvlivo.odometry.esikf.vibration import noise_floor, scatter


@pytest.mark.parametrize("seed", SEEDS)
def test_the_floor_is_that_of_the_white_noise_under_a_loud_hum(seed):
    rng, times = np.random.default_rng(seed), np.arange(121) / 400
    hum = 3 * np.sin(2 * np.pi * rng.uniform(70, 190, 6) * times[:, None])
    motion = 9.8 + np.sin(9 * times[:, None])
    readings = motion + hum + rng.normal(0, 0.01 * 400**0.5, (121, 6))
    assert np.mean(noise_floor(readings, 0.3)) == pytest.approx(0.01, rel=0.3)
    assert np.mean(scatter(readings, 0.3)) > 0.05


def test_an_axis_clips_once_it_has_met_its_greatest_reading_again():
    detector = ClipDetector(journal := Journal(quiet=True))
    rates = np.clip(12 * np.sin(np.arange(100) / 15), -8.7, 8.7)
    flags = np.array([detector.clipped([0.1, rate, 0, 0, 0, 9.8]) for rate in rates])
    at_limit = np.flatnonzero(np.abs(rates) == 8.7)
    assert set(at_limit[2:]) - set(np.flatnonzero(flags[:, 1])) <= {
        at_limit[rates[at_limit] < 0][0]
    }
    assert not np.delete(flags, at_limit, 0).any() and not np.delete(flags, 1, 1).any()
    assert len(journal.warnings) == 1
