"""What the command line works on: a completed configuration and a stream of measurements."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from mvlivo.config.schema import Config
from mvlivo.config.sections import ReplayConfig
from mvlivo.errors import InputError
from mvlivo.journal import Journal
from mvlivo.measurements import Measurement

Stream = Iterator[tuple[float, Measurement]]  # each with the seconds replayed so far


Opener = Callable[[Config, Journal], "Recording"]


class Recording(NamedTuple):
    config: Config
    seconds: float
    read: Callable[[], Stream]  # starts over with each call
    faults: list[str]  # what stops a run
    contents: dict[str, str]  # each topic or folder, and what it holds
    opener: Opener | None = None  # of the same files

    def reopened(self, config: Config, journal: Journal) -> "Recording":
        """The same input under other settings."""
        assert self.opener is not None
        return self.opener(config, journal)


def replay_window(first_ns: int, last_ns: int, replay: ReplayConfig) -> tuple[int, int]:
    start_ns = first_ns + round(replay.start_s * 1e9)
    if start_ns >= last_ns:
        raise InputError(
            f"The start is at {replay.start_s:g} s, but the recording lasts "
            f"{(last_ns - first_ns) / 1e9:.1f} s. Lower --start."
        )
    wanted_ns = start_ns + round(replay.duration_s * 1e9) if replay.duration_s else last_ns
    return start_ns, min(wanted_ns, last_ns)


def without_camera(config: Config, journal: Journal) -> Config:
    where = f" on {config.camera.topic}" * bool(config.camera.topic)
    journal.notice(
        "no_camera", f"There is no camera{where}, so the mode is lio and the map has no colour."
    )
    return config.updated({"mode": "lio"})
