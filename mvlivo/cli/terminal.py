"""Printing. Topics, frames and paths come from users, so none of it is markup or control codes."""

import logging

from rich.console import Console
from rich.text import Text

from mvlivo.journal import log, printable

errors = Console(stderr=True)
_output = Console()


def say(text: str, style: str = "") -> None:
    _output.print(Text(printable(text), style), soft_wrap=True)


def complain(text: str, style: str) -> None:
    errors.print(Text(printable(text), style), soft_wrap=True)


def show_log() -> None:
    log.addHandler(_Handler())
    log.setLevel(logging.INFO)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            complain(f"Warning: {record.getMessage()}", "yellow")
        else:
            complain(record.getMessage(), "")
