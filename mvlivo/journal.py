"""What a run has to tell besides its estimate: warnings, drops and where the time went."""

import logging
import time
from collections import Counter, defaultdict
from fnmatch import fnmatch

log = logging.getLogger("mvlivo")
_FOLLOWS = "That may follow from the fault that another warning names"


def printable(text: str) -> str:
    """With control codes spelled out, so that a topic's name cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


class Journal:
    def __init__(self, quiet: bool = False) -> None:
        """A quiet journal keeps its warnings, but does not log them."""
        self._quiet = quiet
        self.dropped: Counter[str] = Counter()
        self.stage_seconds: defaultdict[str, float] = defaultdict(float)
        self.texts: dict[str, str] = {}  # the first warning of each kind
        self.faults: dict[str, str] = {}  # the kinds that are faults, with the sensor of each
        self._counts: Counter[str] = Counter()
        self._guesses: set[tuple[str, str]] = set()  # sensors, and the causes listed for them

    @property
    def warnings(self) -> list[str]:
        return [
            text if self._counts[kind] == 1 else f"{text} ({self._counts[kind]} times)"
            for kind, text in list(self.texts.items())
        ]

    def text(self, kind: str) -> str:
        return self.texts.get(kind, "")

    def warn(self, kind: str, text: str) -> None:
        """Count a warning. Only the first of each kind is kept and logged."""
        self._counts[kind] += 1
        if kind not in self.texts:
            self.texts[kind] = text
            if not self._quiet:
                log.warning("%s", printable(text))

    def notice(self, kind: str, text: str) -> None:
        """Warn about a lasting condition, which there is no point in counting."""
        if kind not in self.texts:
            self.warn(kind, text)

    def fault(self, kind: str, sensor: str, text: str) -> None:
        """Warn about something that is known to be wrong with a sensor, and that spoils its use."""
        self.faults[kind] = sensor
        # The guesses that were logged before it are kept out of the run's report.
        for guess in [guess for name, guess in list(self._guesses) if self._is_explained(name)]:
            for earlier, told in list(self.texts.items()):
                self.texts[earlier] = told.replace(guess, _FOLLOWS)
        self.notice(kind, text)

    def causes(self, sensor: str, possible: str) -> str:
        """What to say of why a sensor misfits. Guesses would mislead once a fault is known."""
        if self._is_explained(sensor):
            return _FOLLOWS
        self._guesses.add((sensor, guess := f"Possible causes: {possible}"))
        return guess

    def _is_explained(self, sensor: str) -> bool:
        return bool({sensor, "imu", "lidar"} & set(self.faults.values()))

    def drop(self, cause: str, text: str) -> None:
        """Count a message that was not used, and warn about the first of its cause."""
        self.dropped[cause] += 1
        self.warn(cause, text)

    def keep_only(self, pattern: str) -> None:
        """Forget the other kinds of warning, for a run that starts over."""
        self.texts = {kind: text for kind, text in self.texts.items() if fnmatch(kind, pattern)}
        self._counts = Counter(self.texts.keys())
        self.dropped.clear()
        self.faults.clear()

    def stage(self, name: str) -> "_Stage":
        """Charges a block's CPU time to a stage. Stages must not nest."""
        return _Stage(self.stage_seconds, name)


class _Stage:
    def __init__(self, seconds: defaultdict[str, float], name: str) -> None:
        self._seconds, self._name = seconds, name

    def __enter__(self) -> None:
        self._start = time.thread_time()

    def __exit__(self, *_: object) -> None:
        spent = time.thread_time() - self._start
        self._seconds[self._name] += spent
