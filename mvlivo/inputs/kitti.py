"""A recording from a KITTI raw drive (a `_sync` folder, with the calibration beside it)."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
from scipy.spatial.transform import Rotation

from mvlivo.config.schema import Config, settings
from mvlivo.config.text import read_text
from mvlivo.errors import InputError
from mvlivo.geometry import earth, se3
from mvlivo.inputs.images import decompress
from mvlivo.inputs.point_times import kitti_times
from mvlivo.inputs.recording import Recording, Stream, replay_window, without_camera
from mvlivo.inputs.trajectories import PoseSeries
from mvlivo.journal import Journal
from mvlivo.measurements import MAX_SCAN_POINTS, Image, ImuSample, Measurement, Scan

_Value = TypeVar("_Value")
_Event = tuple[int, Callable[[], Measurement]]
_CAMERAS = ("02", "03", "00", "01")  # the colour pair first
_LARGEST_TEXT_BYTES = 10**8
# OXTS also holds the ground truth. A run reads only these columns, in the vehicle's axes.
_GYRO_THEN_ACCEL = (17, 18, 19, 11, 12, 13)


def is_kitti_drive(path: Path) -> bool:
    return (path / "velodyne_points").is_dir()


def kitti_recording(drive: Path, config: Config, journal: Journal) -> Recording:
    camera = next((name for name in _CAMERAS if any(drive.glob(f"image_{name}/data/*"))), "")
    if config.mode == "livo" and not camera:
        config = without_camera(config, journal)
    camera = camera if config.mode == "livo" else ""
    if camera and config.camera.mask_topic:
        journal.notice("no_mask", "A KITTI drive has no topics, so camera.mask_topic is not used.")
    if camera and (further := list(config.named_cameras)[1:]):
        text = f"Only one camera of a KITTI drive is read, so {further[0]} has no images."
        journal.notice(f"no_{further[0]}", text)
    unset = {setting.key for setting in settings(config) if setting.value in ((), "auto")}
    found = _calibration(drive.resolve().parent, camera) | {
        "imu.accel_unit": "m/s^2",
        "camera.model": "plumb_bob",
    }
    config = config.updated({key: value for key, value in found.items() if key in unset})

    scans = _stamped_files(drive / "velodyne_points", "*.bin")
    period = float(np.median(np.diff([stamp for stamp, _ in scans]))) * 1e-9 if scans[1:] else 0.1
    period = config.lidar.scan_period_s or round(min(period, 2.0), 6)
    config = config.updated(
        {"lidar.time_field": "kitti", "lidar.time_origin": "stamp", "lidar.scan_period_s": period}
    )
    events: list[_Event] = [(stamp, partial(_scan, stamp, path, period)) for stamp, path in scans]
    if config.mode != "lo":
        events += [
            (entry[0], partial(_imu, *entry)) for entry in _stamped_files(drive / "oxts", "*.txt")
        ]
    if camera:
        images = _stamped_files(drive / f"image_{camera}", "*.*")
        events += [(stamp, partial(Image, stamp, partial(_pixels, path))) for stamp, path in images]
    events.sort(key=lambda event: event[0])
    start_ns, stop_ns = replay_window(events[0][0], events[-1][0], config.replay)

    def read() -> Stream:
        for stamp, load in events:
            try:
                if start_ns <= stamp <= stop_ns:
                    yield (stamp - start_ns) / 1e9, load()
            except InputError as error:
                journal.drop("file_unreadable", f"Skipped a file. {error}")

    contents = {
        part.name: f"{len(list(part.glob('data/*')))} files"
        for part in sorted(drive.iterdir())
        if part.is_dir()
    }
    return Recording(config, (stop_ns - start_ns) / 1e9, read, [], contents)


def kitti_truth(drive: Path) -> PoseSeries:
    """OXTS's poses, in east, north and up at the first."""
    stamps_ns, paths = zip(*_stamped_files(drive / "oxts", "*.txt"), strict=True)
    rows = np.array([_oxts(path, range(6)) for path in paths])
    attitudes = Rotation.from_euler("xyz", rows[:, 3:]).as_quat()
    return PoseSeries(np.array(stamps_ns) / 1e9, earth.to_enu(rows[:, :3], rows[0, :3]), attitudes)


def _oxts(path: Path, columns: Sequence[int]) -> np.ndarray:
    return _read(path, lambda: np.array(_text(path).split())[list(columns)].astype(float))


def _scan(stamp_ns: int, path: Path, period: float) -> Scan:
    values = _read(path, lambda: np.fromfile(path, "<f4", 4 * MAX_SCAN_POINTS + 1))
    if len(values) % 4:
        raise InputError(f"{path} is cut off, or holds more than {MAX_SCAN_POINTS} points.")
    points = values.reshape(-1, 4)[:, :3]
    return Scan(stamp_ns, points, kitti_times(points, period), intensities=values[3::4])


def _imu(stamp_ns: int, path: Path) -> ImuSample:
    values = _oxts(path, _GYRO_THEN_ACCEL)
    return ImuSample(stamp_ns, values[:3], values[3:])


def _pixels(path: Path) -> np.ndarray:
    return decompress(_read(path, lambda: np.fromfile(path, np.uint8)))


def _stamped_files(folder: Path, pattern: str) -> list[tuple[int, Path]]:
    """A file's name is its line in timestamps.txt, which is blank where a frame was lost."""
    index = folder / "timestamps.txt"
    stamps = _read(index, lambda: np.array(_text(index).splitlines(), "datetime64[ns]"))
    paths = [path for path in sorted(folder.glob(f"data/{pattern}")) if path.stem.isdecimal()]
    if not paths or int(paths[-1].stem) >= len(stamps):
        raise InputError(
            f"{folder} has {len(stamps)} stamps for {len(paths)} files data/{pattern}. Give a "
            "whole drive of KITTI's synced and rectified data."
        )
    timed = ((stamps[int(path.stem)], path) for path in paths)
    return [(int(stamp.astype(np.int64)), path) for stamp, path in timed if not np.isnat(stamp)]


def _calibration(folder: Path, camera: str) -> dict[str, object]:
    def matrix(file: str, key: str, *shape: int) -> np.ndarray:
        path = folder / f"calib_{file}.txt"
        if not path.is_file():
            raise InputError(
                f"{path} is missing. Unpack the day's calibration archive beside the drive."
            )
        lines = dict(line.partition(":")[::2] for line in _text(path).splitlines())
        return _read(path, lambda: np.array(lines[key].split(), float).reshape(shape))

    def rigid(file: str) -> np.ndarray:
        return se3.pose(matrix(file, "R", 3, 3), matrix(file, "T", 3))

    T_imu_lidar = se3.inverse(rigid("imu_to_velo"))
    if not camera:
        return {"lidar.T_imu_lidar": T_imu_lidar}
    P = matrix("cam_to_cam", f"P_rect_{camera}", 3, 4)
    baseline = np.linalg.lstsq(P[:, :3], P[:, 3], rcond=None)[0]
    T_camera_lidar = se3.pose(matrix("cam_to_cam", "R_rect_00", 3, 3), baseline) @ rigid(
        "velo_to_cam"
    )
    return {
        "lidar.T_imu_lidar": T_imu_lidar,
        "camera.T_imu_camera": T_imu_lidar @ se3.inverse(T_camera_lidar),
        "camera.K": P[[0, 1, 0, 1], [0, 1, 2, 2]],
        "camera.size": matrix("cam_to_cam", f"S_rect_{camera}", 2),
    }


def _text(path: Path) -> str:
    return read_text(path, _LARGEST_TEXT_BYTES, InputError)


def _read(path: Path, parse: Callable[[], _Value]) -> _Value:
    try:
        return parse()
    except (OSError, ValueError, LookupError) as error:
        raise InputError(f"Cannot read {path} ({error!r}). Unpack KITTI's archive again.") from None
