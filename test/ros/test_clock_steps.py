"""Steps of the robot's clock, told from gaps, wild stamps and a bag that starts over."""

import numpy as np
import pytest

from mvlivo.inputs.imu import IMU
from mvlivo.inputs.lidar import LIDAR
from mvlivo.journal import Journal
from mvlivo.ros.clock_steps import ClockSteps


def followed(clock, times=None):
    """The unbroken stamps less the true ones, in s; and the steps."""
    steps, errors = ClockSteps(IMU, False, Journal(quiet=True)), []
    for k in range(1000) if times is None else times:
        for sensor, age in [(IMU, 0.0), *[(LIDAR, 0.1)] * (k % 20 == 0)]:
            true = k * 0.005 - age
            errors.append(
                steps.unbroken(sensor, round((1000 + clock(true)) * 1e9), k * 0.005) / 1e9
                - 1000
                - true
            )
    return np.abs(errors), steps


@pytest.mark.parametrize("step", [-0.3, -2.0, 3600.0, -3600.0])
def test_a_step_is_taken_out_and_put_back(step):
    errors, steps = followed(lambda t: t + step * (t > 3.001))
    assert errors.max() < 1e-6
    assert steps.on_clock(1004 * 10**9) == pytest.approx((1004 + step) * 1e9, abs=1000)
    assert steps.on_clock(1002 * 10**9) == 1002 * 10**9


def test_a_wild_stamp_and_a_gap_leave_no_shift():
    assert followed(lambda t: t + 5 * (abs(t - 3.01) < 1e-4))[0].max() < 1e-6
    assert followed(lambda t: t, [*range(300), *range(700, 1000)])[0].max() < 1e-6


def test_a_bag_that_starts_over_is_no_step():
    assert followed(lambda t: t % 3.001)[0][-1] == pytest.approx(3.001)
