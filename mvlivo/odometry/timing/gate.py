"""Keeps a stream's stamps rising."""

from collections import deque
from typing import Any

from mvlivo.journal import Journal
from mvlivo.odometry.timing import tuning

_NS = 10**9


class StampGate:
    """Keeps one sensor's stamps rising, so that one wild stamp costs one message."""

    def __init__(self, sensor: str, cause: str, journal: Journal) -> None:
        self._sensor, self._cause, self._journal = sensor, cause, journal
        self.period_ns = 0  # the usual step; 0 until there is one
        self._steps: deque[int] = deque(maxlen=15)
        self.latest_ns: int | None = None
        self._held: Any = None
        self._far_behind = 0

    def admit(self, message: Any) -> list[Any]:
        """What may pass now. After a step ahead, a message waits for the next to confirm it."""
        passed, held, self._held = [], self._held, None
        if held is not None:
            if 0 < message.stamp_ns - held.stamp_ns < 3 * tuning.JUMP_S * _NS:
                passed.append(self._pass(held))
            else:
                self._drop(held.stamp_ns)
        step_ns = _NS if self.latest_ns is None else message.stamp_ns - self.latest_ns
        self._far_behind = self._far_behind + 1 if step_ns < -tuning.JUMP_S * _NS else 0
        if self._far_behind == tuning.MESSAGES_TO_BELIEVE_A_JUMP:
            self._far_behind = 0
            passed.append(self._pass(message))
        elif step_ns <= 0:
            self._drop(message.stamp_ns)
        elif step_ns > tuning.SUSPECT_STEP_PERIODS * self.period_ns:
            self._held = message
        else:
            passed.append(self._pass(message))
        return passed

    def flush(self) -> list[Any]:
        """The held message, when no other will come, unless it lies far ahead."""
        held, self._held = self._held, None
        near = held and held.stamp_ns - (self.latest_ns or held.stamp_ns) < tuning.JUMP_S * _NS
        return [self._pass(held)] if near else []

    def _pass(self, message: Any) -> Any:
        if self.latest_ns is not None and message.stamp_ns > self.latest_ns:
            self._steps.append(message.stamp_ns - self.latest_ns)
            if self._steps[-1] != self.period_ns:  # or else the median stays
                self.period_ns = sorted(self._steps)[(len(self._steps) - 1) // 2]
        self.latest_ns = message.stamp_ns
        return message

    def _drop(self, stamp_ns: int) -> None:
        self._journal.drop(
            f"{self._cause}_out_of_order",
            f"Dropped {self._sensor} data that is repeated or out of order: its stamp is "
            f"{stamp_ns / 1e9:.3f} s, and the stream is at {(self.latest_ns or 0) / 1e9:.3f} s.",
        )
