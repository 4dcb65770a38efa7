"""Where an export goes. It replaces nothing, and gets its name only once it is whole."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkdtemp

from mvlivo.errors import OutputError
from mvlivo.results.folder import writing


@contextmanager
def draft_of(target: Path) -> Iterator[Path]:
    """A path for the block to make a file or a folder at, which then becomes `target`."""
    _refuse_existing(target)
    with writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        hidden = Path(mkdtemp(".partial", ".", target.parent))
        try:
            yield hidden / target.name
            _refuse_existing(target)  # a large export takes minutes
            (hidden / target.name).rename(target)
        finally:
            shutil.rmtree(hidden, ignore_errors=True)


def _refuse_existing(target: Path) -> None:
    if os.path.lexists(target):
        raise OutputError(
            f"{target} exists, and is left alone. Remove it, or choose another name with -o."
        )
