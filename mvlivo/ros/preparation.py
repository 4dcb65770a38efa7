"""The wait before a run: for the first data, the extrinsics and the intrinsics."""

import time
from collections import deque
from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.inputs.messages import Role
from mvlivo.inputs.recording import without_camera
from mvlivo.inputs.survey import Survey
from mvlivo.inputs.topics import MEASURED, topic_key
from mvlivo.journal import Journal, log
from mvlivo.ros.message_queue import Arrival
from mvlivo.ros.subscriptions import Subscriptions

_HOLD_S = 4.0  # of data, so that a short wait loses nothing
_CAMERA_WAIT_S = 2.0
_REMIND_S = 10.0


class Plan(NamedTuple):
    config: Config
    base_frame: str
    T_imu_base: np.ndarray


class Preparation:
    def __init__(
        self, config: Config, survey: Survey, subscriptions: Subscriptions, journal: Journal
    ) -> None:
        self.held: deque[Arrival] = deque()
        self.lacking = "sensor data"
        self._config, self._survey, self._subscriptions, self._journal = (
            config,
            survey,
            subscriptions,
            journal,
        )
        self._first_scan_at: float | None = None
        self._remind_at = 0.0

    def hold(self, arrival: Arrival) -> None:
        if arrival.raw.role in MEASURED:
            self.held.append(arrival)
        while self.held and self.held[0].time < arrival.time - _HOLD_S:
            if self.held.popleft().raw.role is Role.LIDAR:
                self._journal.drop("scan_before_ready", "Dropped a scan while waiting to start.")

    def plan(self) -> Plan | None:
        """None while something is lacking, which is logged now and then."""
        survey, now = self._survey, time.monotonic()
        if not survey.has_enough(Role.LIDAR):
            return None
        if self._first_scan_at is None:
            self._first_scan_at, self._remind_at = now, now + 1.0
        chosen = dict(self._subscriptions.chosen)
        config = self._config.updated({topic_key(role): topic for role, topic in chosen.items()})
        completed, faults = survey.complete(config)
        no_camera = not (config.camera.topic or self._subscriptions.camera_on_offer)
        if faults and config.mode == "livo" and no_camera:
            completed, faults = survey.complete(config.updated({"mode": "lio"}))
            if not faults and now - self._first_scan_at < _CAMERA_WAIT_S:
                return None
        if not faults:
            body = (
                survey.frames[Role.LIDAR if config.mode == "lo" else Role.IMU].lstrip("/") or "imu"
            )
            base = config.ros.base_frame.lstrip("/") or body
            if (T_imu_base := survey.tree.transform(body, base)) is not None:
                self._note_choices(config, completed, base)
                return Plan(completed, base, T_imu_base)
            faults = [
                f"/tf_static does not link {body!r} to {base!r}. Publish that, or unset "
                "ros.base_frame."
            ]
        self.lacking = " ".join(faults)
        if now >= self._remind_at:
            self._remind_at = now + _REMIND_S
            log.warning("Waiting to start. %s", self.lacking)
        return None

    def _note_choices(self, wanted: Config, completed: Config, base: str) -> None:
        if completed.mode != wanted.mode:
            without_camera(wanted, self._journal)
        if wanted.ros.publish_tf and (root := self._survey.tree.root(base)) != base:
            self._journal.notice(
                "two_parents",
                f"{base!r} already hangs under {root!r} in /tf_static, so "
                f"{wanted.ros.odom_frame} -> "
                f"{base} gives it a second parent. Set ros.base_frame to {root}.",
            )
