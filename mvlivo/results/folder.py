"""The result folder. It never replaces an earlier result, and no file is half-written."""

import fcntl
import functools
import itertools
import json
import os
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mvlivo.errors import InputError, OutputError
from mvlivo.journal import log

FORMAT_VERSION = 1
_ODOMETRY = "odometry.tum"
RESULT_FILES = (
    _ODOMETRY,
    "trajectory.tum",
    "localization.tum",
    "map.ply",
    "removed.ply",
    "map.png",
    "report.html",
    "calibration.json",
    "georeference.json",
    "summary.json",
    "config.yaml",
)


class ResultFolder:
    def __init__(self, wanted: Path) -> None:
        """Claim `wanted`, or the first of wanted_2, wanted_3, ... that holds no result."""
        wanted = Path(os.path.abspath(wanted.expanduser()))
        numbered = (Path(f"{wanted}_{number}") for number in itertools.count(2))
        with writing(wanted):
            self.path = next(filter(_claim, itertools.chain([wanted], numbered)))
        if self.path != wanted:
            log.warning(
                "%s holds files of an earlier result, so this one goes to %s.", wanted, self.path
            )
        self._hold()

    @classmethod
    def of_ended_run(cls, path: Path) -> "ResultFolder":
        if not all((path / name).is_file() for name in (_ODOMETRY, "config.yaml")):
            raise InputError(f"{path} lacks {_ODOMETRY} or config.yaml. Name a result folder.")
        folder = cls.__new__(cls)
        folder.path = Path(os.path.abspath(path))
        if not folder._hold():
            raise InputError(f"The run in {path} is still going on. Stop it, and it will finish.")
        return folder

    @functools.cached_property
    def _odometry(self) -> Path:
        return self.path / _ODOMETRY

    def restore(self) -> bool:
        """Make the folder again if it has been deleted, and say whether it had."""
        if self._odometry.exists():
            return False
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            (self.path / _ODOMETRY).touch()
        self._hold()
        return True

    def sync(self) -> None:
        """So that odometry.tum outlasts a power cut."""
        with writing(self.path):
            os.fsync(self._descriptor)

    def release(self) -> None:
        with suppress(OSError):
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)

    def _hold(self) -> bool:
        """A lock tells that the run is alive. It goes with the process, however that ends."""
        with writing(self.path):
            self._descriptor = os.open(self.path / _ODOMETRY, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # some file systems have no locks
            return not isinstance(error, BlockingIOError)
        return True

    def append_odometry(self, lines: str) -> None:
        """All of the lines or none, so that the file stays readable when the disk fills."""
        with writing(self._odometry), open(self._odometry, "ab", buffering=0) as file:
            before, remaining = file.tell(), lines.encode()
            try:
                while remaining:
                    remaining = remaining[file.write(remaining) :]
            except OSError:
                file.truncate(before)
                raise

    def start_over(self) -> None:
        with writing(self.path):
            os.truncate(self.path / _ODOMETRY, 0)

    def write_text(self, name: str, text: str) -> None:
        with whole_file(self.path / name) as file:
            file.write(text.encode())

    def write_json(self, name: str, content: Mapping[str, object]) -> None:
        document = {"format_version": FORMAT_VERSION, **content}
        self.write_text(
            name, json.dumps(document, indent=2, default=lambda array: array.tolist()) + "\n"
        )


@contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """A file that gets its name only once it is whole."""
    with writing(path):
        if path.exists() and not path.is_file():
            raise OutputError(f"{path} is no regular file, and is left alone. Choose another name.")
        partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def unnamed_file(folder: Path, owner: object) -> int:
    """The descriptor of a file that goes with `owner`, or with the process however it ends."""
    with tempfile.TemporaryFile(dir=folder) as file:
        descriptor = os.dup(file.fileno())
    weakref.finalize(owner, os.close, descriptor)
    return descriptor


def _claim(folder: Path) -> bool:
    folder.mkdir(parents=True, exist_ok=True)
    if any((folder / name).exists() for name in RESULT_FILES):
        return False
    try:
        (folder / _ODOMETRY).touch(exist_ok=False)
    except FileExistsError:  # another run got there first
        return False
    return True


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"Cannot write {path}: {error.strerror}. Choose another folder, or make room."
        ) from None
