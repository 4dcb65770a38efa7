"""Jumps and drift of the sensors' clocks, told from gaps, wild stamps and a bag that starts
over."""

import numpy as np
import pytest

from mvlivo.inputs.camera import CAMERA
from mvlivo.inputs.clocks import Clocks
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.lidar import LIDAR
from mvlivo.journal import Journal
from mvlivo.measurements import Image


def followed(
    clock, ticks=range(2000), sensors=(IMU, LIDAR, CAMERA), speed=1.0, is_replay=False, host=0.0
):
    """The clock is that of the `sensors`. Gives the unbroken stamps less the true ones, in s."""
    journal, rng, errors = Journal(quiet=True), np.random.default_rng(0), []
    clocks = Clocks(IMU, journal, is_replay)
    for k in ticks:
        for sensor, age in [(IMU, 0.0), *[(LIDAR, 0.1), (CAMERA, 0.03)] * (k % 20 == 0)]:
            true = k * 0.005 - age
            stamp = clock(true) if sensor in sensors else true
            arrival = host + k * 0.005 / speed + rng.exponential(0.002)
            item = Image(round((1000 + stamp) * 1e9), true)
            passed = clocks.add(sensor, item, round(arrival * 1e9))
            errors += [each.stamp_ns / 1e9 - 1000 - each.pixels for each in passed]
    return np.abs(errors), clocks, journal


@pytest.mark.parametrize("step", [-0.3, -2.0, 3600.0, -3600.0])
def test_a_step_is_taken_out_and_put_back(step):
    errors, clocks, journal = followed(lambda t: t + step * (t > 3.001))
    assert errors.max() < 1e-6 and len(errors) == 2200 and list(journal.texts) == ["clock_step"]
    assert clocks.on_clock(1004 * 10**9) == pytest.approx((1004 + step) * 1e9, abs=1000)
    assert clocks.on_clock(1002 * 10**9) == 1002 * 10**9


def test_one_sensors_slip_is_not_the_robots():
    errors, clocks, _ = followed(lambda t: t - (3 < t < 4), sensors=[IMU])
    assert errors.max() < 1e-6 and clocks.on_clock(1003_500_000_000) == 1003_500_000_000


@pytest.mark.parametrize(("sensor", "step"), [(IMU, 0.2), (LIDAR, 0.35), (CAMERA, 1), (CAMERA, -1)])
def test_a_small_step_of_one_clock_is_taken_out_where_the_arrivals_prove_it(sensor, step):
    errors, _, journal = followed(lambda t: t + step * (t > 3.001), sensors=[sensor], host=1000)
    assert errors.max() < 1e-6 and list(journal.texts) == ["clock_step"]


def test_a_leap_that_an_emptied_buffer_explains_too_is_told_and_believed():
    errors, clocks, journal = followed(lambda t: t - 0.2 * (t < 3.001), sensors=[IMU], host=1000)
    assert errors[-1000:].max() < 1e-6 and not clocks.shift_ns(IMU)
    assert list(journal.texts) == ["clock_leap"] and "+0.200 s" in journal.warnings[0]


def test_a_camera_follows_when_the_others_jump_to_its_clock():
    errors, clocks, _ = followed(lambda t: t - 900 * (t < 3), sensors=[IMU, LIDAR])
    assert errors[-1000:] == pytest.approx(900)
    assert clocks.on_clock(105 * 10**9) == 1005 * 10**9


def test_a_wild_stamp_and_a_gap_leave_no_shift():
    errors, _, journal = followed(lambda t: t + 5 * (abs(t - 3.01) < 1e-4))
    assert np.count_nonzero(errors > 1e-6) == 1 and not journal.texts
    for speed in (1, 4):
        errors, _, journal = followed(lambda t: t, [*range(300), *range(700, 2000)], speed=speed)
        assert errors.max() < 1e-6 and not journal.texts


def test_scans_that_are_shed_in_a_burst_are_no_step():
    clocks = Clocks(IMU, journal := Journal(quiet=True))
    for k in range(2000):
        arrival_ns = round(5e6 * (min(k, 400) + max(k - 400, 0) / 30))
        for sensor in [IMU, *[LIDAR] * (k % 20 == 0 and not 400 < k < 1000)]:
            clocks.add(sensor, Image(10**12 + k * 5 * 10**6, None), arrival_ns)
    assert not journal.texts and not clocks.shift_ns(LIDAR)


@pytest.mark.parametrize("is_shed", [False, True])
def test_scans_that_overtake_the_imu_in_a_burst_are_no_step(is_shed):
    """DDS loses them while the IMU's queue drains fast, or the node sheds them and knows it."""
    clocks = Clocks(IMU, journal := Journal(quiet=True))
    for k in range(900):
        arrival_ns = round(5e6 * (min(k, 600) + max(k - 600, 0) / (1 if is_shed else 3)))
        clocks.add(IMU, Image(10**12 + k * 5 * 10**6, None), arrival_ns)
        clocks.note_shed(LIDAR, 40 * (is_shed and k == 760))
        if k % 20 == 0:
            clocks.add(LIDAR, Image(10**12 + (k + 800 * (k >= 760)) * 5 * 10**6, None), arrival_ns)
    assert not journal.texts and not clocks.shift_ns(LIDAR)


@pytest.mark.parametrize(("lost", "stall_s"), [(5, 1.26), (30, 6.0)])
def test_scans_that_are_lost_in_a_stall_that_outlasts_them_are_no_step(lost, stall_s):
    clocks = Clocks(IMU, journal := Journal(quiet=True))
    for k in range(2000):
        arrival = k * 0.005 if k <= 400 else 2.1 + stall_s + (k - 400) * 0.005 / 30
        for sensor in [IMU, *[LIDAR] * (k % 20 == 0 and not 400 < k <= 400 + 20 * lost)]:
            clocks.add(sensor, Image(10**12 + k * 5 * 10**6, None), round(1e9 * arrival))
    assert not journal.texts and not clocks.shift_ns(LIDAR)


def test_a_bag_that_starts_over_is_no_step():
    assert followed(lambda t: t % 3.001, range(1000))[0][-1] == pytest.approx(3.001)


@pytest.mark.parametrize(("sensor", "rate", "word"), [(LIDAR, 1.01, "gains"), (IMU, 0.99, "loses")])
def test_drift_is_named_with_its_sensor_and_its_rate(sensor, rate, word):
    text = followed(lambda t: t * rate, sensors=[sensor])[2].text("lidar_drift")
    assert f"the {sensor.title}'s clock drifts" in text
    assert float(text.partition(f" {word} ")[2].split()[0]) == pytest.approx(10, abs=0.5)


def test_a_simulator_that_runs_slowly_has_no_drift():
    assert not followed(lambda t: t, speed=0.4)[2].texts


def test_a_replay_may_skip_ahead_but_its_clock_may_also_slip_or_lock():
    assert not followed(lambda t: t + 60 * (t > 3.001), is_replay=True)[2].texts
    assert followed(lambda t: t - (3 < t < 4), sensors=[IMU], is_replay=True)[0].max() < 1e-6
    assert followed(lambda t: t + 1e6 * (t > 3.001), is_replay=True)[0].max() < 1e-6
