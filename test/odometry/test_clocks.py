"""Stamps are freed of jitter, bursts and single jumps, and even ones are left alone."""

import numpy as np
import pytest
from numerics import SEEDS

from mvlivo.journal import Journal
from mvlivo.measurements import ImuSample, Scan
from mvlivo.odometry.clocks import ImuClock, ScanClock, StampGate

MS = 10**6
SWEEP = np.linspace(0, 0.0999, 5)


def samples(stamps_ns):
    return [ImuSample(int(stamp), np.zeros(3), np.zeros(3)) for stamp in stamps_ns]


def scans(stamps_ns):
    return [Scan(int(stamp), np.ones((5, 3)), SWEEP) for stamp in stamps_ns]


def restamped(clock, messages):
    passed = [each for message in messages for each in clock.restamp([message])]
    return np.array([each.stamp_ns for each in passed + clock.restamp([], ended=True)])


@pytest.mark.parametrize("jump_ms", [900, -900, 10**9, -(10**9)])
def test_one_wild_stamp_costs_one_message(jump_ms):
    journal, stamps = Journal(quiet=True), 10**15 + 5 * MS * np.arange(400)
    gate, wild = StampGate("imu", "imu", journal), stamps.copy()
    wild[200] += jump_ms * MS
    passed = [each.stamp_ns for sample in samples(wild) for each in gate.admit(sample)]
    assert passed == list(np.delete(stamps, 200)) and journal.dropped == {"imu_out_of_order": 1}


def test_a_real_gap_costs_no_message():
    stamps = 5 * MS * np.r_[:100, 300:400]
    gate = StampGate("imu", "imu", Journal(quiet=True))
    assert [m.stamp_ns for sample in samples(stamps) for m in gate.admit(sample)] == list(stamps)


@pytest.mark.parametrize("seed", SEEDS)
def test_imu_stamps_in_bursts_return_to_the_sampling_instants(seed):
    rng, journal = np.random.default_rng(seed), Journal(quiet=True)
    poll = rng.uniform(8, 20) * MS
    truth = np.round(rng.uniform(2.5, 7) * MS * np.arange(3000))
    polls = np.ceil(truth / poll) * poll
    found = restamped(ImuClock(journal), samples(polls - (polls - truth) / 100))
    assert np.abs(found - truth)[300:].max() < 1.5 * MS and journal.text("IMU_jitter")


@pytest.mark.parametrize("seed", SEEDS)
def test_even_stamps_stay_as_they_are_though_some_are_lost(seed):
    kept, journal = np.random.default_rng(seed).random(1000) > 0.02, Journal(quiet=True)
    for clock, make, period in (
        (ImuClock(journal), samples, 5),
        (ScanClock("lidar", journal), scans, 100),
    ):
        stamps = period * MS * np.flatnonzero(kept)
        assert np.array_equal(restamped(clock, make(stamps)), stamps)
    assert journal.warnings == []


@pytest.mark.parametrize("seed", SEEDS)
def test_jitter_of_scans_is_averaged_out(seed):
    truth = 10**12 + 100 * MS * np.arange(300)
    stamps = truth + np.random.default_rng(seed).normal(0, 4 * MS, 300)
    found = restamped(ScanClock("lidar", Journal(quiet=True)), scans(stamps))
    assert np.std((found - truth)[60:]) < 1.6 * MS


def test_a_scan_that_is_stamped_early_or_a_lasting_step_costs_one_scan():
    journal, count = Journal(quiet=True), np.arange(100)
    truth = 100 * MS * count + 40 * MS * (count >= 70)
    found = restamped(ScanClock("lidar", journal), scans(truth - 87 * MS * (count == 30)))
    assert np.array_equal(found, np.delete(truth, [30, 70]))
    assert "-87 ms" in journal.text("scan_off_beat")
