"""Keeps one sensor's stamps rising, so that one wild stamp costs one measurement."""

from typing import Generic, TypeVar

from mvlivo.journal import Journal
from mvlivo.measurements import Image, ImuSample, Scan

_Stamped = TypeVar("_Stamped", ImuSample, Scan, Image)
_JUMP_NS = 10**9
_TO_BELIEVE_A_JUMP_BACK = 3  # measurements in a row


class StampGate(Generic[_Stamped]):
    def __init__(self, sensor: str, journal: Journal) -> None:
        self._sensor, self._journal = sensor, journal
        self._latest_ns: int | None = None
        self._held: _Stamped | None = None
        self._far_behind = 0

    def admit(self, measurement: _Stamped) -> list[_Stamped]:
        """What may pass now. After a jump ahead, a measurement waits for the next to confirm it."""
        held, self._held = self._held, None
        stamp_ns = measurement.stamp_ns
        if held is not None:
            if 0 < stamp_ns - held.stamp_ns < 3 * _JUMP_NS:
                self._latest_ns = stamp_ns
                return [held, measurement]
            self._drop(held.stamp_ns)
        step_ns = 1 if self._latest_ns is None else stamp_ns - self._latest_ns
        self._far_behind = self._far_behind + 1 if step_ns < -_JUMP_NS else 0
        if self._far_behind == _TO_BELIEVE_A_JUMP_BACK:
            self._far_behind = 0
        elif step_ns <= 0:
            self._drop(stamp_ns)
            return []
        elif step_ns > _JUMP_NS:
            self._held = measurement
            return []
        self._latest_ns = stamp_ns
        return [measurement]

    def _drop(self, stamp_ns: int) -> None:
        self._journal.drop(
            f"{self._sensor}_out_of_order",
            f"Dropped {self._sensor} data that is repeated or out of order: its stamp is "
            f"{stamp_ns / 1e9:.3f} s, and the stream is at {(self._latest_ns or 0) / 1e9:.3f} s.",
        )
