"""Printing. Topics, frames and paths come from users, so none of it is markup or control codes."""

import io
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import count
from typing import TextIO, cast

from rich.console import Console
from rich.text import Text

from mvlivo.journal import log, printable


class _Unfailing(io.TextIOBase):
    """A standard stream whose reader may go away, as with a closed pipe or terminal."""

    def __init__(self, name: str) -> None:
        self._name = name

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return str(getattr(getattr(sys, self._name), "encoding", None) or "utf-8")

    def isatty(self) -> bool:
        with suppress(OSError, ValueError, AttributeError):
            return bool(getattr(sys, self._name).isatty())
        return False

    def write(self, text: str) -> int:
        stream = getattr(sys, self._name)
        try:
            stream.write(text.encode(self.encoding, "backslashreplace").decode(self.encoding))
            stream.flush()
        except (OSError, ValueError, AttributeError):
            with suppress(OSError, ValueError, AttributeError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())  # or Python's last flush would fail
        return len(text)


errors, _output = (Console(file=cast(TextIO, _Unfailing(name))) for name in ("stderr", "stdout"))


def say(text: str, style: str = "") -> None:
    _output.print(Text(printable(text), style), soft_wrap=True)


def complain(text: str, style: str) -> None:
    errors.print(Text(printable(text), style), soft_wrap=True)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """A function that shows what is being done, and which share of it is."""
    from rich import progress

    title, time_left = progress.TextColumn("{task.description}"), progress.TimeRemainingColumn()
    columns = title, progress.BarColumn(), progress.TaskProgressColumn(), time_left
    with progress.Progress(
        *columns, console=errors, refresh_per_second=4, redirect_stdout=False, redirect_stderr=False
    ) as bar:
        task = bar.add_task("Starting", total=1.0)
        yield lambda text, share: bar.update(task, completed=min(share, 0.999), description=text)
        bar.update(task, completed=1.0)


@contextmanager
def run_progress() -> Iterator[Callable[[object, float], None]]:
    """A function to call with each estimate. The bar starts with the first."""
    with ExitStack() as stack:
        bar, scans = cache(lambda: stack.enter_context(progress_bar())), count(1)
        yield lambda _, share: bar()(f"{next(scans)} scans", share)


def show_log() -> None:
    log.addHandler(_Handler())
    log.setLevel(logging.INFO)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            complain(f"Warning: {record.getMessage()}", "yellow")
        else:
            complain(record.getMessage(), "")
