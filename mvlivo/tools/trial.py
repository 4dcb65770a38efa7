"""Runs of the estimator that save nothing, to learn something about a recording."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from statistics import fmean

from mvlivo.config.schema import Config
from mvlivo.diagnosis.listener import Diagnosis
from mvlivo.inputs.decoder import with_lidars
from mvlivo.inputs.read_ahead import read_ahead
from mvlivo.inputs.recording import Recording
from mvlivo.journal import Journal
from mvlivo.measurements import Estimate
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.odometry.status import OdometryStatus
from mvlivo.results.overlays import OverlayPicker


class Trial:
    """It uses every image. Its warnings are kept, but not logged."""

    def __init__(
        self, recording: Recording, config: Config, distrusted: Collection[tuple[str, str]] = ()
    ) -> None:
        self.journal, self.overlay = Journal(quiet=True), OverlayPicker()
        self._recording = recording.reopened(config, self.journal)
        self.sequencer = Sequencer(self._recording.config, self.journal, True, distrusted)
        self.diagnosis = Diagnosis(self.sequencer)
        self.newest: Estimate | None = None
        self._misfits: defaultdict[str, list[float]] = defaultdict(list)
        self.sequencer.pose_listeners.append(self._note)

    @property
    def has_failed(self) -> bool:
        status = self.sequencer.status
        return bool(status.restarts or status.lost or not status.is_running)

    def misfit(self, sensor: str) -> float:
        """How badly a sensor has fitted: the mean root of its NIS for each degree of freedom."""
        return math.inf if self.has_failed else fmean(map(math.sqrt, self._misfits[sensor]))

    def frames(self) -> Iterator[OdometryFrame]:
        """Runs for as long as they are taken."""
        ready: list[OdometryFrame] = []
        self.sequencer.listeners.append(ready.append)
        recording, wants = self._recording, self.sequencer.wants_image
        stream = read_ahead(recording.read(), recording.config, self.journal, wants)
        with contextlib.closing(stream):
            for _, measurement in stream:
                self.sequencer.add(measurement)
                while ready:
                    yield ready.pop(0)
        self.sequencer.finish()
        yield from ready

    def run(self) -> "Trial":
        for frame in self.frames():
            self.overlay.add(frame)
        return self

    def _note(self, estimate: Estimate, status: OdometryStatus) -> None:
        self.newest = estimate
        for name, sensor in status.sensors.items():
            self._misfits[name].append(sensor.misfit)


def alone(config: Config, lidar: str, mode: str) -> Config:
    """With this LiDAR as the only sensor besides the IMU, in the section `lidar`."""
    return with_lidars(config, {lidar: "lidar"}).updated({"mode": mode, "wheel.topic": ""})
