"""The one test: it accepts or rejects, scales the noise, and keeps a sensor's health."""

import numpy as np
import pytest
from numerics import SEEDS

from mvlivo.journal import Journal
from mvlivo.odometry.esikf.consistency import ConsistencyTest
from mvlivo.odometry.esikf.degeneracy import Degeneracy
from mvlivo.odometry.esikf.state import IMU_DIMENSION, POSE, Belief, State
from mvlivo.odometry.esikf.update import linear_update
from mvlivo.odometry.esikf.updater import Update


class Sensor:
    """Measures each of the pose's axes five times, with a nominal sigma of 1 mm or 1 mrad."""

    def __init__(self, seed=0):
        self.journal, self.rng, self.stamp_ns = Journal(quiet=True), np.random.default_rng(seed), 0
        self.test = ConsistencyTest("gauge", "gauge", "a loose screw", self.journal)

    def measure(self, sigma=1.0, bias=0.0, **fields):
        self.stamp_ns += 10**8
        prior = Belief(self.stamp_ns, State(), 1e-8 * np.eye(IMU_DIMENSION))
        rows = np.tile(np.eye(IMU_DIMENSION)[POSE], (5, 1))
        residuals = 1e-3 * self.rng.normal(bias, sigma, 30)
        found = linear_update(prior, rows, residuals, np.full(30, 1e-3), self.test.noise_scale)
        return self.test.judge(Update(found.belief, found.innovation, Degeneracy(), **fields))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("sigma", [0.5, 1.0, 3.0, 10.0])
def test_the_noise_scale_finds_the_true_noise_and_then_nothing_is_rejected(seed, sigma):
    sensor = Sensor(seed)
    accepted = [sensor.measure(sigma) for _ in range(150)]
    assert all(accepted[10:]) and sensor.journal.warnings == []
    assert sensor.test.noise_scale == pytest.approx(max(sigma**2, 1), rel=0.35)
    assert sensor.test.distortion < 1.5


def test_one_outlier_costs_itself_and_is_soon_forgotten():
    sensor = Sensor()
    assert sensor.measure() and not sensor.measure(bias=50)
    assert all(sensor.measure() for _ in range(25))
    assert sensor.test.noise_scale < 1.5 and sensor.journal.warnings == []


def test_a_run_of_rejections_disables_a_sensor_until_it_fits_again():
    sensor = Sensor()
    assert sensor.measure() and sensor.test.is_aiding(sensor.stamp_ns)
    assert not any(sensor.measure(bias=500) for _ in range(40))
    assert not sensor.test.is_aiding(sensor.stamp_ns)
    assert "Possible causes: a loose screw" in sensor.test.status.fault
    assert len(sensor.journal.warnings) == 1
    assert sensor.measure() and not sensor.test.status.fault


def test_an_error_that_comes_again_is_a_distortion():
    sensor = Sensor()
    assert all(sensor.measure(bias=0.7) for _ in range(50)) and sensor.test.distortion > 30


def test_a_collapse_of_the_inliers_is_rejected_though_the_rest_fit():
    sensor = Sensor()
    assert all(sensor.measure(inlier_share=0.9) for _ in range(10))
    assert sensor.measure(inlier_share=0.5) and not sensor.measure(inlier_share=0.1)
    assert not sensor.measure(inlier_share=None)  # a lost pose must not start a map of its own


def test_what_is_not_a_number_or_has_a_fault_is_never_accepted():
    sensor = Sensor()
    assert not sensor.measure(bias=np.nan) and np.isfinite(sensor.test.noise_scale)
    assert not sensor.measure(fault="it is covered") and "covered" in sensor.journal.warnings[0]
