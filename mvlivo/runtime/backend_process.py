"""Where the back end runs: in line with the odometry, or in a process beside it.

GTSAM and small_gicp hold Python's lock while they work, so a thread would stall the odometry.
"""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from typing import Any

from mvlivo.process import process_apart
from mvlivo.runtime.backend import Backend

_NICENESS = 10
_workshop = Backend()  # that of a process apart


class BackendProcess:
    """Calls are done one after the other, in the order in which they were made."""

    def __init__(self, apart: bool) -> None:
        self._workshop = Backend()
        self._pool = process_apart(_NICENESS) if apart else None

    def call(self, method: Callable[..., Any], *arguments: Any) -> Future:
        """`method` is one of Workshop's."""
        future: Future = Future()
        try:
            if self._pool is not None:
                return self._pool.submit(_run, method, *arguments)
            future.set_result(method(self._workshop, *arguments))
        except Exception as error:  # it reaches the caller as it would from the other process
            future.set_exception(error)
        return future

    def revive(self) -> None:
        """Replace the process if it has been killed. Its workshop then starts empty."""
        if self._pool is not None:
            try:
                self._pool.submit(int)
            except BrokenExecutor:
                self._pool = process_apart(_NICENESS)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


def _run(method: Callable[..., Any], *arguments: Any) -> Any:
    return method(_workshop, *arguments)
