"""`mvlivo atlas`."""

import contextlib
from datetime import datetime
from pathlib import Path

import numpy as np

from mvlivo.cli.terminal import say
from mvlivo.errors import ConfigError, InputError
from mvlivo.geometry import se3, so3
from mvlivo.maps.atlas_editing import join_run, remove_run
from mvlivo.results.atlas import Atlas, AtlasWriter


def edit_and_list(folder: Path, remove: str, join: str, pose: tuple[float, ...] | None) -> None:
    if bool(join) != bool(pose) or (join and remove):
        raise ConfigError("Give --join together with --pose, or else --remove by itself.")
    if not np.isfinite(pose or ()).all():
        raise ConfigError(f"--pose is {pose}, but it takes finite numbers only.")
    if not (size := Atlas(folder, None).voxel_size_m):
        raise InputError(f"{folder} holds no atlas.json. Name a folder that `--atlas` has filled.")
    if remove or join:
        with contextlib.closing(AtlasWriter(folder, size)) as writer:
            number = _number_of(remove or join, writer.read())
            if pose is None:
                remove_run(writer, number)
                say(f"Took run {number + 1} out.")
            else:
                guess = se3.pose(so3.exp(np.radians([0, 0, pose[3]])), pose[:3])
                loops, T = join_run(writer, number, guess)
                place = " ".join(f"{value:.2f}" for value in T[:3, 3])
                yaw = np.degrees(np.arctan2(T[1, 0], T[0, 0]))
                say(f"Joined run {number + 1} by {loops} loops, at {place} m and {yaw:.1f} deg.")
    _list(Atlas(folder, size))


def _number_of(run: str, atlas: Atlas) -> int:
    numbers = [str(k + 1) for k in range(len(atlas.runs))]
    names = numbers if run in numbers else [each.label.name for each in atlas.runs]
    if names.count(run) != 1:
        raise InputError(
            f"{names.count(run)} of the atlas's {len(names)} runs have the number or the name "
            f"{run!r}. Give a number that `mvlivo atlas` lists."
        )
    return names.index(run)


def _list(atlas: Atlas) -> None:
    runs, graph = atlas.load_by_run()
    atlas.check_points()
    maps, first = graph.maps().tolist() if runs else [], 0
    rows = [["Run", "Name", "Date", "Keyframes", "MB", "Map"]]
    for number, (run, keyframes) in enumerate(zip(atlas.runs, runs, strict=True), 1):
        stats = [(atlas.folder / file.name).stat() for file in run.files]
        date = run.label.date or f"{datetime.fromtimestamp(stats[0].st_mtime):%Y-%m-%d %H:%M}"
        size, own_map = (
            sum(each.st_size for each in stats),
            [*dict.fromkeys(maps)].index(maps[first]),
        )
        cells = (
            number,
            run.label.name or "-",
            date,
            len(keyframes),
            f"{size / 1e6:.1f}",
            own_map + 1,
        )
        rows.append(list(map(str, cells)))
        first += len(keyframes)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say("  ".join(map(str.ljust, row, widths)).rstrip(), "bold" * (row is rows[0]))
