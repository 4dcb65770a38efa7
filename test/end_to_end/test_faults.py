"""Each fault costs at most twice the clean error plus 3 cm, and gets a counted warning."""

import numpy as np
import pytest
from bags import Recorder, sensor_of, write_bag
from runs import run_bag, seconds

from mvlivo.inputs.camera import CAMERA
from mvlivo.inputs.lidar import LIDAR
from mvlivo.measurements import Image, ImuSample, Scan

SECONDS = 9.02


def changing(kind, start, stop, change):
    """Replaces each measurement of a kind within a span of time by the list that `change` makes."""

    def apply(events):
        return [
            (arrival, new)
            for arrival, item in events
            for new in (
                change(item) if isinstance(item, kind) and start <= seconds(item) < stop else [item]
            )
        ]

    return apply


def shifted(item, by):
    return item._replace(stamp_ns=item.stamp_ns + round(by * 1e9))


def frozen(events):
    still = next(item.pixels for _, item in events if isinstance(item, Image) and seconds(item) > 4)
    return changing(Image, 4, 8, lambda image: [image._replace(pixels=still)])(events)


def swapped(events):
    events = list(events)
    where = [k for k, (_, item) in enumerate(events) if isinstance(item, ImuSample)]
    for first, second in zip(where[600:1600:10], where[601:1601:10], strict=True):
        events[first], events[second] = (
            (events[first][0], events[second][1]),
            (events[second][0], events[first][1]),
        )
    return events


ANY, NAN = (ImuSample, Scan, Image), np.full(3, np.nan)
# The fault, the kind of warning, and how many poses remain.
FAULTS = {
    "repeated samples": (changing(ANY, 3, 8, lambda item: [item, item]), "imu_out_of_order", 90),
    "samples out of order": (swapped, "imu_out_of_order", 90),
    "stamps far in the future": (
        changing(ANY, 4, 4.004, lambda item: [shifted(item, 1e6)]),
        "imu_out_of_order",
        90,
    ),
    "stamps of zero": (
        changing(ANY, 4, 4.004, lambda item: [item._replace(stamp_ns=0)]),
        "scan_out_of_order",
        90,
    ),
    "NaN samples": (
        changing(ImuSample, 4, 4.1, lambda item: [item._replace(gyro=NAN)]),
        "imu_invalid",
        90,
    ),
    "an IMU gap of 1 s": (changing(ImuSample, 4, 5, lambda _: []), "IMU_gap", 90),
    "a LiDAR gap of 2 s": (changing(Scan, 4, 6, lambda _: []), "LiDAR_gap", 90),
    "empty scans": (
        changing(Scan, 4, 4.3, lambda scan: [scan._replace(points=0 * scan.points)]),
        "scan_empty",
        90,
    ),
    "empty scans first": (
        changing(Scan, 0, 0.5, lambda scan: [scan._replace(points=0 * scan.points)]),
        "scan_empty",
        85,
    ),
    "black images": (
        changing(Image, 4, 8, lambda image: [image._replace(pixels=image.pixels // 99)]),
        "image_blank",
        90,
    ),
    "frozen images": (frozen, "image_frozen", 90),
    "a camera that stops": (changing(Image, 4, 99, lambda _: []), "camera_silent", 90),
    "a camera whose clock is ahead": (
        changing(Image, 0, 99, lambda image: [shifted(image, 1e5)]),
        "camera_clock",
        90,
    ),
    "a camera whose clock is behind": (
        changing(Image, 0, 99, lambda image: [shifted(image, -7)]),
        "camera_clock",
        90,
    ),
}


def assert_survived(walk, clean, tmp_path, messages, kind, poses):
    outcome = run_bag(walk, write_bag(tmp_path / "walk.bag", messages))
    (tmp_path / "walk.bag").unlink()
    assert outcome.ate <= 2 * clean.ate + 0.03
    assert len(outcome.estimates) == poses and outcome.sequencer.status.restarts == 0
    assert outcome.journal.text(kind)
    return outcome


@pytest.mark.parametrize("name", FAULTS)
def test_faults_in_the_data(walk, clean, tmp_path, name):
    fault, kind, poses = FAULTS[name]
    assert_survived(
        walk, clean, tmp_path, Recorder(walk.rig).record(fault(walk.until(SECONDS))), kind, poses
    )


def test_damaged_messages_of_every_sensor(walk, clean, tmp_path):
    def damaged(k, raw):
        if k % 7 or not 1000 < k < 1400:
            return raw
        half = len(raw.data) // 2
        return raw._replace(
            data=raw.data[:half] + bytes(len(raw.data) - half if sensor_of(raw) == CAMERA else 0)
        )

    messages = Recorder(walk.rig, encoding="jpeg").record(walk.until(SECONDS))
    hit = [(time_ns, damaged(k, raw)) for k, (time_ns, raw) in enumerate(messages)]
    lost_scans = sum(
        a != b and sensor_of(a[1]) == LIDAR for a, b in zip(messages, hit, strict=True)
    )
    outcome = assert_survived(walk, clean, tmp_path, hit, "image_unusable", 90)
    assert outcome.journal.dropped["lidar_unreadable"] == lost_scans > 0
    assert any(
        f"({outcome.journal.dropped['imu_unreadable']} times)" in text
        for text in outcome.journal.warnings
    )
