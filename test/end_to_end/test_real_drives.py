"""KITTI's real drives, where they are at hand."""

import numpy as np
import pytest
from bags import Layout, Recorder, write_bag
from runs import KITTI_DAY, ate, mvlivo, needs_kitti

from mvlivo import Config
from mvlivo.inputs.opening import open_recording
from mvlivo.journal import Journal


def real_ate(drive, trajectory):
    oxts = np.array([np.loadtxt(path) for path in sorted(drive.glob("oxts/data/*.txt"))])
    times = (
        np.array((drive / "oxts/timestamps.txt").read_text().splitlines(), "datetime64[ns]").astype(
            np.int64
        )
        / 1e9
    )
    latitude, longitude = np.radians(oxts[:, :2].T)
    # WGS 84's two radii of curvature. KITTI's own sphere makes the way east 0.19 % too short.
    flattened = 1 - 6.69438e-3 * np.sin(latitude[0]) ** 2
    east, north = 6378137.0 / flattened**0.5, 6378137.0 * (1 - 6.69438e-3) / flattened**1.5
    truth = east * np.cos(latitude[0]) * longitude, north * latitude, oxts[:, 2]
    table = np.loadtxt(trajectory)
    table = table[table[:, 0] <= times[-1]]
    return ate(
        table[:, 1:4], np.column_stack([np.interp(table[:, 0], times, axis) for axis in truth])
    )


@needs_kitti
@pytest.mark.parametrize(
    ("number", "mode", "limit"),
    [(1, "livo", 0.04), (9, "livo", 0.1), (1, "lo", 0.2), (9, "lo", 0.19)],
)
def test_the_real_drives(tmp_path, number, mode, limit):
    drive = KITTI_DAY / f"2011_09_26_drive_{number:04d}_sync"
    mvlivo("run", drive, "--mode", mode, "-o", tmp_path)
    assert real_ate(drive, tmp_path / "odometry.tum") < limit


@needs_kitti
def test_a_real_drive_as_a_bag_without_point_times(tmp_path):
    drive = KITTI_DAY / "2011_09_26_drive_0009_sync"
    topics = "/kitti/velo/pointcloud", "/kitti/oxts/imu", ""
    recorder = Recorder(layout=Layout("i:f4@12", 16, None), tf=False, topics=topics)
    with open_recording([drive], Config().updated({"mode": "lio"}), Journal()) as recording:
        messages = [(item.stamp_ns, *recorder.encode(item)) for _, item in recording.read()]
    assert "KITTI's convention" in mvlivo(
        "run", write_bag(tmp_path / "a.bag", messages), "-c", "kitti", "-o", tmp_path
    )
    assert real_ate(drive, tmp_path / "odometry.tum") < 0.1
