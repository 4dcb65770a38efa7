"""The occupancy grid on `~/grid`. It is made beside the estimator, and anew as the map grows."""

import time
from collections.abc import Callable
from concurrent.futures import Executor, Future

from nav_msgs.msg import OccupancyGrid
from rclpy.node import Node

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.journal import log
from mvlivo.maps.grid import Grid
from mvlivo.ros import conversions
from mvlivo.ros.interop import LATCHED
from mvlivo.runtime.pipeline import Pipeline

_SHORTEST_PERIOD_S, _REST_FACTOR = 3.0, 10.0  # it takes at most a tenth of a core


class GridPublisher:
    def __init__(self, node: Node, config: Config, pool: Executor, stored: Grid | None) -> None:
        """When localising, the `stored` map's grid goes out once, and stays."""
        self._frame, self._pool = config.ros.map_frame or config.ros.odom_frame, pool
        self._publisher = node.create_publisher(OccupancyGrid, "~/grid", LATCHED)
        self._is_fixed, self._complaint = stored is not None, ""
        self._job: Future | None = None
        self._due, self._scans = 0.0, 0
        if stored is not None:
            self._send(lambda: stored, 0)

    def refresh(self, pipeline: Pipeline, stamp_ns: int) -> None:
        is_busy = self._job is not None and not self._job.done()
        if (
            self._is_fixed
            or is_busy
            or time.monotonic() < self._due
            or pipeline.scans == self._scans
        ):
            return
        if self._job is not None:
            job, self._job = self._job, None
            job.result()
        self._scans = pipeline.scans
        self._job = self._pool.submit(self._send, pipeline.snapshot_grid(), stamp_ns)

    def _send(self, make: Callable[[], Grid], stamp_ns: int) -> None:
        began = time.monotonic()
        try:
            head = conversions.header(stamp_ns, self._frame)
            self._publisher.publish(conversions.occupancy_grid(head, make()))
        except InputError as error:
            if str(error)[:20] != self._complaint:
                self._complaint = str(error)[:20]
                log.warning("There is no new grid. %s", error)
        finally:
            self._due = began + max(_SHORTEST_PERIOD_S, _REST_FACTOR * (time.monotonic() - began))
