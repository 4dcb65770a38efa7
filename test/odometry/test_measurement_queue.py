"""Measurements come in any order, and leave in batches, one for each pose."""

import numpy as np
import pytest
from numerics import SEEDS

from mvlivo import Config
from mvlivo.journal import Journal
from mvlivo.measurements import Image, ImuSample, Scan, WheelSample
from mvlivo.odometry.measurement_queue import MeasurementQueue

MS = 10**6
IMU = [(5 * k, ImuSample(5 * MS * k, np.full(3, 1e-6 * k), np.ones(3))) for k in range(1, 700)]


def scans(starts_ms, lidar="lidar"):
    times = np.linspace(0, 0.1, 30)
    return [(t + 110, Scan(t * MS, np.full((30, 3), t), times, lidar)) for t in starts_ms]


def batches(events, settings=None, journal=None):
    """Each with the arrival, in ms, that released it."""
    queue = MeasurementQueue(Config().updated(settings or {}), journal or Journal(quiet=True))
    found = []
    for arrival, item in sorted(events, key=lambda event: event[0]):
        queue.add(item)
        while (batch := queue.next_batch(bool(found), False)) is not None:
            found.append((arrival, batch))
    return found


@pytest.mark.parametrize("seed", SEEDS)
def test_each_measurement_leaves_once_and_in_order_whatever_its_delay(seed):
    lidar_delay, wheel_delay = np.random.default_rng(seed).integers(0, [300, 10])
    wheels = [(t, WheelSample(t * MS, np.ones(3), np.zeros(3))) for t in range(13, 2990, 20)]
    events = [(t + lidar_delay, scan) for t, scan in scans(range(0, 3000, 100))]
    found = [b for _, b in batches(IMU + events + [(t + wheel_delay, w) for t, w in wheels])]
    assert [batch.stamp_ns for batch in found][:30] == list(range(100 * MS, 3001 * MS, 100 * MS))
    stamps = [each.stamp_ns for batch in found for each in batch.measurements]
    assert stamps == sorted(set(stamps)) and len(stamps) == 30 + len(wheels)


def test_poses_go_on_at_the_scan_rate_while_the_lidar_is_silent():
    journal = Journal(quiet=True)
    found = batches(IMU + scans([*range(0, 1200, 100), *range(2500, 3300, 100)]), None, journal)
    assert set(np.diff([batch.stamp_ns for _, batch in found])) == {100 * MS}
    assert max(arrival - batch.stamp_ns / MS for arrival, batch in found[12:]) < 350
    assert journal.text("LiDAR_gap")


def test_a_second_lidar_joins_the_first_ones_poses_and_takes_over_when_that_stops():
    events = IMU + scans(range(0, 1500, 100)) + scans(range(37, 3200, 100), "lidar2")
    found = [batch for _, batch in batches(events, {"lidar2.T_imu_lidar": np.eye(4)})]
    assert [scan.lidar for scan in found[10].measurements] == ["lidar2", "lidar"]
    assert found[25].stamp_ns % (100 * MS) == 37 * MS


def test_scans_on_another_clock_are_counted_and_the_remedy_is_named():
    journal = Journal(quiet=True)
    far = [
        (t, s._replace(stamp_ns=s.stamp_ns - 60_000 * MS)) for t, s in scans(range(0, 3000, 100))
    ]
    assert batches(IMU + far, None, journal) == []
    assert journal.dropped == {"scan_without_imu": 30} and "time_offset_s" in journal.warnings[0]


def test_a_pose_gets_the_image_that_was_exposed_nearest_to_it():
    queue = MeasurementQueue(Config(), Journal(quiet=True))
    for t in range(0, 1000, 30):
        queue.add(Image(t * MS, np.zeros((2, 2), np.uint8)))
    assert queue.image_for("camera", 200 * MS, 300 * MS, 0.0).stamp_ns == 210 * MS
    assert queue.image_for("camera", 300 * MS, 400 * MS, 0.025).stamp_ns == 270 * MS


def test_it_ends_when_the_lidar_resumes_after_the_imu_has_stopped():
    journal, stamps = Journal(quiet=True), []
    queue = MeasurementQueue(Config(), journal)
    for _, item in sorted(IMU + scans([*range(0, 3400, 100), 6000, 6100]), key=lambda e: e[0]):
        queue.add(item)
    queue.end()
    while (batch := queue.next_batch(bool(stamps), True)) is not None:
        stamps.append(batch.stamp_ns)
    assert len(stamps) == 34 and journal.dropped == {"scan_without_imu": 2}
