"""The node's saves. They run beside the estimator, and one that fails keeps its run."""

import shutil
import tempfile
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path

from mvlivo.config.schema import Config
from mvlivo.errors import MvlivoError, OutputError
from mvlivo.journal import log
from mvlivo.results.folder import ResultFolder
from mvlivo.runtime.pipeline import Pipeline

_DEFAULT_FOLDER = Path("results/node")
_LEAST_ROOM_MB = 500


class Saves:
    def __init__(self, config: Config, first_folder: ResultFolder | None) -> None:
        self.pool = ThreadPoolExecutor(1, "mvlivo-save")
        self.last_run: Future[str] | None = None  # its final save
        self._config, self._next_folder = config, first_folder
        self._unsaved: list[Pipeline] = []  # runs that have ended
        self._write_error = ""

    def problem(self, pipeline: Pipeline | None) -> tuple[bool, str] | None:
        """Whether results are at risk right now, and why; None if all is well."""
        if self._unsaved:
            return True, "An earlier run could not be saved. Make room, and call ~/save."
        if self._write_error:
            return True, self._write_error
        if pipeline is None or pipeline.folder is None:
            return None
        try:
            room = shutil.disk_usage(pipeline.folder.path).free // 10**6
        except OSError as error:
            return (
                True,
                f"The result folder {pipeline.folder.path} is out of reach: {error.strerror}.",
            )
        if room < _LEAST_ROOM_MB:
            return False, f"Only {room} MB are left for the results."
        text = pipeline.journal.text("folder_deleted") or pipeline.journal.text("checkpoint")
        return (False, text) if text else None

    def flush(self, pipeline: Pipeline) -> None:
        """The odometry matters more than its file, so an error is only told."""
        try:
            if pipeline.folder is None and self._config.ros.output:
                self._open_folder(pipeline)
            pipeline.flush()
            self._write_error = ""
        except OutputError as error:
            pipeline.journal.warn("OutputError", str(error))
            self._write_error = str(error)

    def save(self, pipeline: Pipeline | None) -> Future[str] | None:
        """Take a snapshot now, and write it. Runs whose last save failed are tried again first."""
        saves = [self._end(each) for each in list(self._unsaved)]
        if pipeline is not None and pipeline.scans:
            saves.append(self.pool.submit(_logged, self._snapshot(pipeline)))
        return (
            self.pool.submit(lambda: " ".join(each.result() for each in saves)) if saves else None
        )

    def end_run(self, pipeline: Pipeline) -> Future[str] | None:
        if pipeline.folder or (
            pipeline.scans and (self._config.slam.atlas or self._config.ros.output)
        ):
            self.last_run = self._end(pipeline)
            return self.last_run
        return None

    def close(self) -> None:
        """What cannot be saved where it should be goes to the temporary folder."""
        self.pool.shutdown()
        for pipeline in self._unsaved:
            try:
                _logged(self._snapshot(pipeline))
            except OutputError:
                pipeline.write_to(ResultFolder(Path(tempfile.gettempdir(), "mvlivo_unsaved")))
                path = pipeline.snapshot()()
                raise OutputError(f"The run could only be saved to {path}. Move it.") from None

    def _end(self, pipeline: Pipeline) -> Future[str]:
        write = self._snapshot(pipeline)

        def attempt() -> str:
            self._unsaved = [each for each in self._unsaved if each is not pipeline]
            try:
                return _logged(write)
            except OutputError as error:
                self._unsaved.append(pipeline)
                raise OutputError(f"{error} The run is kept until ~/save succeeds.") from None

        return self.pool.submit(attempt)

    def _open_folder(self, pipeline: Pipeline) -> None:
        folder, self._next_folder = self._next_folder, None
        pipeline.write_to(folder or ResultFolder(Path(self._config.ros.output or _DEFAULT_FOLDER)))

    def _snapshot(self, pipeline: Pipeline) -> Callable[[], Path]:
        try:
            if pipeline.folder is None:
                self._open_folder(pipeline)
        except OutputError as error:
            if pipeline.folder is None:
                write_atlas = pipeline.snapshot_atlas() if self._config.slam.atlas else bool
                return partial(_atlas_only, write_atlas, error)
        return pipeline.snapshot()


def _atlas_only(write_atlas: Callable[[], object], folder_error: OutputError) -> Path:
    write_atlas()
    raise folder_error


def _logged(write: Callable[[], Path]) -> str:
    try:
        text = f"The results are in {write()}"
    except MvlivoError as error:
        log.error("%s", error)
        raise
    log.info("%s", text)
    return text
