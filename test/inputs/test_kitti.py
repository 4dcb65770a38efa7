"""KITTI's folders: a simulated drive, and the real ones where they are at hand."""

import cv2
import numpy as np
import pytest
from bags import Layout, Recorder, write_bag
from runs import SHARED, Walked, ate, mvlivo, run_bag

from mvlivo import Config
from mvlivo.geometry import se3
from mvlivo.inputs.opening import open_recording
from mvlivo.journal import Journal
from mvlivo.measurements import ImuSample, Scan
from mvlivo.sim.simulation import Rig, Simulation

DAY = SHARED / "data/kitti/2011_09_26"
needs_kitti = pytest.mark.skipif(not DAY.is_dir(), reason="the real KITTI drives are absent")
HALF_TURN = se3.pose(np.diag([-1.0, -1, 1]), (0, 0, 0))  # a KITTI scan starts at the rear


def write_drive(walked, day):
    def line(key, values):
        return f"{key}: {' '.join(map(str, np.ravel(values)))}\n"

    settings, (fx, fy, cx, cy) = walked.rig.settings(), walked.rig.K
    T_lidar_imu = se3.inverse(settings["lidar.T_imu_lidar"] @ HALF_TURN)
    T_camera_lidar = se3.inverse(T_lidar_imu @ settings["camera.T_imu_camera"])
    T_camera_lidar[0, 3] -= 0.06  # camera 2 lies beside camera 0
    for name, T in (("imu_to_velo", T_lidar_imu), ("velo_to_cam", T_camera_lidar)):
        (day / f"calib_{name}.txt").write_text(
            "calib_time: 1-Jan 10:00\n" + line("R", T[:3, :3]) + line("T", T[:3, 3])
        )
    P = [fx, 0, cx, 0.06 * fx, 0, fy, cy, 0, 0, 0, 1, 0]
    (day / "calib_cam_to_cam.txt").write_text(
        line("R_rect_00", np.eye(3)) + line("P_rect_02", P) + line("S_rect_02", walked.rig.size)
    )
    stamps = {name: [] for name in ("oxts", "velodyne_points", "image_02")}
    for _, item in walked.events:
        name = {ImuSample: "oxts", Scan: "velodyne_points"}.get(type(item), "image_02")
        path = day / "drive" / name / "data" / f"{len(stamps[name]):010d}"
        path.parent.mkdir(parents=True, exist_ok=True)
        stamps[name].append(item.stamp_ns + 50_000_000 * isinstance(item, Scan))
        if isinstance(item, ImuSample):  # the ground truth's columns must not be read
            values = np.full(30, np.nan)
            values[11:14], values[17:20] = item.accel, item.gyro
            np.savetxt(path.with_suffix(".txt"), values[None])
        elif isinstance(item, Scan):
            points = np.pad(item.points[walked.rig.rings :] * (-1, -1, 1), ((0, 0), (0, 1)))
            points.astype("<f4").tofile(path.with_suffix(".bin"))
        else:
            cv2.imwrite(str(path.with_suffix(".png")), item.pixels[..., ::-1])
    for name, values in stamps.items():
        lines = (str(stamp).replace("T", " ") for stamp in np.array(values, "datetime64[ns]"))
        (day / "drive" / name / "timestamps.txt").write_text("\n".join(lines) + "\n")
    return day / "drive"


def test_a_simulated_drive(tmp_path):
    walked = Walked.record(Simulation(1, Rig(distortion=(0, 0, 0, 0), imu_rate=100)), 6.0)
    drive = write_drive(walked, tmp_path)
    outcome = run_bag(walked, drive)
    assert len(outcome.estimates) == outcome.sequencer.images_used == 60 and outcome.ate < 0.003
    assert np.allclose(
        outcome.config.camera.T_imu_camera, walked.rig.settings()["camera.T_imu_camera"].ravel()
    )
    (tmp_path / "calib_imu_to_velo.txt").unlink()
    assert "calibration archive" in mvlivo("run", drive, status=2, cwd=tmp_path)


def real_ate(drive, trajectory):
    oxts = np.array([np.loadtxt(path) for path in sorted(drive.glob("oxts/data/*.txt"))])
    times = (
        np.array((drive / "oxts/timestamps.txt").read_text().splitlines(), "datetime64[ns]").astype(
            np.int64
        )
        / 1e9
    )
    latitude, longitude = np.radians(oxts[:, :2].T)
    radius = 6378137.0 * np.cos(latitude[0])
    truth = radius * longitude, radius * np.arcsinh(np.tan(latitude)), oxts[:, 2]
    table = np.loadtxt(trajectory)
    table = table[table[:, 0] <= times[-1]]
    return ate(
        table[:, 1:4], np.column_stack([np.interp(table[:, 0], times, axis) for axis in truth])
    )


@needs_kitti
@pytest.mark.parametrize(
    ("number", "mode", "limit"),
    [(1, "livo", 0.07), (9, "livo", 0.1), (1, "lo", 0.2), (9, "lo", 0.19)],
)
def test_the_real_drives(tmp_path, number, mode, limit):
    drive = DAY / f"2011_09_26_drive_{number:04d}_sync"
    mvlivo("run", drive, "--mode", mode, "-o", tmp_path)
    assert real_ate(drive, tmp_path / "odometry.tum") < limit


@needs_kitti
def test_a_real_drive_as_a_bag_without_point_times(tmp_path):
    drive = DAY / "2011_09_26_drive_0009_sync"
    topics = "/kitti/velo/pointcloud", "/kitti/oxts/imu", ""
    recorder = Recorder(layout=Layout("i:f4@12", 16, None), tf=False, topics=topics)
    with open_recording([drive], Config().updated({"mode": "lio"}), Journal()) as recording:
        messages = [(item.stamp_ns, *recorder.encode(item)) for _, item in recording.read()]
    assert "KITTI's convention" in mvlivo(
        "run", write_bag(tmp_path / "a.bag", messages), "-c", "kitti", "-o", tmp_path
    )
    assert real_ate(drive, tmp_path / "odometry.tum") < 0.1
