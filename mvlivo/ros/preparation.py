"""The wait before a run: for the first data, the extrinsics and the intrinsics."""

import time
from collections import deque
from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3
from mvlivo.inputs.camera import CAMERA, CameraInput
from mvlivo.inputs.decoder import Decoder
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.gnss import GNSS
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.lidar import LidarInput, extrinsic, silent_lidars
from mvlivo.inputs.recording import without_camera
from mvlivo.inputs.sensor import Sensor
from mvlivo.inputs.sensors import sensors_in_use
from mvlivo.inputs.wheel import WHEEL
from mvlivo.journal import log
from mvlivo.ros.message_queue import Arrival
from mvlivo.ros.subscriptions import Subscriptions

_HOLD_S = 4.0  # of data, so that a short wait loses nothing
_LATECOMER_WAIT_S = 2.0  # after the first scans, for the sensors that a run can do without
_REMIND_S = 10.0


class RunSetup(NamedTuple):
    decoder: Decoder  # with the run's configuration
    base_frame: str
    T_imu_base: np.ndarray


class Preparation:
    def __init__(self, config: Config, first: FirstMessages, subscriptions: Subscriptions) -> None:
        self.held: deque[Arrival] = deque()
        self.lacking = "sensor data"
        self._config, self._first, self._subscriptions = config, first, subscriptions
        self._journal = first.journal
        self._first_scan_at: float | None = None
        self._remind_at = 0.0

    def hold(self, arrival: Arrival) -> None:
        if arrival.sensor is not None:
            self.held.append(arrival)
        while self.held and self.held[0].time < arrival.time - _HOLD_S:
            if isinstance(self.held.popleft().sensor, LidarInput):
                self._journal.drop("scan_before_ready", "Dropped a scan while waiting to start.")

    def setup(self, is_replay: bool) -> RunSetup | None:
        """None while something is lacking, which is logged now and then."""
        first, now = self._first, time.monotonic()
        if not any(map(first.has_enough, LidarInput.on_rig(self._config))):
            return None
        if self._first_scan_at is None:
            self._first_scan_at, self._remind_at = now, now + 1.0
        patient = now - self._first_scan_at < _LATECOMER_WAIT_S
        chosen = dict(self._subscriptions.chosen)
        config = self._config.updated({sensor.topic_key: topic for sensor, topic in chosen.items()})
        missed = [
            lidar
            for lidar in silent_lidars(config, first)
            if lidar in chosen or not lidar.is_optional(config)
        ]
        aids = [aid for aid in (WHEEL, GNSS) if aid.in_use(config)]
        if (missed or not all(map(first.has_enough, aids))) and patient:
            return None
        completed, faults = first.complete(config, sensors_in_use(config))
        # A camera that is optional or only guessed, and that sends nothing, may never send
        # anything.
        cameras = CameraInput.on_rig(config)
        is_silent = not patient and all(
            each.is_optional(self._config) and not first.samples[each] for each in cameras
        )
        is_offered = any(each.topic(config) for each in cameras)
        no_camera = is_silent or not (is_offered or self._subscriptions.camera_on_offer)
        if faults and config.mode == "livo" and no_camera:
            lio = config.updated({"mode": "lio", CAMERA.topic_key: ""})
            completed, faults = first.complete(lio, sensors_in_use(lio))
        if not faults:
            frame, T_imu_frame = self._body(completed)
            base = config.ros.base_frame.lstrip("/") or frame
            if (T_frame_base := first.tree.transform(frame, base)) is not None:
                for lidar in missed:
                    text = f"{first.lack(lidar, config)} The run starts without it."
                    self._journal.notice(f"no_{lidar.name}", text)
                self._note_parents(config, base)
                decoder = Decoder(completed, first, live=True, is_replay=is_replay)
                return RunSetup(decoder, base, T_imu_frame @ T_frame_base)
            faults = [
                f"/tf_static does not link {frame!r} to {base!r}. Publish that, or unset "
                "ros.base_frame."
            ]
        self.lacking = " ".join(faults)
        if now >= self._remind_at:
            self._remind_at = now + _REMIND_S
            log.warning("Waiting to start. %s", self.lacking)
        return None

    def _body(self, config: Config) -> tuple[str, np.ndarray]:
        """A frame that a sensor has named, and its pose in the frame that is estimated."""
        sensor: Sensor = IMU
        T = np.eye(4)
        if config.mode == "lo":
            sensor = next(filter(self._first.has_enough, LidarInput.on_rig(config)))
            if (lidar := config.lidars[sensor.name]).T_imu_lidar:
                T = se3.inverse(extrinsic(config.lidar)) @ extrinsic(lidar)
        return self._first.frame(sensor).lstrip("/") or "imu", T

    def late_cameras(self, running: Config) -> list[Sensor]:
        """Those that are subscribed to, but that the run started without."""
        chosen, used = list(self._subscriptions.chosen), running.cameras
        return [each for each in chosen if isinstance(each, CameraInput) and each.name not in used]

    def with_late_camera(self, running: Config) -> Config | None:
        """A run takes a camera that it started without as soon as all of that one is known."""
        heard = list(filter(self._first.has_enough, self.late_cameras(running)))
        is_lacking = running.mode != self._config.mode and not heard
        if is_lacking and time.monotonic() - (self._first_scan_at or 0) > _LATECOMER_WAIT_S:
            without_camera(running, self._journal)
        for camera in heard:
            topic = self._subscriptions.chosen.get(camera, "")
            named = running.updated({"mode": "livo", camera.topic_key: topic})
            completed, faults = self._first.complete(named, [camera])
            if not faults:
                return completed
            if time.monotonic() >= self._remind_at:
                self._remind_at = time.monotonic() + _REMIND_S
                log.warning("The %s is not used yet. %s", camera.name, " ".join(faults))
        return None

    def _note_parents(self, config: Config, base: str) -> None:
        tree, link = self._first.tree, f"{config.ros.odom_frame} -> {base}"
        if config.ros.publish_tf and (root := tree.root(base)) != base:
            self._journal.notice(
                "two_parents",
                f"{base!r} already hangs under {root!r} in TF, so {link} gives it a second parent. "
                f"Set ros.base_frame to {root}.",
            )
        elif config.ros.publish_tf and base in tree.moving:
            self._journal.notice(
                "two_parents",
                f"Another node sends {tree.moving[base]} -> {base} on /tf, so {link} gives it a "
                "second parent. Turn that off, or set ros.publish_tf to false.",
            )
