"""KITTI's folders, with a simulated drive."""

import cv2
import numpy as np
from runs import Walked, mvlivo, run_bag

from mvlivo.geometry import se3
from mvlivo.measurements import ImuSample, Scan
from mvlivo.sim.simulation import Rig, Simulation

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
    assert (
        len(outcome.estimates) == outcome.sequencer.status.images_used == 60 and outcome.ate < 0.003
    )
    assert np.allclose(
        outcome.config.camera.T_imu_camera, walked.rig.settings()["camera.T_imu_camera"].ravel()
    )
    (tmp_path / "calib_imu_to_velo.txt").unlink()
    assert "calibration archive" in mvlivo("run", drive, status=2, cwd=tmp_path)
