"""Jobs on a Dask cluster."""

import logging
from collections.abc import Generator
from contextlib import ExitStack
from typing import Any

from mvlivo.batch.job import Job
from mvlivo.errors import ConfigError, MvlivoError
from mvlivo.extras import require

_JOB_BYTES = 1.5e9  # a long run with SLAM, and its worker
_PATIENCE_S = 15


def run_jobs(
    jobs: dict[str, Job], scheduler: str, in_turn: bool
) -> Generator[tuple[str, str], None, None]:
    """Each one's name and why it failed, as they end."""
    distributed = require("distributed", "batch", "mvlivo batch")
    logging.getLogger("distributed").setLevel(logging.ERROR)
    with ExitStack() as stack:
        address = scheduler or stack.enter_context(
            _local_cluster(distributed, 1 if in_turn else len(jobs))
        )
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_PATIENCE_S))
        except (OSError, ValueError) as error:
            raise ConfigError(
                f"--scheduler is {scheduler!r}, where no Dask scheduler answers ({error}). Give "
                "an address such as tcp://host:8786, or leave it out."
            ) from None
        waiting, names = list(jobs), {}
        running = distributed.as_completed()
        while waiting or not running.is_empty():
            while waiting and (running.is_empty() or not in_turn):
                future = client.submit(Job.run, jobs[waiting[0]], pure=False)
                names[future.key] = waiting.pop(0)
                running.add(future)
            future = next(running)
            try:
                failure = future.result()
            except MvlivoError as error:
                failure = str(error)
            except Exception as error:  # whatever befell the worker costs this row alone
                failure = f"Its worker failed: {error!r}"
            yield names[future.key], failure


def _local_cluster(distributed: Any, jobs: int) -> Any:
    cores = require("dask.system", "batch", "mvlivo batch").CPU_COUNT
    return distributed.LocalCluster(
        n_workers=max(min(jobs, cores, int(distributed.system.MEMORY_LIMIT // _JOB_BYTES)), 1),
        threads_per_worker=1,
        memory_limit=0,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    )
