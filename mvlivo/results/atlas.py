"""The atlas folder: files that never change, and a manifest that is replaced in one step."""

import fcntl
import hashlib
import json
import os
import re
import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from mvlivo.errors import InputError, OutputError
from mvlivo.measurements import MAP_POINT
from mvlivo.results.atlas_arrays import read_arrays, write_arrays
from mvlivo.results.folder import writing
from mvlivo.slam.graph import Graph
from mvlivo.slam.keyframe import Keyframe

FORMAT_VERSION = 1
_MANIFEST, _LOCK = "atlas.json", "lock"
_OWN_FILE = re.compile(r"[0-9a-f]{32}\.(npz|points|json)")
_POINT = np.dtype(
    [("position", "<f4", 3), ("colour", "<f4", 3), ("precision", "<f4"), ("keyframe", "<u4")]
)
_KEPT_FIELDS = ["position", "colour", "precision", "step"]  # of MAP_POINT
_CHUNK_POINTS = 500_000


class StoredFile(NamedTuple):
    name: str
    sha256: str


class Run(NamedTuple):
    arrays: StoredFile
    points: StoredFile


class Atlas:
    """The runs that the manifest named when this was made."""

    def __init__(self, folder: Path, voxel_size_m: float) -> None:
        self.folder, self._voxel_size_m = folder, voxel_size_m
        self.runs = self._read_manifest() if (folder / _MANIFEST).exists() else []

    def load(self) -> tuple[list[Keyframe], Graph]:
        """Every run's keyframes, and the graph that the last run left."""
        keyframes, graph = list[Keyframe](), Graph()
        for run in self.runs:
            path = self._checked(run.arrays)
            try:
                more, graph = read_arrays(path, len(keyframes))
            except ValueError as error:
                raise self._damaged(f"{path.name} {error}") from None
            keyframes += more
        return keyframes, graph

    def check_points(self) -> None:
        for run in self.runs:
            self._checked(run.points)

    def points(self) -> Iterator[np.ndarray]:
        """MAP_POINT records, each in the frame of the keyframe that its `step` names."""
        for run in self.runs:
            try:
                with (self.folder / run.points.name).open("rb") as file:
                    while len(chunk := np.fromfile(file, _POINT, _CHUNK_POINTS)):
                        points = np.zeros(len(chunk), MAP_POINT)
                        points[_KEPT_FIELDS] = chunk
                        yield points
            except OSError as error:
                raise self._unreadable(run.points, error) from None

    def _read_manifest(self) -> list[Run]:
        try:
            manifest = json.loads((self.folder / _MANIFEST).read_bytes())
            if manifest["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"The atlas {self.folder} has format {manifest['format_version']}, and this "
                    f"mvlivo reads up to {FORMAT_VERSION}. Upgrade mvlivo."
                )
            stored_size = float(manifest["voxel_size_m"])
            runs = [
                Run(*(StoredFile(**run[key]) for key in Run._fields)) for run in manifest["runs"]
            ]
            if not all(_OWN_FILE.fullmatch(file.name) for run in runs for file in run):
                raise ValueError("it names a file that is not the atlas's")
        except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
            raise self._damaged(f"{_MANIFEST} cannot be read ({error})") from None
        if stored_size != self._voxel_size_m:
            raise InputError(
                f"The atlas {self.folder} was made with map.voxel_size_m {stored_size}, so its "
                f"descriptors do not suit {self._voxel_size_m}. Set it to {stored_size}."
            )
        return runs

    def _checked(self, stored: StoredFile) -> Path:
        try:
            if _digest(self.folder / stored.name) != stored.sha256:
                raise self._damaged(f"{stored.name} has changed since it was written")
        except OSError as error:
            raise self._unreadable(stored, error) from None
        return self.folder / stored.name

    def _unreadable(self, stored: StoredFile, error: OSError) -> InputError:
        return self._damaged(f"{stored.name} cannot be read ({error.strerror})")

    def _damaged(self, cause: str) -> InputError:
        return InputError(
            f"The atlas {self.folder} is damaged: {cause}. Restore it from a copy, or map anew "
            "into another folder."
        )


class AtlasWriter:
    """Holds the folder against other writers until it is closed, or the process ends."""

    def __init__(self, folder: Path, voxel_size_m: float) -> None:
        self._folder, self._voxel_size_m = folder, voxel_size_m
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            names = {path.name for path in folder.iterdir() if not path.name.startswith(".")}
            # A first save that crashed leaves a draft; a manifest that was deleted does not.
            if _MANIFEST not in names and names - {_LOCK} and not _crashed_in_first_save(names):
                raise InputError(
                    f"{folder} holds files but no {_MANIFEST}, so it is no atlas, or a damaged "
                    "one. Name an atlas, or a new folder."
                )
            tempfile.TemporaryFile(dir=folder, prefix=".").close()  # fail now, not after the run
            self._lock = (folder / _LOCK).open("a")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self.close()
            raise OutputError(
                f"Another run is adding to the atlas {folder}. Wait for it to end."
                if isinstance(error, BlockingIOError)
                else f"Cannot lock the atlas {folder}: {error.strerror}. Keep it on a local disk."
            ) from None

    def close(self) -> None:
        self._lock.close()

    def read(self) -> Atlas:
        return Atlas(self._folder, self._voxel_size_m)

    def store(
        self, base: Atlas, keyframes: list[Keyframe], graph: Graph, points: Iterator[np.ndarray]
    ) -> None:
        """Make the atlas `base` and one more run. An earlier save of that run is replaced."""
        stem, runs = uuid.uuid4().hex, self.read().runs
        if runs[: len(base.runs)] != base.runs:
            raise OutputError(
                f"The atlas {self._folder} was moved or replaced during the run, so the run is "
                "not added to it. Put it back, and repeat the run."
            )
        with writing(self._folder):
            draft = self._folder / f"{stem}.json"
            draft.touch()
            try:
                run = Run(
                    self._write(f"{stem}.npz", lambda file: write_arrays(file, keyframes, graph)),
                    self._write(
                        f"{stem}.points",
                        lambda file: file.writelines(
                            chunk[_KEPT_FIELDS].astype(_POINT).tobytes() for chunk in points
                        ),
                    ),
                )
                self._write(draft.name, lambda file: file.write(self._manifest([*base.runs, run])))
                self._sync_folder()
                draft.replace(self._folder / _MANIFEST)
                runs = [*base.runs, run]
                self._sync_folder()
            finally:
                self._remove_all_but(runs)

    def _manifest(self, runs: list[Run]) -> bytes:
        listed = [{key: file._asdict() for key, file in run._asdict().items()} for run in runs]
        head = {"format_version": FORMAT_VERSION, "voxel_size_m": self._voxel_size_m}
        return json.dumps(head | {"runs": listed}, indent=2).encode() + b"\n"

    def _write(self, name: str, fill: Callable[[BinaryIO], object]) -> StoredFile:
        with (self._folder / name).open("wb") as file:
            fill(file)
            file.flush()
            os.fsync(file.fileno())
        return StoredFile(name, _digest(self._folder / name))

    def _sync_folder(self) -> None:
        descriptor = os.open(self._folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def _remove_all_but(self, runs: list[Run]) -> None:
        """What a crash or an earlier save left behind."""
        wanted = {file.name for run in runs for file in run}
        for path in sorted(self._folder.iterdir(), key=lambda path: path.suffix == ".json"):
            if _OWN_FILE.fullmatch(path.name) and path.name not in wanted:
                path.unlink()


def _crashed_in_first_save(names: set[str]) -> bool:
    return all(
        _OWN_FILE.fullmatch(name) and f"{Path(name).stem}.json" in names for name in names - {_LOCK}
    )


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()
