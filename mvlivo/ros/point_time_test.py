"""The test of the point times in the node: on its last messages, and beside the estimator."""

from collections import deque
from concurrent.futures import Executor, Future

from mvlivo.config.schema import Config
from mvlivo.inputs.messages import RawMessage
from mvlivo.inputs.sensor import Sensor
from mvlivo.journal import Journal
from mvlivo.tools.point_time_trial import (
    MotionWatch,
    Settings,
    better_point_times,
    held_recording,
    is_guessed,
)

_HELD_NS = 6 * 10**9


class PointTimeTest:
    def __init__(self, given: Config, running: Config, journal: Journal, pool: Executor) -> None:
        self.watch = MotionWatch()
        self._given, self._running, self._journal, self._pool = given, running, journal, pool
        self._held: deque[tuple[Sensor, RawMessage, int]] | None = deque()
        self._job: Future[Settings] | None = None

    def hear(self, sensor: Sensor, raw: RawMessage, arrival_ns: int) -> Settings:
        """Better settings, once at most."""
        if self._job is not None and self._job.done():
            job, self._job = self._job, None
            return job.result()
        if (held := self._held) is not None and sensor.essential:
            held.append((sensor, raw, arrival_ns))
            while held[0][2] < arrival_ns - _HELD_NS:
                held.popleft()
            if self.watch.is_full:
                self._held, self._job = None, self._pool.submit(self._test, list(held))
        return {}

    def _test(self, messages: list[tuple[Sensor, RawMessage, int]]) -> Settings:
        recording, found = held_recording(messages, self._running), Settings()
        for name in self._running.lidars:
            if is_guessed(name, self._journal) or name in self.watch.suspects(self._running):
                found |= better_point_times(recording, name, self._given, self._journal)
        return found
