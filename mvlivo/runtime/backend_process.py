"""Where the back end runs: in line with the odometry, or in a process beside it.

GTSAM and small_gicp hold Python's lock while they work, so a thread would stall the odometry.
"""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from pathlib import Path
from typing import Any

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import ConfigError
from mvlivo.journal import Journal, log
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.process import process_apart
from mvlivo.results.atlas import AtlasWriter
from mvlivo.runtime.backend import Backend, simulated_frames
from mvlivo.runtime.backend_client import BackendClient

_NICENESS = 10
_backend = Backend()  # that of a process apart


class BackendProcess:
    """Holds what outlasts a run: the process, the map to localise in, and the atlas's lock."""

    def __init__(self, apart: bool) -> None:
        self.prior_cloud = np.zeros((0, 3))  # a preview of the map to localise in
        self._backend = Backend()
        self._pool = process_apart(_NICENESS) if apart else None
        self._writer: AtlasWriter | None = None

    def open(self, config: Config, live: bool) -> None:
        """Raises now if the back end or its map cannot be had."""
        slam = config.slam
        self.prior_cloud = self._call(Backend.open, config).result()
        if Path(slam.localize).is_file() and not (live or slam.initial_pose):
            raise ConfigError(
                f"{slam.localize} is a plain cloud, in which a place cannot be recognised. "
                "Give the start as -s 'slam.initial_pose=[x, y, z, yaw_deg]', or use an atlas."
            )
        if slam.atlas:
            self._writer = AtlasWriter(Path(slam.atlas), config.map.voxel_size_m)
            self._writer.read().check_points()
            self._writer.read().load()
        log.info("Preparing the back end; the first time, that takes a minute or two.")
        if self._pool is not None:  # the kernels that build the frames run on this side
            simulated_frames()
        self._call(Backend.warm_up).result()

    def begin_run(
        self, sequencer: Sequencer, journal: Journal, after: Future | None = None
    ) -> BackendClient:
        """If the process has been killed, a new one takes its place. See `BackendClient`."""
        if self._pool is not None:
            try:
                self._pool.submit(int)
            except BrokenExecutor:
                self._pool = process_apart(_NICENESS)
        return BackendClient(self._call, self._writer, sequencer, journal, after)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        if self._writer is not None:
            self._writer.close()

    def _call(self, method: Callable[..., Any], *arguments: Any) -> Future:
        """Run one of Backend's methods, after all that were called before."""
        future: Future = Future()
        try:
            if self._pool is not None:
                return self._pool.submit(_run, method, *arguments)
            future.set_result(method(self._backend, *arguments))
        except Exception as error:  # it reaches the caller as it would from the other process
            future.set_exception(error)
        return future


def _run(method: Callable[..., Any], *arguments: Any) -> Any:
    return method(_backend, *arguments)
