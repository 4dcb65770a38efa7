"""Runs of the estimator that save nothing, to learn something about a recording."""

import contextlib
from collections.abc import Iterator

from mvlivo.config.schema import Config
from mvlivo.inputs.decoder import with_lidars
from mvlivo.inputs.read_ahead import read_ahead
from mvlivo.inputs.recording import Recording
from mvlivo.journal import Journal
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.sequencer import Sequencer


class Trial:
    """Its warnings are kept, but not logged."""

    def __init__(self, recording: Recording, config: Config) -> None:
        self.journal = Journal(quiet=True)
        self._recording = recording.reopened(config, self.journal)
        self.sequencer = Sequencer(self._recording.config, self.journal, lambda _: None)
        self.estimator = self.sequencer.estimator
        self.estimator.camera.tracks_all = True

    def frames(self) -> Iterator[OdometryFrame]:
        """Runs for as long as they are taken."""
        ready: list[OdometryFrame] = []
        self.sequencer.listeners.append(ready.append)
        recording, wants = self._recording, self.estimator.camera.wants
        stream = read_ahead(recording.read(), recording.config, self.journal, wants)
        with contextlib.closing(stream):
            for _, measurement in stream:
                self.sequencer.add(measurement)
                while ready:
                    yield ready.pop(0)
        self.sequencer.finish()
        yield from ready

    def run(self) -> "Trial":
        for _ in self.frames():
            pass
        return self


def alone(config: Config, lidar: str, mode: str) -> Config:
    """With this LiDAR as the only sensor besides the IMU, in the section `lidar`."""
    return with_lidars(config, {lidar: "lidar"}).updated({"mode": mode, "wheel.topic": ""})
