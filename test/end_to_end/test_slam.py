"""SLAM on simulated laps, from the measurements to the result folder."""

import numpy as np
import pytest
from laps import RIG, lap, read_positions, run_to_folder
from runs import read_ply, seconds
from scipy.spatial import cKDTree

from mvlivo.measurements import ImuSample, Scan
from mvlivo.slam.mapper import Mapper


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    plain, slam = tmp_path_factory.mktemp("plain"), tmp_path_factory.mktemp("slam")
    run_to_folder(lap().events, plain)
    return plain, slam, run_to_folder(lap().events, slam, slam__enabled=True)


def test_a_lap_closes_its_loop_and_leaves_the_odometry_alone(folders):
    plain, slam, summary = folders
    assert (plain / "odometry.tum").read_bytes() == (slam / "odometry.tum").read_bytes()
    assert summary["loops"] >= 3 and summary["slam"]["start"] == "refined"
    assert summary["warnings"] == []
    before, after = (lap().ate_of_file(folder / "trajectory.tum") for folder in (plain, slam))
    assert after < min(before, 0.002)


def test_the_rebuilt_map_keeps_its_points_and_colours(folders):
    before, after = (read_ply(folder / "map.ply") for folder in folders[:2])
    gaps, nearest = cKDTree(before["position"]).query(after["position"])
    assert len(after) > 0.8 * len(before) and np.median(gaps) < 0.01
    assert (before["colour"][nearest] == after["colour"]).all(1).mean() > 0.95
    assert after["colour"].any(1).mean() > 0.9 * before["colour"].any(1).mean() > 0.1


def test_a_restart_is_a_new_segment_that_a_loop_joins(tmp_path):
    def knocked(item):
        """Without scans, and shaken for so long that the odometry loses its place."""
        if isinstance(item, ImuSample) and 6 < seconds(item) < 6.15:
            return item._replace(accel=item.accel + 300, gyro=item.gyro + 5)
        return None if isinstance(item, Scan) and 5.95 < seconds(item) < 9.5 else item

    events = [(t, item) for t, original in lap().events if (item := knocked(original))]
    summary = run_to_folder(events, tmp_path, slam__enabled=True)
    assert summary["restarts"] >= 1 and summary["slam"]["segments"] >= 2
    assert summary["slam"]["unlinked_segments"] == 0
    errors = {}
    for name in ("odometry", "trajectory"):
        stamps_ns, positions = read_positions(tmp_path / f"{name}.tum")
        sound = np.abs((stamps_ns - stamps_ns[0]) * 1e-9 - 8.2) > 2.6
        errors[name] = lap().ate(stamps_ns[sound], positions[sound])
    assert errors["odometry"] > 0.5 and errors["trajectory"] < 0.01, errors


def test_without_an_imu_or_a_camera(tmp_path):
    summary = run_to_folder(lap().events, tmp_path, slam__enabled=True, mode="lo")
    T_imu_lidar = RIG.settings()["lidar.T_imu_lidar"]
    before, after = (
        lap().ate(*read_positions(tmp_path / name), T_imu_lidar)
        for name in ("odometry.tum", "trajectory.tum")
    )
    assert summary["loops"] >= 1 and after < 1.2 * before


def test_a_failing_back_end_costs_no_odometry(tmp_path, monkeypatch):
    add = Mapper.add
    monkeypatch.setattr(Mapper, "add", lambda self, s: add(self, s) if s.number < 15 else 1 / 0)
    summary = run_to_folder(lap().until(3), tmp_path, slam__enabled=True)
    assert "back end failed" in summary["warnings"][0] and summary["scans"] == 29
    assert lap().ate_of_file(tmp_path / "trajectory.tum") < 0.005
    assert len(read_ply(tmp_path / "map.ply")) > 10_000
