"""The IMU's noise, as the scans' innovations raise it."""

import numpy as np
import pytest

from mvlivo import Config
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.process_noise import ImuNoise
from mvlivo.odometry.esikf.state import State
from mvlivo.odometry.esikf.update import Innovation


def after_scans(hertz):
    """Whose positions miss the prediction by a wave of four sigmas."""
    noise = ImuNoise(Config().imu)
    for k in range(60):
        miss = 4 * np.cos(2 * np.pi * hertz * k / 10 + np.arange(3))
        noise.follow(None, None, Innovation(1.0, 6.0, 1.0, np.append(np.zeros(3), miss)))
    return noise


def test_a_hum_that_is_aliased_to_a_slow_wave_raises_the_noise_and_a_steady_miss_does_not():
    assert after_scans(0.5).scales[1] > 10
    assert after_scans(0.0).scales == [1.0, 1.0]


def test_the_scale_also_raises_a_noise_that_vibration_has_set():
    imu, rng = ImuBuffer(), np.random.default_rng(0)
    for k in range(100):
        imu.append(k * 10**7, rng.normal(0, 2.0, 6))
    noise, found = ImuNoise(Config().imu), []
    for scales in ([1.0, 1.0], [1.0, 9.0]):
        noise.scales = scales
        imu.set_noise(0, noise.densities)
        found.append(imu.integrate(State(), 8 * 10**8, 9 * 10**8).noise[0, :6])
    assert found[1] / found[0] == pytest.approx([1, 1, 1, 3, 3, 3])


def test_a_footfall_excuses_less_error_than_a_force_that_lasts():
    readings = np.tile([0, 0, 0, 0, 0, 9.81], (40, 1))
    footfall, lasting = readings.copy(), readings + [0, 0, 0, 0, 0, 25]
    footfall[:3] = lasting[:3]
    noise = ImuNoise(Config().imu)
    assert noise.if_rejected(footfall)[3] < 0.3 * noise.if_rejected(lasting)[3]
