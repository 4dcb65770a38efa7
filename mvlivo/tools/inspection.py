"""What the first seconds of a recording hold, and what is wrong with them."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3
from mvlivo.inputs.recording import Recording
from mvlivo.journal import Journal
from mvlivo.measurements import Image, ImuSample, Mask, Scan
from mvlivo.odometry import results
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.results.overlays import depth_overlay
from mvlivo.tools.gyro import Verdict, compare_turns

_SENSORS = {Scan: "lidar", ImuSample: "imu", Image: "camera", Mask: "mask"}
_OVERLAY_AT_S = 1.5
_MASK_TINT = np.array([127, 0, 127], np.uint8)


class Inspection(NamedTuple):
    streams: dict[str, str]  # by sensor
    gyro: Verdict | None  # None without an IMU
    overlay: np.ndarray | None  # RGB


def inspect(recording: Recording, journal: Journal) -> Inspection:
    config = recording.config
    lidar_alone = Sequencer(config.updated({"mode": "lo"}), journal, lambda _: None)
    stamps: defaultdict[str, list[int]] = defaultdict(list)
    samples, last_scan = [], None
    for _, measurement in recording.read():
        if isinstance(measurement, Mask) and measurement.source != "mask_topic":
            continue
        stamps[_SENSORS[type(measurement)]].append(measurement.stamp_ns)
        lidar_alone.add(measurement)
        if isinstance(measurement, ImuSample):
            samples.append(measurement)
        elif isinstance(measurement, Scan) and len(measurement.points):
            last_scan = measurement
    lidar_alone.finish()

    streams = {sensor: _timing(stamps[sensor]) for sensor in _SENSORS.values() if stamps[sensor]}
    if last_scan is not None:
        first, last = np.fmin.reduce(last_scan.times), np.fmax.reduce(last_scan.times)
        streams["lidar"] += (
            f"; {len(last_scan.points)} points, {first:+.3f} to {last:+.3f} s after the stamp"
        )
    if samples:
        streams["imu"] += (
            f"; median force {np.nanmedian([np.linalg.norm(s.accel) for s in samples]):.2f} m/s^2"
        )
    gyro = (
        compare_turns(results.trajectory(lidar_alone), samples, config)
        if len(samples) > 1
        else None
    )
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
    estimator = sequencer.estimator
    if estimator is None or estimator.camera is None or estimator.frame is None:
        return None
    T_camera_world = se3.inverse(estimator.T_world_camera)
    sightings = sequencer.colour_map.visible(
        T_camera_world, estimator.belief.state.K, estimator.camera.lens
    )
    rgb, mask = estimator.frame.rgb, estimator.frame.mask
    if mask is not None:
        rgb = np.where(mask[..., None] > 0, rgb // 2 + _MASK_TINT, rgb)
    return depth_overlay(rgb, sightings.pixels, sightings.depths)
