"""What the first seconds of a recording hold, and what is wrong with them."""

from collections import defaultdict, deque
from typing import Any, NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3
from mvlivo.inputs.decoder import with_lidars
from mvlivo.inputs.recording import Recording
from mvlivo.inputs.sensors import IMU, sensors_on_rig
from mvlivo.journal import Journal
from mvlivo.measurements import Scan
from mvlivo.odometry import results
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.results.overlays import depth_overlay
from mvlivo.tools.gyro import GyroCheck, compare_rotations

_OVERLAY_AT_S = 1.5
_MASK_TINT = np.array([127, 0, 127], np.uint8)


class Inspection(NamedTuple):
    streams: dict[str, str]  # by sensor
    gyro: dict[str, GyroCheck]  # by LiDAR; empty without an IMU
    overlay: np.ndarray | None  # RGB


def inspect(recording: Recording, journal: Journal) -> Inspection:
    config, sensors = recording.config, sensors_on_rig(recording.config)
    # Each LiDAR runs alone, so that the gyro can show which one is mounted or timed wrongly.
    lidar_only = {
        name: Sequencer(
            with_lidars(config, {name: "lidar"}).updated({"mode": "lo"}),
            journal if name == "lidar" else Journal(quiet=True),
            lambda _: None,
        )
        for name in config.lidars
    }
    stamps: defaultdict[str, list[int]] = defaultdict(list)
    latest: dict[str, deque[Any]] = {one.name: deque(maxlen=one.queue_limit) for one in sensors}
    for _, measurement in recording.read():
        for sensor in sensors:
            if sensor.made(measurement):
                stamps[sensor.name].append(measurement.stamp_ns)
                latest[sensor.name].append(measurement)
        if isinstance(measurement, Scan):
            lidar_only[measurement.lidar].add(measurement._replace(lidar="lidar"))

    streams = {
        one.name: f"{_timing(stamps[one.name])}; {one.describe(latest[one.name])}".rstrip("; ")
        for one in sensors
        if stamps[one.name]
    }
    gyro, samples = {}, list(latest[IMU.name])
    for name, sequencer in lidar_only.items():
        sequencer.finish()
        if name != "lidar":
            for text in sequencer.journal.warnings:
                journal.warn(f"{name}: {text}", f"With {name} alone as the lidar: {text}")
        if name in streams and len(samples) > 1:
            poses = results.trajectory(sequencer)
            gyro[name] = compare_rotations(poses, samples, config.lidars[name], name)
    can_overlay = config.mode == "livo" and not recording.faults
    return Inspection(streams, gyro, _overlay(recording, config) if can_overlay else None)


def _timing(stamps_ns: list[int]) -> str:
    first, last = min(stamps_ns) / 1e9, max(stamps_ns) / 1e9
    rate = (len(stamps_ns) - 1) / (last - first) if last > first else 0.0
    return f"{rate:.1f} Hz, from {first:.3f} to {last:.3f} s"


def _overlay(recording: Recording, config: Config) -> np.ndarray | None:
    """A deskewed scan on its image, under the calibration just as it is given, and the mask."""
    sequencer = Sequencer(
        config.updated({"camera.refine_calibration": False}), Journal(quiet=True), lambda _: None
    )
    for seconds, measurement in recording.read():
        sequencer.add(measurement)
        if seconds > _OVERLAY_AT_S and sequencer.images_used:
            break
    sequencer.finish()
    if (image := sequencer.estimator.camera.last_frame) is None:
        return None
    T_camera_world = se3.inverse(image.T_world_camera)
    visible = sequencer.colour_map.visible(T_camera_world, image.K, image.lens)
    rgb, mask = image.frame.rgb, image.frame.mask
    if mask is not None:
        rgb = np.where(mask[..., None] > 0, rgb // 2 + _MASK_TINT, rgb)
    return depth_overlay(rgb, visible.pixels, visible.depths)
