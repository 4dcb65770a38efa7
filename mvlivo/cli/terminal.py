"""Printing. Topics, frames and paths come from users, so none of it is markup or control codes."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.text import Text

from mvlivo.journal import log, printable

errors = Console(stderr=True)
_output = Console()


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
    with progress.Progress(*columns, console=errors, refresh_per_second=4) as bar:
        task = bar.add_task("Starting", total=1.0)
        yield lambda text, share: bar.update(task, completed=min(share, 0.999), description=text)
        bar.update(task, completed=1.0)


def show_log() -> None:
    log.addHandler(_Handler())
    log.setLevel(logging.INFO)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            complain(f"Warning: {record.getMessage()}", "yellow")
        else:
            complain(record.getMessage(), "")
