"""The coloured map, built on a thread beside the filter."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

import numpy as np

from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.painting.colour_map import ColourMap
from mvlivo.painting.tasks import Task, task_for, work_on

_FRAMES_AT_ONCE = 8  # without an image. To wake the thread costs as much as to map a scan.


class PaintedMap:
    """A map that follows the sequencer from now on.

    The painter needs normals from the plane map, which the filter keeps changing. So it pauses, and
    gets them with the next frames. The colours then never depend on which thread is faster.
    """

    _job: Future[np.ndarray | None]  # the points whose normals the painter waits for

    def __init__(self, sequencer: Sequencer, spill: Callable[[np.ndarray], None]) -> None:
        self._map = ColourMap(sequencer.config.map.point_spacing_m, spill)
        self._sequencer, self._tasks = sequencer, deque[Task]()
        self._waiting: list[Task] = []
        self._pool = ThreadPoolExecutor(1, "mvlivo-paint")
        self._start()
        if sequencer.config.map.enabled:
            sequencer.listeners.append(self._add)
            sequencer.end_listeners.append(self._finish)

    def at_rest(self) -> ColourMap:
        """It does not change until the sequencer goes on."""
        wait([self._job])
        if self._waiting and not self._job.exception() and self._job.result() is None:
            self._hand_over()
            wait([self._job])
        return self._map

    def _add(self, frame: OdometryFrame) -> None:
        self._waiting.append(task := task_for(frame, self._sequencer))
        if task.images or frame.number % _FRAMES_AT_ONCE == 0:
            self._hand_over()

    def _hand_over(self) -> None:
        while self._job.exception() or self._tasks:
            self._resume()
        self._tasks += self._waiting
        self._waiting = []
        self._resume()

    def _finish(self) -> None:
        self._hand_over()
        while self._job.exception() or self._job.result() is not None or self._tasks:
            self._resume()

    def _resume(self) -> None:
        if error := self._job.exception():  # it is raised once, and the map goes on
            self._start()
            raise error
        places = self._job.result()
        normals = None if places is None else self._sequencer.plane_map.surfaces(places)[0]
        self._job = self._pool.submit(self._steps.send, normals)

    def _start(self) -> None:
        self._steps = work_on(self._tasks, self._map, self._sequencer.journal)
        self._job = self._pool.submit(next, self._steps)
