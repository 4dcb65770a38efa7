"""The bounded queue between the callbacks and the estimator."""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from mvlivo.inputs.messages import RawMessage, Role

_SCANS_TO_SHED_IMAGES = 15
_START_UP_SLACK = 3  # times each limit: start-up holds the estimator for a second or two
# The IMU's is minutes of data: only an estimator that has hung could reach it.
_LIMITS = {
    Role.LIDAR: 30,
    Role.CAMERA: 60,
    Role.MASK: 60,
    Role.IMU: 200_000,
    Role.TF: 1000,
    Role.CAMERA_INFO: 20,
}


class Arrival(NamedTuple):
    time: float  # monotonic
    raw: RawMessage


class MessageQueue:
    """When the estimator falls behind, images go first, and then the oldest scans."""

    def __init__(self, on_shed: Callable[[Role], None]) -> None:
        self.received: Counter[Role] = Counter()
        self.starting = False  # a backlog is then no sign of overload
        self._queues: dict[Role, deque[Arrival]] = {role: deque() for role in Role}
        self._changed = threading.Condition()
        self._on_shed = on_shed

    def waiting(self, role: Role) -> int:
        return len(self._queues[role])

    def put(self, raw: RawMessage) -> None:
        with self._changed:
            self.received[raw.role] += 1
            self._queues[raw.role].append(Arrival(time.monotonic(), raw))
            slack = _START_UP_SLACK if self.starting else 1
            if self.waiting(Role.LIDAR) > slack * _SCANS_TO_SHED_IMAGES:
                self._shed(Role.CAMERA, 0)
            self._shed(raw.role, slack * _LIMITS[raw.role])
            self._changed.notify()

    def take(self, timeout: float) -> Arrival | None:
        """The oldest message of any kind."""
        with self._changed:
            if not self._changed.wait_for(lambda: any(self._queues.values()), timeout):
                return None
            return min(
                filter(None, self._queues.values()), key=lambda queue: queue[0].time
            ).popleft()

    def _shed(self, role: Role, limit: int) -> None:
        while self.waiting(role) > limit:
            self._queues[role].popleft()
            if role not in (Role.TF, Role.CAMERA_INFO):
                self._on_shed(role)
