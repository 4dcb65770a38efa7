"""The bounded queue between the callbacks and the estimator."""

import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from typing import NamedTuple

from mvlivo.inputs.camera import CameraInput
from mvlivo.inputs.lidar import LidarInput
from mvlivo.inputs.messages import RawMessage
from mvlivo.inputs.sensor import Sensor

_SCANS_TO_SHED_IMAGES = 15
_START_UP_SLACK = 3  # times each limit: start-up holds the estimator for a second or two
_PATIENCE_S, _MEMORY_S, _STARVED_SCANS = 3.0, 10.0, 2
_CALIBRATION_LIMIT = 1000  # messages of each topic


class Arrival(NamedTuple):
    time: float  # monotonic
    raw: RawMessage
    sensor: Sensor | None  # None for /tf_static and CameraInfo
    number: int = 0  # among its sensor's messages
    shed: int = 0  # of those just before it


class MessageQueue:
    """When the estimator falls behind, images go first, and then the scans are thinned."""

    def __init__(self, on_shed: Callable[[Sensor], None]) -> None:
        self.received: Counter[Sensor | None] = Counter()
        self._taken: Counter[Sensor | None] = Counter()  # the last one's number
        self.starting = False  # a backlog is then no sign of overload
        self._queues: defaultdict[Sensor | str, deque[Arrival]] = defaultdict(deque)
        self._changed = threading.Condition()
        self._on_shed = on_shed
        self._clear_at, self._starved_until = time.monotonic(), 0.0

    @property
    def scans_waiting(self) -> int:
        """Of the LiDAR that has the most."""
        with self._changed:
            scans = (queue for key, queue in self._queues.items() if isinstance(key, LidarInput))
            return max(map(len, scans), default=0)

    def put(self, raw: RawMessage, sensor: Sensor | None) -> None:
        with self._changed:
            self.received[sensor] += 1
            arrival = Arrival(time.monotonic(), raw, sensor, self.received[sensor])
            self._queues[sensor or raw.topic].append(arrival)
            slack, waiting = _START_UP_SLACK if self.starting else 1, self.scans_waiting
            is_starved = self._is_starved(waiting, arrival.time)
            if waiting > (1 if is_starved else slack * _SCANS_TO_SHED_IMAGES):
                for key in self._queues:
                    if isinstance(key, CameraInput):
                        self._shed(key, 0)
            limit = slack * (sensor.queue_limit if sensor else _CALIBRATION_LIMIT)
            is_tight = is_starved and isinstance(sensor, LidarInput)
            self._shed(sensor or raw.topic, _STARVED_SCANS if is_tight else limit)
            self._changed.notify()

    def take(self, timeout: float) -> Arrival | None:
        """The oldest message of any kind."""
        with self._changed:
            if not self._changed.wait_for(lambda: any(self._queues.values()), timeout):
                return None
            oldest = min(filter(None, self._queues.values()), key=lambda queue: queue[0].time)
            arrival = oldest.popleft()
            last, self._taken[arrival.sensor] = self._taken[arrival.sensor], arrival.number
            return arrival._replace(shed=arrival.number - last - 1)

    def _is_starved(self, waiting: int, now: float) -> bool:
        """A backlog that clears was a hitch, and loses nothing. One that lasts is not kept."""
        if not waiting or self.starting:
            self._clear_at = now
        if now - self._clear_at > _PATIENCE_S or (waiting > 1 and now < self._starved_until):
            self._starved_until = now + _MEMORY_S
        return now < self._starved_until

    def _shed(self, key: Sensor | str, limit: int) -> None:
        while len(queue := self._queues[key]) > limit:
            index = 0
            if isinstance(key, LidarInput):  # the IMU bridges short gaps far better than a long one
                index = min(
                    range(1, limit), key=lambda k: queue[k + 1].number - queue[k - 1].number
                )
            if sensor := queue[index].sensor:
                self._on_shed(sensor)
            del queue[index]
