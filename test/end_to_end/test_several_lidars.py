"""Two unsynchronised LiDARs on one map: from a bag, in the library, and under `check`."""

import json
import re

import numpy as np
import pytest
from bags import Recorder, write_bag
from runs import mvlivo, run_bag, run_events, without_scans

from mvlivo import Config, MvlivoError, Odometry
from mvlivo.measurements import ImuSample, Scan

SECOND = {"mode": "lio", "lidar2.topic": "/lidar2/points"}


def bag_of(walked, folder, events):
    return write_bag(folder / "walk.bag", Recorder(walked.rig).record(events))


def assert_steady(stamps_ns, seconds):
    """One pose for each scan period. The beat may shift once, to another LiDAR's scans."""
    assert abs(len(stamps_ns) - 10 * seconds) <= 2
    assert np.diff(stamps_ns).min() > 0 and np.diff(stamps_ns).max() < 0.15e9


def test_a_run_uses_both_and_saves_both_in_its_configuration(two_lidars, tmp_path):
    bag = bag_of(two_lidars, tmp_path, two_lidars.events)
    settings = [word for key, value in SECOND.items() for word in ("-s", f"{key}={value}")]
    printed = mvlivo("run", bag, *settings, "-s", "lidar2.time_offset_s=0.25", "-o", tmp_path / "a")
    assert "lidar /points, lidar2 /lidar2/points" in printed
    summary = json.loads((tmp_path / "a/summary.json").read_text())
    assert summary["warnings"] == [] and summary["dropped"] == {}
    assert_steady(np.loadtxt(tmp_path / "a/odometry.tum")[:, 0] * 1e9, 6)
    assert two_lidars.ate_of_file(tmp_path / "a/trajectory.tum") < 0.003
    saved = (tmp_path / "a/config.yaml").read_text()
    assert "lidar2:" in saved and "lidar3" not in saved


@pytest.mark.parametrize("lidar", ["lidar", "lidar2"])
@pytest.mark.parametrize("silence", [(2, 9), (0, 3), (0, 9)], ids=["stops", "late", "absent"])
def test_either_may_fall_silent(two_lidars, tmp_path, lidar, silence):
    bag = bag_of(two_lidars, tmp_path, without_scans(two_lidars.events, lidar, *silence))
    outcome = run_bag(two_lidars, bag, SECOND | {"lidar2.time_offset_s": 0.25})
    assert_steady(outcome.stamps_ns, 6)
    assert outcome.ate < 0.004 and not any(estimate.lost for estimate in outcome.estimates)
    assert any(re.search(rf"\b{lidar}\b", text) for text in outcome.journal.warnings)


def test_without_an_imu_the_poses_stay_those_of_the_first(two_lidars, tmp_path):
    bag = bag_of(two_lidars, tmp_path, without_scans(two_lidars.events, "lidar", 3, 9))
    outcome = run_bag(two_lidars, bag, SECOND | {"mode": "lo", "lidar2.time_offset_s": 0.25})
    assert_steady(outcome.stamps_ns, 6)
    assert outcome.ate < 0.03


def test_the_library_takes_each_by_its_name(two_lidars):
    odometry = Odometry(Config().updated(two_lidars.rig.settings() | {"mode": "lio"}))
    estimates = []
    for _, item in without_scans(two_lidars.events, "lidar", 2, 9):
        if isinstance(item, Scan):
            estimates += odometry.add_scan(item.stamp_ns, item.points, item.times, lidar=item.lidar)
        elif isinstance(item, ImuSample):
            estimates += odometry.add("imu", item.stamp_ns, item.gyro, item.accel)
    estimates += odometry.finish()
    stamps_ns = [estimate.stamp_ns for estimate in estimates]
    assert_steady(stamps_ns, 6)
    assert two_lidars.ate(stamps_ns, np.array([e.T_world_imu[:3, 3] for e in estimates])) < 0.004

    with pytest.raises(MvlivoError, match="'lidar3', but .* only lidar, lidar2"):
        odometry.add_scan(0, np.zeros((1, 3)), [0.0], lidar="lidar3")
    with pytest.raises(MvlivoError, match="no sensor 'radar'.* lidar, lidar2, imu"):
        odometry.add("radar", 0)


@pytest.mark.parametrize("optional", [False, True])
def test_only_an_optional_lidar_may_stay_unheard_without_a_warning(two_lidars, optional):
    events = without_scans(two_lidars.until(3), "lidar2", 0, 9)
    outcome = run_events(two_lidars, events, mode="lio", lidar2__optional=optional)
    assert len(outcome.estimates) == 29 and len(outcome.journal.warnings) == (not optional)


def test_check_names_the_lidar_whose_clock_is_off(two_lidars, tmp_path):
    bag = bag_of(two_lidars, tmp_path, two_lidars.events)
    printed = mvlivo("check", bag, "--mode", "lio", "-s", "lidar2.topic=/lidar2/points", status=2)
    assert re.search(r"lidar2 +10.0 Hz", printed) and "The lidar's times" not in printed
    suggested = re.search(r"set lidar2.time_offset_s to (\S+)\.\n", printed)[1]
    assert float(suggested) == pytest.approx(0.25, abs=0.01) and "Found 1 fault;" in printed
