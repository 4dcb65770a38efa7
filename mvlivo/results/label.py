"""What tells one run from another."""

from typing import NamedTuple


class Label(NamedTuple):
    """An atlas's runs may lack any of it."""

    name: str = ""  # of its result folder
    date: str = ""  # when it began
    id: str = ""  # the same in all saves of one run
