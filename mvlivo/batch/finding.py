"""Finding recordings in folders, naming them, and finding their ground truth by those names."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from mvlivo.errors import InputError

_ENDINGS = (".bag", ".bag.active", ".mcap", ".db3", ".mcap.zstd", ".db3.zstd")
_TRUTH_SUFFIXES = (".txt", ".tum", ".csv")
_TRUTH_STEMS = ("ground_truth", "groundtruth", "leica_pose")  # in a folder of the recording's name


def named_recordings(inputs: Sequence[Path]) -> dict[str, Path]:
    """Where two share a name, their folders' names tell them apart."""
    found = [Path(os.path.abspath(each)) for path in inputs for each in _in(path)]
    by_file: dict[str, Path] = {}
    for path in sorted(found, key=Path.is_symlink):  # a link to a bag is no further bag
        by_file.setdefault(os.path.realpath(path), path)
    paths = sorted(by_file.values(), key=found.index)
    if not paths:
        raise InputError(f"There is no recording in {inputs[0]}. Name bags, or folders of them.")
    parts = {path: [*path.parent.parts[1:], _stem(path)] for path in paths}
    names = {path: _stem(path) for path in paths}
    for depth in range(2, max(map(len, parts.values())) + 1):
        counts = Counter(names.values())
        names = {p: "_".join(parts[p][-depth:]) if counts[n] > 1 else n for p, n in names.items()}
    counts = Counter(names.values())  # those that still share one differ in their ending
    return {f"{n}_{p.suffix[1:]}" if counts[n] > 1 else n: p for p, n in names.items()}


def truths_by_name(folder: Path) -> dict[str, Path]:
    """M2DGR has NAME.txt, and NTU VIRAL NAME/ground_truth.csv or result_NAME/leica_pose.csv."""
    if not folder.is_dir():
        raise InputError(f"--truth is {folder}, which is no folder. Name the one with the files.")
    found: dict[str, Path] = {}
    for path in sorted(folder.absolute().rglob("*"), key=lambda path: (len(path.parts), path)):
        if path.suffix in _TRUTH_SUFFIXES and path.stem in _TRUTH_STEMS:
            found.setdefault(path.parent.name.removeprefix("result_"), path)
        elif path.suffix in _TRUTH_SUFFIXES or (path / "oxts").is_dir():
            found.setdefault(path.name if path.is_dir() else path.stem, path)
    return found


def truth_for(name: str, recording: Path, truths: dict[str, Path]) -> Path | None:
    """A recording that lies alone in its folder may go by that folder's name."""
    names = [name, _stem(recording)]
    if recording.parent.name in truths and list(_in(recording.parent)) == [recording]:
        names.append(recording.parent.name)
    return next((truths[each] for each in names if each in truths), None)


def _in(path: Path) -> Iterator[Path]:
    """A path that is no folder counts as a recording, so that a wrong one gets its row."""
    try:
        children = sorted(each for each in path.iterdir() if not each.name.startswith("."))
    except OSError:
        yield path
        return
    marks = ("metadata.yaml", "velodyne_points", *(f"{path.name}_0{end}" for end in _ENDINGS[2:]))
    if any(child.name in marks for child in children):
        yield path
        return
    for child in children:
        if child.is_dir():
            yield from _in(child)
        elif child.name.endswith(_ENDINGS):
            yield child


def _stem(path: Path) -> str:
    ending = next((each for each in _ENDINGS if path.name.endswith(each)), "")
    return path.name.removesuffix(ending) or "recording"
