"""A COLMAP model with its images, laid out as Gaussian splatting expects it."""

import math
import struct
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image as PillowImage

from mvlivo.errors import InputError
from mvlivo.geometry import se3, so3
from mvlivo.geometry.camera import make_lens
from mvlivo.geometry.visible_points import in_image, unhidden
from mvlivo.inputs.opening import open_recording
from mvlivo.journal import Journal
from mvlivo.measurements import Image, ImuSample, MapCloud, resolved
from mvlivo.results.export.interpolation import Interpolator
from mvlivo.results.export.pinhole import Pinhole
from mvlivo.results.export.result import Result

_MOST_POINTS = 1_000_000  # each becomes a Gaussian
_MOST_READ = 10_000_000
_TRACK_LENGTH = 6
_METRES_A_RADIAN = 2.0  # what a turn counts for, in the step between images
_BLANK_RANGE = 8  # grey levels
_FASTEST_TURN = 100.0  # rad/s; a faster sample is a fault
_MASKS = "mask_topic", "mask_file", "detector"
_PINHOLE_MODEL = 1
_SIGHTING = np.dtype([("image", "i4"), ("point", "i4"), ("depth", "f4"), ("xy", "f4", 2)])
_KEY_POINT = np.dtype([("xy", "<f8", 2), ("id", "<u8")])
_POINT = np.dtype(
    [("id", "<u8"), ("xyz", "<f8", 3), ("rgb", "u1", 3), ("error", "<f8"), ("views", "<u8")]
)


class _Shot(NamedTuple):
    name: str  # of its file
    T_world_camera: np.ndarray
    camera_id: int
    pinhole: Pinhole


def write_colmap(folder: Path, result: Result, inputs: Sequence[Path], step_m: float) -> str:
    """Returns what the model holds, in words."""
    if result.config.mode != "livo" or not result.thinned_cloud(_MOST_POINTS).colours.any():
        raise InputError(
            f"{result.folder} comes from a run that used no image, but a COLMAP model needs them. "
            "Run the recording in mode livo."
        )
    if not inputs:
        raise InputError(
            "A result keeps no images, so name its recording too: "
            "mvlivo export RESULT_DIR colmap INPUT..."
        )
    cameras, imu = result.config.cameras, []
    writers = {name: _ImageWriter(folder / "images", result, name, step_m) for name in cameras}
    unmasked = {f"{name}.{key}": "" for name in result.config.named_cameras for key in _MASKS}
    with open_recording(inputs, result.config.updated(unmasked), Journal()) as recording:
        if recording.faults:
            raise InputError("\n".join(recording.faults))
        for _, measurement in recording.read():
            if isinstance(measurement, Image) and measurement.camera in writers:
                writers[measurement.camera].offer(measurement)
            elif isinstance(measurement, ImuSample) and abs(measurement.gyro).max() < _FASTEST_TURN:
                imu.append(measurement)
    if not (used := [each for each in writers.values() if each.exposures_ns]):
        first, last = result.trajectory.stamps_ns[[0, -1]] / 1e9
        raise InputError(
            f"The recording has no usable image from {first:.3f} s to {last:.3f} s, which the "
            "trajectory spans. Name the recording that the result was made from."
        )
    model = folder / "sparse/0"
    model.mkdir(parents=True)
    shots = [
        _Shot(name, pose, camera_id, each.pinhole)
        for camera_id, each in enumerate(used, 1)
        for name, pose in each.poses(imu).items()
    ]
    points = _point_table(result.thinned_cloud(_MOST_READ))
    tracks = _tracks(points["xyz"].astype(np.float32), shots)
    records = (_camera_record(camera_id, each.pinhole) for camera_id, each in enumerate(used, 1))
    (model / "cameras.bin").write_bytes(_count(len(used)) + b"".join(records))
    (model / "images.bin").write_bytes(_image_records(shots, tracks))
    (model / "points3D.bin").write_bytes(_point_records(points, tracks))
    images = (
        f"{len(each.exposures_ns)} images of {each.pinhole.width}x{each.pinhole.height}"
        for each in used
    )
    return f"{', '.join(images)} and {len(points)} points"


class _ImageWriter:
    """Saves one camera's images that show something new, each under its stamp."""

    def __init__(self, folder: Path, result: Result, name: str, step_m: float) -> None:
        camera = result.config.cameras[name]
        self._settings, self._name = camera, name
        self.exposures_ns: dict[str, int] = {}  # by the file's name
        self._folder, self._step_m, self._journal = folder, step_m, Journal()
        self._path = Interpolator(result.trajectory)
        self._T_imu_camera = se3.from_values(camera.T_imu_camera)
        self._offset_ns = round(camera.time_offset_s * 1e9)
        self._T_world_last: np.ndarray | None = None
        self._last_pixels = np.zeros(0)
        folder.mkdir(parents=True, exist_ok=True)

    @cached_property
    def pinhole(self) -> Pinhole:
        """A camera that never sent an image may have no size."""
        return Pinhole(self._settings, self._name)

    def offer(self, image: Image) -> None:
        suffix = f"_{self._name}" * (self._name != "camera")
        name, exposure_ns = f"{image.stamp_ns:019d}{suffix}.jpg", image.stamp_ns + self._offset_ns
        if name in self.exposures_ns or not self._path.covers(exposure_ns):
            return
        T_world_camera = self._path.poses([exposure_ns])[0] @ self._T_imu_camera
        if self._moved_m(T_world_camera) < self._step_m:
            return
        pinhole = self.pinhole
        try:
            pixels = pinhole.undistort(self._fresh_pixels(image))
        except InputError as error:
            self._journal.warn("image_unusable", f"Left out an image. {error}")
            return
        PillowImage.fromarray(pixels).convert("RGB").save(
            self._folder / name, quality=95, subsampling="4:4:4"
        )
        self.exposures_ns[name], self._T_world_last = exposure_ns, T_world_camera

    def poses(self, imu: Sequence[ImuSample]) -> dict[str, np.ndarray]:
        """T_world_camera at each exposure, by the file's name."""
        T_world_imu = self._path.poses(list(self.exposures_ns.values()), imu)
        return dict(zip(self.exposures_ns, T_world_imu @ self._T_imu_camera, strict=True))

    def _moved_m(self, T_world_camera: np.ndarray) -> float:
        if self._T_world_last is None:
            return math.inf
        T = se3.inverse(self._T_world_last) @ T_world_camera
        return math.hypot(*T[:3, 3]) + _METRES_A_RADIAN * math.hypot(*so3.log(T[:3, :3]))

    def _fresh_pixels(self, image: Image) -> np.ndarray:
        pixels = resolved(image.pixels)
        last, self._last_pixels = self._last_pixels, pixels
        if np.ptp(pixels) < _BLANK_RANGE or np.array_equal(pixels, last):
            raise InputError("It is blank, or repeats the last.")
        return pixels


def _count(number: int) -> bytes:
    return struct.pack("<Q", number)


def _camera_record(camera_id: int, pinhole: Pinhole) -> bytes:
    return struct.pack(
        "<IiQQ4d", camera_id, _PINHOLE_MODEL, pinhole.width, pinhole.height, *pinhole.K
    )


def _tracks(points: np.ndarray, shots: list[_Shot]) -> np.ndarray:
    """For each point, the nearest images that show it unhidden. They are sorted by image."""
    best = np.zeros((len(points), _TRACK_LENGTH), _SIGHTING)
    best["depth"], best["point"] = np.inf, np.arange(len(points))[:, None]
    indices = np.arange(len(points))
    for number, (_, T_world_camera, _, pinhole) in enumerate(shots, 1):
        lens, K = make_lens("plumb_bob", (), pinhole.width, pinhole.height), np.array(pinhole.K)
        seen = unhidden(in_image(points, indices, se3.inverse(T_world_camera), K, lens), lens)
        depths = best["depth"][seen.indices]
        nearer = seen.depths < depths.max(1)
        places = seen.indices[nearer], depths.argmax(1)[nearer]
        best["image"][places], best["depth"][places] = number, seen.depths[nearer]
        best["xy"][places] = seen.pixels[nearer]
    tracks = best[best["image"] > 0]
    return tracks[np.argsort(tracks["image"], kind="stable")]


def _point_records(points: np.ndarray, tracks: np.ndarray) -> bytes:
    """Each point is followed by its track: pairs of an image and a key point's place in that."""
    places = np.arange(len(tracks)) - np.searchsorted(tracks["image"], tracks["image"])
    order = np.argsort(tracks["point"], kind="stable")
    pairs = np.column_stack([tracks["image"], places]).astype("<u4")[order]
    points["views"] = lengths = np.bincount(tracks["point"], minlength=len(points))
    sizes = np.column_stack([np.full(len(points), _POINT.itemsize), 8 * lengths]).ravel()
    is_point = np.repeat(np.tile([True, False], len(points)), sizes)
    data = np.empty(len(is_point), np.uint8)
    data[is_point], data[~is_point] = points.view(np.uint8), pairs.view(np.uint8).ravel()
    return _count(len(points)) + data.tobytes()


def _image_records(shots: list[_Shot], tracks: np.ndarray) -> bytes:
    records, key_points = [_count(len(shots))], np.empty(len(tracks), _KEY_POINT)
    key_points["xy"], key_points["id"] = tracks["xy"], tracks["point"] + 1
    starts = np.searchsorted(tracks["image"], np.arange(len(shots) + 2))
    for number, (name, T_world_camera, camera_id, _) in enumerate(shots, 1):
        T_camera_world = se3.inverse(T_world_camera)
        wxyz = np.roll(so3.to_quaternion_xyzw(T_camera_world[:3, :3]), 1)
        pose = struct.pack("<I7dI", number, *wxyz, *T_camera_world[:3, 3], camera_id)
        own = key_points[starts[number] : starts[number + 1]]
        records += [pose, name.encode(), b"\0", _count(len(own)), own.tobytes()]
    return b"".join(records)


def _point_table(cloud: MapCloud) -> np.ndarray:
    seen = np.flatnonzero(cloud.colours.any(1))
    chosen = np.sort(np.random.default_rng(0).permutation(seen)[:_MOST_POINTS])
    table = np.zeros(len(chosen), _POINT)
    table["id"] = np.arange(len(chosen)) + 1
    table["xyz"], table["rgb"] = cloud.points[chosen], cloud.colours[chosen]
    return table
