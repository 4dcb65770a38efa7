"""Stamps are freed of jitter, bursts and single jumps, and even ones are left alone."""

import numpy as np
import pytest
from numerics import SEEDS

from mvlivo import Config
from mvlivo.journal import Journal
from mvlivo.measurements import Image, ImuSample, Scan
from mvlivo.odometry.timing.gate import StampGate
from mvlivo.odometry.timing.streams import ImuStream, ScanStream, Stream

MS = 10**6
SPAN_NS = 99_900_000


def samples(stamps_ns):
    return [ImuSample(int(stamp), np.full(3, k), np.zeros(3)) for k, stamp in enumerate(stamps_ns)]


def scans(stamps_ns, spans_ns=SPAN_NS):
    pairs = zip(stamps_ns, np.broadcast_to(spans_ns, len(stamps_ns)), strict=True)
    return [Scan(int(t), np.ones((5, 3)), np.linspace(0, span / 1e9, 5)) for t, span in pairs]


def timed(stream, messages):
    passed = [each for message in messages for each in stream.timed(stream.admit(message))]
    stream.stop_holding()
    return passed + stream.timed(stream.flush())


def imu_times(stamps_ns, journal=None):
    found = timed(ImuStream(journal or Journal(quiet=True)), samples(stamps_ns))
    return np.array([each.stamp_ns for each in found])


def scan_times(stamps_ns, spans_ns=SPAN_NS, journal=None):
    """The scans' starts, and their sigmas in ns."""
    stream = ScanStream("lidar", Config().lidar, journal or Journal(quiet=True))
    found = timed(stream, scans(stamps_ns, spans_ns))
    starts = [each.stamp_ns + round(each.times[0] * 1e9) for each in found]
    return np.array(starts), 1e9 * np.array([each.time_sigma for each in found])


def in_bursts(truth, poll):
    polls = np.ceil(truth / poll) * poll
    return polls - (polls - truth) / 100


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
    found = imu_times(in_bursts(truth, poll), journal)
    assert np.abs(found - truth)[300:].max() < 1.5 * MS and journal.text("IMU_jitter")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("form", ["bursts", "random delays"])
def test_lost_imu_samples_do_not_spoil_the_fit(seed, form):
    rng = np.random.default_rng(seed)
    truth = np.round(rng.uniform(2.5, 5) * MS * np.flatnonzero(rng.random(4000) > 0.01))
    stamps = in_bursts(truth, 16 * MS)
    if form != "bursts":
        order = 2e4 * np.arange(len(truth))
        stamps = np.maximum.accumulate(truth + rng.exponential(3 * MS, len(truth)) - order) + order
    found = imu_times(stamps)
    assert np.std((found - truth)[300:]) < min(1.5 * MS, 0.6 * np.std(stamps - truth))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_slow_imu_that_loses_samples_gains_from_the_fit_too(seed):
    rng = np.random.default_rng(seed)
    truth = 20 * MS * np.flatnonzero(rng.random(1000) > 0.03)
    stamps = truth + rng.exponential(2.5 * MS, len(truth))
    errors = (imu_times(stamps) - truth)[100:]
    assert np.percentile(abs(errors), 98) < 0.5 * np.percentile(stamps - truth, 98)


@pytest.mark.parametrize("seed", SEEDS)
def test_even_stamps_stay_as_they_are_though_some_are_lost(seed):
    counts, journal = np.flatnonzero(np.random.default_rng(seed).random(1000) > 0.02), Journal()
    assert np.array_equal(imu_times(5 * MS * counts, journal), 5 * MS * counts)
    found, sigmas = scan_times(100 * MS * counts, journal=journal)
    assert np.array_equal(found, 100 * MS * counts) and not sigmas.any()
    assert journal.warnings == []


@pytest.mark.parametrize("seed", SEEDS)
def test_jitter_of_scans_is_averaged_out_and_the_sigmas_hold(seed):
    truth = 10**12 + 100 * MS * np.arange(300)
    found, sigmas = scan_times(truth + np.random.default_rng(seed).normal(0, 4 * MS, 300))
    assert np.std((found - truth)[60:]) < 1.6 * MS
    assert 0.2 < np.median(np.abs(found - truth) / sigmas) < 1.5


@pytest.mark.parametrize("seed", SEEDS)
def test_the_fit_keeps_up_with_a_motor_whose_speed_wanders(seed):
    count = np.arange(300)
    truth = 10**12 + np.round(MS * np.cumsum(100 + 0.7 * np.sin(count / 12)))
    found, _ = scan_times(truth + np.random.default_rng(seed).normal(0, 4 * MS, 300), 90 * MS)
    assert np.std((found - truth)[60:]) < 3.4 * MS


@pytest.mark.parametrize("period_ms", [98.7, 101.25, 103.7])
def test_stamps_on_a_coarse_grid_cost_no_scan(period_ms):
    truth = 10**12 + np.round(period_ms * MS * np.arange(300))
    found, _ = scan_times(truth - truth % (10 * MS), round(0.999 * period_ms * MS))
    assert len(found) == 300 and np.std((found - truth)[30:]) < 1 * MS


@pytest.mark.parametrize("seed", SEEDS)
def test_point_times_that_run_on_prove_stamps_from_a_late_timer(seed):
    starts = 100 * MS * np.arange(201) + np.random.default_rng(seed).exponential(4 * MS, 201) // 1
    found, sigmas = scan_times(starts[:-1], np.diff(starts) - 10**4)
    assert np.allclose(found, starts[:-1], rtol=0, atol=2) and not sigmas.any()


def test_a_wild_stamp_or_a_lasting_step_costs_no_scan_but_widens_its_sigma():
    journal, count = Journal(quiet=True), np.arange(100)
    truth = 100 * MS * count + 40 * MS * (count >= 70)
    found, sigmas = scan_times(truth - 87 * MS * (count == 30), journal=journal)
    assert np.flatnonzero(sigmas).tolist() == [30, 70] and not journal.dropped
    assert (np.abs(found - truth) <= sigmas + 2).all()
    assert "-87 ms" in journal.text("lidar_wild_stamp")


def test_an_image_keeps_its_stamp_and_gets_the_jitter_as_its_sigma():
    stamps = 50 * MS * np.arange(200) + np.random.default_rng(0).normal(0, 3 * MS, 200) // 1
    images = [Image(int(stamp), np.zeros((2, 2), np.uint8)) for stamp in stamps]
    found = timed(Stream("image", "image", Journal(quiet=True)), images)
    assert [each.stamp_ns for each in found] == list(stamps)
    assert found[-1].time_sigma == pytest.approx(3e-3, rel=0.3)
