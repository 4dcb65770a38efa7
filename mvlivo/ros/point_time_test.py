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

    def finish(self) -> None:
        """The run ends, and must not wait for a test that is under way."""
        if self._job is not None and self._doubted():
            self._journal.notice(
                "times_untested",
                "The run ended while its point times were tested, so no calibration is judged.",
            )

    def _doubted(self) -> list[str]:
        suspects = self.watch.suspects(self._running)
        lidars = self._running.lidars
        return [name for name in lidars if is_guessed(name, self._journal) or name in suspects]

    def _test(self, messages: list[tuple[Sensor, RawMessage, int]]) -> Settings:
        recording, found = held_recording(messages, self._running), Settings()
        for name in self._doubted():
            found |= better_point_times(recording, name, self._given, self._journal)
        return found
