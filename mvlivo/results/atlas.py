"""The atlas folder: files that never change, and a manifest that is replaced in one step."""

import fcntl
import hashlib
import json
import os
import re
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from mvlivo.errors import InputError, OutputError
from mvlivo.measurements import MAP_POINT
from mvlivo.results.atlas_arrays import read_arrays, write_arrays
from mvlivo.results.folder import writing
from mvlivo.results.label import Label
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
    label: Label = Label()

    @property
    def files(self) -> tuple[StoredFile, StoredFile]:
        return self.arrays, self.points


class NewRun(NamedTuple):
    keyframes: list[Keyframe]
    graph: Graph  # of all the keyframes up to its last
    points: Iterable[np.ndarray]
    label: Label


class Atlas:
    """The runs that the manifest named when this was made."""

    def __init__(self, folder: Path, voxel_size_m: float | None) -> None:
        """Without a voxel size, it takes the atlas's."""
        self.folder, self.voxel_size_m = folder, voxel_size_m or 0.0
        self.runs = self._read_manifest() if (folder / _MANIFEST).exists() else []

    def load(self) -> tuple[list[Keyframe], Graph]:
        """Every run's keyframes, and the graph that the last run left."""
        runs, graph = self.load_by_run()
        return [keyframe for run in runs for keyframe in run], graph

    def load_by_run(self) -> tuple[list[list[Keyframe]], Graph]:
        runs, graph = list[list[Keyframe]](), Graph()
        for run in self.runs:
            path = self._checked(run.arrays)
            try:
                keyframes, graph = read_arrays(path, len(graph.nodes))
            except ValueError as error:
                raise self._damaged(f"{path.name} {error}") from None
            runs.append(keyframes)
        return runs, graph

    def check_points(self) -> None:
        for run in self.runs:
            self._checked(run.points)

    def points(self, only: Run | None = None) -> Iterator[np.ndarray]:
        """MAP_POINT records, each in the frame of the keyframe that its `step` names."""
        for run in [only] if only else self.runs:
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
                Run(
                    StoredFile(**run["arrays"]),
                    StoredFile(**run["points"]),
                    Label(*(str(run.get("label", {}).get(key, "")) for key in Label._fields)),
                )
                for run in manifest["runs"]
            ]
            if not all(_OWN_FILE.fullmatch(file.name) for run in runs for file in run.files):
                raise ValueError("it names a file that is not the atlas's")
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise self._damaged(f"{_MANIFEST} cannot be read ({error})") from None
        self.voxel_size_m = self.voxel_size_m or stored_size
        if stored_size != self.voxel_size_m:
            raise InputError(
                f"The atlas {self.folder} was made with map.voxel_size_m {stored_size}, so its "
                f"descriptors do not suit {self.voxel_size_m}. Set it to {stored_size}."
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
        self,
        base: Atlas,
        keyframes: list[Keyframe],
        graph: Graph,
        points: Iterator[np.ndarray],
        label: Label | None = None,
    ) -> None:
        """Make the atlas `base` and one more run. An earlier save of that run is replaced."""
        runs, own = self.read().runs, (label or Label()).id
        if runs[: len(base.runs)] != base.runs or any(
            own and run.label.id != own for run in runs[len(base.runs) :]
        ):
            raise OutputError(
                f"The atlas {self._folder} was moved or changed during the run, so the run is "
                "not added to it. Put it back, and repeat the run."
            )
        self.replace(base.runs, [NewRun(keyframes, graph, points, label or Label())])

    def replace(self, kept: list[Run], new: Iterable[NewRun]) -> None:
        """In one step, so that a crash leaves the atlas as it was."""
        stem, runs, written = uuid.uuid4().hex, self.read().runs, list(kept)
        with writing(self._folder):
            draft = self._folder / f"{stem}.json"
            draft.touch()
            try:
                for run in new:
                    written.append(self._write_run(stem, run))
                    stem = uuid.uuid4().hex
                self._write(draft.name, lambda file: file.write(self._manifest(written)))
                self._sync_folder()
                draft.replace(self._folder / _MANIFEST)
                runs = written
                self._sync_folder()
            finally:
                self._remove_all_but(runs)

    def _write_run(self, stem: str, run: NewRun) -> Run:
        chunks = (chunk[_KEPT_FIELDS].astype(_POINT).tobytes() for chunk in run.points)
        return Run(
            self._write(f"{stem}.npz", lambda file: write_arrays(file, run.keyframes, run.graph)),
            self._write(f"{stem}.points", lambda file: file.writelines(chunks)),
            run.label,
        )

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
        wanted = {file.name for run in runs for file in run.files}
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
