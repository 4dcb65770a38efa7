"""Trajectories and ground truth as text: TUM, and the CSV files of datasets and programs."""

import re
from array import array
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from statistics import mode
from typing import NamedTuple

import numpy as np

from mvlivo.config.text import read_text
from mvlivo.errors import InputError
from mvlivo.geometry import earth

MAX_BYTES = 500_000_000
_ROWS_TO_LOOK_AT = 10_000  # for the number of columns
_EARTH_RADIUS_M = 6.37e6
# The columns of time, its nanoseconds or -1, x, y, z, qx, qy, qz, qw, by the number of columns.
_LAYOUTS = {
    4: [0, -1, 1, 2, 3],
    8: [0, -1, *range(1, 8)],
    10: [2, -1, *range(3, 10)],  # NTU VIRAL's: the time of recording and a number come first
    17: [0, -1, 1, 2, 3, 5, 6, 7, 4],  # EuRoC's
}
# Columns' names. NTU VIRAL has a stamp, and also a `time`, which is that of recording.
_TIMES = r".*stamp(_?[mun]?s|_sec)?", r"(.*[._])?sec(ond)?s?", r"(t|(.*_)?time)(_?[mun]?s)?"
_PLACE = tuple(
    rf"([tp]_?|p_\w+_|(.*[._])?(pos|position|trans|translation)[._]?)?{axis}(_m)?|{word}"
    for axis, word in zip("xyz", ("east(ing)?", "north(ing)?", "up|height|altitude"), strict=True)
)
_GEODETIC = tuple(
    rf"(.*[._])?({word})(_deg|_m)?"
    for word in ("lat|latitude", "lon|lng|long|longitude", "alt|altitude|height|h")
)
_ATTITUDE = tuple(
    rf"(q_?|q_\w+_|(.*[._])?(quat|quaternion|ori|orientation|rot|rotation)[._]?){axis}"
    for axis in "xyzw"
)
_COUNTING = ["1", "2", "3"]
_UNIT = re.compile(r"\s*(\[.*?\]|\(.*?\))")
_NUMBER = re.compile(r"[-+]?(\d|\.\d|nan|inf)", re.IGNORECASE)


class PoseSeries(NamedTuple):
    times: np.ndarray  # (N,) s, rising
    positions: np.ndarray  # (N, 3)
    quaternions_xyzw: np.ndarray | None  # None if the file holds positions alone

    @property
    def is_ecef(self) -> bool:
        return bool(abs(np.linalg.norm(self.positions[0]) / _EARTH_RADIUS_M - 1) < 0.005)


def read_poses(path: Path) -> PoseSeries:
    table = _table(path)
    table = table[np.isfinite(table).all(1)]  # a tracker that has lost its target writes NaN
    table = table[np.unique(table[:, 0], return_index=True)[1]]
    if len(table) < 3:
        raise InputError(
            f"{path} holds {len(table)} poses with distinct times, but 3 are needed. A spreadsheet "
            "may have rounded the stamps."
        )
    # Seconds since 1970 stay below 1e11, so larger stamps are in ms, us or ns.
    per_second = next((unit for unit in (1, 1e3, 1e6) if table[-1, 0] < 1e11 * unit), 1e9)
    return PoseSeries(table[:, 0] / per_second, table[:, 1:4], _attitudes(table[:, 4:]))


def _attitudes(quaternions: np.ndarray) -> np.ndarray | None:
    """A few bad ones, as in M2DGR's Vicon files, give way to the last good one."""
    is_good = np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 0.01
    if is_good.mean() <= 0.5:
        return None
    rows = np.where(is_good, np.arange(len(is_good)), is_good.argmax())
    return quaternions[np.maximum.accumulate(rows)]


def _table(path: Path) -> np.ndarray:
    """Rows of t, x, y, z and perhaps qx, qy, qz, qw."""
    headers: list[tuple[list[str], bool]] = []  # their names, and whether they are comments
    later = _rows(read_text(path, MAX_BYTES, InputError), headers)
    rows = dict(islice(later, _ROWS_TO_LOOK_AT))  # by the line's number
    if not rows:
        raise InputError(f"{path} holds no poses. Each line must be like `t x y z qx qy qz qw`.")
    width = mode(map(_filled, rows.values()))
    length = mode(map(len, rows.values()))  # with the columns at the end that are left empty
    fitting = [(head[:width], rest) for head, rest in headers if width <= _filled(head) <= length]
    columns, is_geodetic = _header_columns(path, fitting[::-1])
    if not (columns := columns or _usual_columns(width, rows)):
        raise InputError(
            f"{path} has {width} columns. It needs `t x y z qx qy qz qw`, `t x y z`, or a header "
            "with those names, and points for decimals."
        )
    table = array("d")
    for number, cells in chain(rows.items(), later):
        if not _filled(cells) <= width <= len(cells):
            raise InputError(
                f"Line {number} of {path} has {len(cells)} values, not {width}. Fix or remove it."
            )
        try:  # an empty cell is how many programs write NaN
            time, fraction, *pose = (float(cells[k] or "nan") if k >= 0 else 0.0 for k in columns)
        except ValueError as error:
            raise InputError(f"Line {number} of {path}: {error}. Fix or remove it.") from None
        table.extend([time + fraction * 1e-9, *pose])
    poses = np.frombuffer(table).reshape(-1, len(columns) - 1)
    if is_geodetic:  # the attitudes would be in other axes, so they are left out
        return np.column_stack([poses[:, 0], earth.to_ecef(poses[:, 1:4])])
    return poses


def _rows(text: str, headers: list[tuple[list[str], bool]]) -> Iterator[tuple[int, list[str]]]:
    """The lines of numbers, one at a time. Those before the first go to `headers`."""
    has_begun = False
    for number, found in enumerate(re.finditer("(.*)\n", text), 1):
        cells = _cells((line := found[1]).partition("#")[0])
        numbers = sum(bool(_NUMBER.match(cell)) or not cell for cell in cells)
        is_row = numbers >= max(len(cells) / 2, 2) and any(map(_NUMBER.match, cells))
        if is_row and not cells[0].startswith(("%", "//")):
            has_begun = True
            yield number, cells
        elif not has_begun:  # a header or a title
            names = _cells(_UNIT.sub("", line.lstrip("#%/ ")).lower())
            headers.append((names, line.lstrip().startswith(("#", "%", "//"))))


def _header_columns(path: Path, headers: list[tuple[list[str], bool]]) -> tuple[list[int], bool]:
    """Also whether they hold latitude and longitude. Names that are not known are not guessed."""
    for names, _ in headers:
        for place in (_PLACE, _GEODETIC):
            if columns := _named_columns(names, place):
                return columns, place is _GEODETIC
    for names, is_comment in headers:
        patterns = (*_TIMES, *_PLACE, *_GEODETIC, *_ATTITUDE)
        known = sum(any(re.fullmatch(each, name) for each in patterns) for name in names)
        if known >= 2 or not (is_comment or all(name.isdecimal() for name in names[1:])):
            raise InputError(
                f"The header of {path} names {', '.join(names):.200}, which does not give a time "
                "and three coordinates. Name them t, x, y, z and perhaps qx, qy, qz, qw; or t, "
                "latitude, longitude, altitude."
            )
    return [], False


def _filled(cells: list[str]) -> int:
    """How many there are up to the last that is not empty."""
    return next((len(cells) - k for k, cell in enumerate(reversed(cells)) if cell), 0)


def _usual_columns(width: int, rows: dict[int, list[str]]) -> list[int]:
    """Without a header. One more column in front is a row's number, or the whole seconds."""
    if width not in (5, 9):
        return _LAYOUTS.get(width, [])
    (first, _), *_ = leading = [cells[:2] for cells in islice(rows.values(), 3)]
    if first in ("0", "1") and [each[0] for each in leading[1:]] == _COUNTING[int(first) :][:2]:
        return [1, -1, *range(2, width)]
    return list(range(width)) if all(cell.isdecimal() for cell in chain(*leading)) else []


def _named_columns(names: list[str], place_patterns: tuple[str, ...]) -> list[int]:
    def column(pattern: str) -> int:
        return next((k for k, name in enumerate(names) if re.fullmatch(pattern, name)), -1)

    time = next((k for k in map(column, _TIMES) if k >= 0), -1)
    place, attitude = list(map(column, place_patterns)), list(map(column, _ATTITUDE))
    fraction = column(r"(.*[._])?n(ano)?secs?") if "sec" in names[time] else -1
    return (
        [] if -1 in (time, *place) else [time, fraction, *place] + attitude * (-1 not in attitude)
    )


def _cells(line: str) -> list[str]:
    line = line.replace('"', "").replace("|", " ").strip()
    if re.search(r"\d[;\s]+[-+\d]", line) and "." not in line:  # such commas are decimal
        line = line.replace(",", ".")
    return re.split(r"\s*[,;]\s*|\s+", line)
