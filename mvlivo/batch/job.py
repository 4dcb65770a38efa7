"""One recording of a batch. It runs in a process of its own, so that a crash costs no other."""

import functools
import hashlib
import itertools
import json
import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mvlivo.config.files import load_config, to_yaml
from mvlivo.config.schema import Config
from mvlivo.errors import MvlivoError, OutputError
from mvlivo.results.folder import FORMAT_VERSION, RESULT_FILES, whole_file, writing
from mvlivo.runtime import checkpoint

_STATE, _SETTINGS, LOG = "batch.json", "batch_config.yaml", "log.txt"
_OWN_FILES = (*RESULT_FILES, "map_intensity.ply", "removed_intensity.ply", _SETTINGS, LOG)


@dataclass(frozen=True)
class Job:
    recording: Path
    folder: Path
    config: Config
    working_folder: Path  # that relative paths in the settings start from

    @classmethod
    def stored(cls, folder: Path) -> "Job | None":
        """The one that a batch has begun in this folder."""
        try:
            recording = Path(_state(folder)["recording"])
            return cls(recording, folder, load_config(folder / _SETTINGS), Path.cwd())
        except (LookupError, TypeError, MvlivoError):
            return None

    @property
    def has_ended_well(self) -> bool:
        return _state(self.folder).get("done") is True

    def outdated_by(self) -> str:
        """What has changed since this folder's result was made, or nothing."""
        state = _state(self.folder)
        changed = [name for name, now in self._fingerprints().items() if state.get(name) != now]
        return " and ".join(_CHANGES[name] for name in changed)

    def is_done(self) -> bool:
        """Raises if the folder holds something else, since that must not be replaced."""
        with writing(self.folder):
            if not self.folder.exists() or not any(self.folder.iterdir()):
                return False
        if (recording := _state(self.folder).get("recording")) and (
            Path(recording).resolve() == self.recording.resolve()
        ):
            if not self.has_ended_well:
                return False
            stored = Job.stored(self.folder)
            if stored and replace(stored.config, eval=self.config.eval) == self.config:
                return not self.outdated_by()
        raise OutputError(
            f"{self.folder} holds files that this batch did not make, of another recording or with "
            "other settings. Remove it, or choose another folder with -o."
        )

    def run(self) -> str:
        """Why it failed, or nothing."""
        if self.is_done():  # by a worker that was lost before it could say so
            return ""
        fingerprints = self._fingerprints()
        with writing(self.folder):
            self._make_room()
            self._note({"done": False})
            (self.folder / _SETTINGS).write_text(to_yaml(self.config), "utf-8")
            log = (self.folder / LOG).open("wb")
        options = "run", self.recording, "-c", self.folder / _SETTINGS, "-o", self.folder
        with (
            log,
            subprocess.Popen(
                [sys.executable, "-m", "mvlivo.cli.batch_job", *map(str, options)],
                cwd=self.working_folder,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            ) as process,
        ):
            status = process.wait()
        if status < 0:
            name = signal.Signals(-status).name
            return f"Its process was ended by {name}, perhaps for lack of memory."
        if status:
            printed = (self.folder / LOG).read_text("utf-8", "replace")
            _, is_error, cause = printed.rpartition("Error: ")
            return cause.strip() if is_error else f"It ended with status {status}; see its {LOG}."
        self._note({"done": True, **fingerprints})
        return ""

    def _make_room(self) -> None:
        """A whole result is set aside, and an unfinished one removed. Other files stay."""
        self.folder.mkdir(parents=True, exist_ok=True)
        paths = [path for name in _OWN_FILES if (path := self.folder / name).exists()]
        if self.has_ended_well:
            places = (self.folder / f"earlier_{number}" for number in itertools.count(1))
            (aside := next(place for place in places if not place.exists())).mkdir()
            for path in paths:
                path.rename(aside / path.name)
        for path in paths:
            path.unlink(missing_ok=True)
        shutil.rmtree(self.folder / checkpoint.FOLDER, ignore_errors=True)

    def _fingerprints(self) -> dict[str, str]:
        return {"code": _code_fingerprint(), "data": _data_fingerprint(self.recording)}

    def _note(self, facts: dict[str, object]) -> None:
        state = {"format_version": FORMAT_VERSION, "recording": str(self.recording), **facts}
        with whole_file(self.folder / _STATE) as file:
            file.write(json.dumps(state).encode())


_CHANGES = {"code": "mvlivo's code", "data": "the recording"}


def _state(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / _STATE).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


@functools.cache
def _code_fingerprint() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()


def _data_fingerprint(recording: Path) -> str:
    """Of the files' sizes and dates, since a bag may take many minutes to read."""
    paths = sorted(recording.rglob("*")) if recording.is_dir() else [recording]
    facts = [(path.stat().st_size, path.stat().st_mtime_ns) for path in paths if path.is_file()]
    return hashlib.sha256(repr(facts).encode()).hexdigest()
