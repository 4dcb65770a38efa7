"""Runs of the estimator that save nothing, to learn something about a recording."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from statistics import fmean
from typing import Any

from mvlivo.config.schema import CAMERAS, Config
from mvlivo.config.sections import CameraConfig
from mvlivo.diagnosis.listener import Diagnosis
from mvlivo.inputs.decoder import with_lidars
from mvlivo.inputs.read_ahead import read_ahead
from mvlivo.inputs.recording import Recording
from mvlivo.journal import Journal
from mvlivo.measurements import Estimate, Trajectory
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.odometry.status import OdometryStatus
from mvlivo.results.overlays import OverlayPicker


class Trial:
    """It uses every image. Its warnings are kept, but not logged."""

    def __init__(
        self,
        recording: Recording,
        config: Config,
        distrusted: Collection[tuple[str, str]] = (),
        own_paths: Mapping[str, Trajectory] = {},
        camera: str = "",
    ) -> None:
        """If a `camera` is named, no other takes part."""
        self.journal = Journal(quiet=True)
        self._recording = recording.reopened(config, self.journal)
        others: dict[str, Any] = {
            name: CameraConfig() for name in CAMERAS if camera not in ("", name)
        }
        config = replace(self._recording.config, **others)
        self.sequencer = Sequencer(config, self.journal, True, distrusted)
        self.overlays = {name: OverlayPicker(name) for name in config.cameras}
        self.diagnosis = Diagnosis(self.sequencer, own_paths)
        self._misfits: defaultdict[str, list[float]] = defaultdict(list)
        self._lost: list[bool] = []
        self.sequencer.pose_listeners.append(self._note)

    @property
    def has_failed(self) -> bool:
        status = self.sequencer.status
        return bool(status.restarts or status.lost or not status.is_running)

    def misfit(self, sensor: str) -> float:
        """How badly a sensor has fitted: the mean root of its NIS for each degree of freedom."""
        return math.inf if self.has_failed else fmean(map(math.sqrt, self._misfits[sensor]))

    def fits_better(self, other: "Trial", sensor: str) -> bool:
        """Than another trial of the same data, as far as this sensor goes."""
        if not (self._lost and other._lost):
            return bool(self._lost)
        if sensor in CAMERAS:
            fitted = [
                each.sequencer.estimator.cameras[sensor].images_fitted for each in (self, other)
            ]
            return not self.journal.text(f"{sensor}_misfit") and fitted[0] >= fitted[1]
        lost = [fmean(each._lost) + each.sequencer.status.restarts for each in (self, other)]
        name = sensor if sensor in self._misfits else "lidar"
        misfits = [fmean(map(math.sqrt, each._misfits[name])) for each in (self, other)]
        return lost[0] < lost[1] or (lost[0] == lost[1] and misfits[0] < misfits[1])

    def run(self, until: Callable[[], bool] = bool) -> "Trial":
        self.sequencer.listeners += [each.add for each in self.overlays.values()]
        config, wants = self.sequencer.config, self.sequencer.wants_image
        stream = read_ahead(self._recording.read(), config, self.journal, wants)
        with contextlib.closing(stream):
            for _, measurement in stream:
                if self.sequencer.add(measurement) and until():
                    return self
        self.sequencer.finish()
        return self

    def _note(self, estimate: Estimate, status: OdometryStatus) -> None:
        self._lost.append(estimate.lost)
        for name, sensor in status.sensors.items():
            self._misfits[name].append(sensor.misfit)


def alone(config: Config, lidar: str, mode: str) -> Config:
    """With this LiDAR as the only sensor besides the IMU, in the section `lidar`."""
    return with_lidars(config, {lidar: "lidar"}).updated({"mode": mode, "wheel.topic": ""})
