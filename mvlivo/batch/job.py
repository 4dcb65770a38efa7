"""One recording of a batch. It runs in a process of its own, so that a crash costs no other."""

import json
import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from mvlivo.errors import OutputError
from mvlivo.results.folder import FORMAT_VERSION, whole_file, writing

_STATE, _SETTINGS, LOG = "batch.json", "batch_config.yaml", "log.txt"


@dataclass(frozen=True)
class Job:
    recording: Path
    folder: Path
    settings: str  # as YAML
    working_folder: Path  # that relative paths in them start from

    def is_done(self) -> bool:
        """Raises if the folder holds something else, since that must not be replaced."""
        with writing(self.folder):
            if not self.folder.exists() or not any(self.folder.iterdir()):
                return False
        try:
            state = json.loads((self.folder / _STATE).read_bytes())
            settings = (
                (self.folder / _SETTINGS).read_text("utf-8") if state["done"] else self.settings
            )
            if (state["recording"], settings) == (str(self.recording), self.settings):
                return bool(state["done"])
        except (OSError, ValueError, LookupError, TypeError):
            pass
        raise OutputError(
            f"{self.folder} holds files that this batch did not make, of another recording or with "
            "other settings. Remove it, or choose another folder with -o."
        )

    def run(self) -> str:
        """Why it failed, or nothing."""
        if self.is_done():  # by a worker that was lost before it could say so
            return ""
        with writing(self.folder):
            shutil.rmtree(self.folder, ignore_errors=True)
            self.folder.mkdir(parents=True)
            self._note(done=False)
            (self.folder / _SETTINGS).write_text(self.settings, "utf-8")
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
        self._note(done=True)
        return ""

    def _note(self, done: bool) -> None:
        state = {"format_version": FORMAT_VERSION, "recording": str(self.recording), "done": done}
        with whole_file(self.folder / _STATE) as file:
            file.write(json.dumps(state).encode())
