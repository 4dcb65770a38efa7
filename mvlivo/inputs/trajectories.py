"""Trajectories and ground truth as text: TUM, M2DGR's forms and NTU VIRAL's CSV."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mvlivo.config.text import read_text
from mvlivo.errors import InputError

MAX_BYTES = 500_000_000
# The columns of time, x, y, z, qx, qy, qz, qw, by the number of columns. Ten are NTU VIRAL's:
# the time of recording, a sequence number, the stamp, and the pose.
_LAYOUTS = {4: [0, 1, 2, 3], 8: list(range(8)), 10: list(range(2, 10))}
_NUMBER = re.compile(r"[-+]?(\d|\.\d|nan|inf)", re.IGNORECASE)


class PoseSeries(NamedTuple):
    times: np.ndarray  # (N,) s, rising
    positions: np.ndarray  # (N, 3)
    quaternions_xyzw: np.ndarray | None  # None if the file holds positions alone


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
    quaternions = table[:, 4:]
    has_attitude = np.allclose(np.linalg.norm(quaternions, axis=1), 1, atol=0.01)
    return PoseSeries(
        table[:, 0] / per_second, table[:, 1:4], quaternions if has_attitude else None
    )


def _table(path: Path) -> np.ndarray:
    """Rows of t, x, y, z and perhaps qx, qy, qz, qw."""
    rows: list[list[float]] = []
    columns: list[int] = []
    width = 0
    for number, line in enumerate(read_text(path, MAX_BYTES, InputError).split("\n"), 1):
        cells = _cells(line.partition("#")[0])
        numbers = sum(bool(_NUMBER.match(cell)) for cell in cells)
        if numbers < max(len(cells) / 2, 2) or cells[0].startswith(
            ("%", "//")
        ):  # a header or a title
            if not rows and (named := _named_columns(names := _cells(line.lstrip("#%/ ")))):
                columns, width = named, len(names)
            continue
        if not rows and len(cells) != width:
            columns, width = _LAYOUTS.get(len(cells), []), len(cells)
        if not columns:
            raise InputError(
                f"{path} has {width} columns. It needs `t x y z qx qy qz qw`, `t x y z`, "
                "or a header "
                "with those names, and points for decimals."
            )
        if len(cells) != width:
            raise InputError(
                f"Line {number} of {path} has {len(cells)} values, not {width}. Mend or remove it."
            )
        try:
            rows.append([float(cells[column]) for column in columns])
        except ValueError as error:
            raise InputError(f"Line {number} of {path}: {error}. Mend or remove it.") from None
    if not rows:
        raise InputError(f"{path} holds no poses. Each line must be like `t x y z qx qy qz qw`.")
    return np.array(rows)


def _named_columns(names: list[str]) -> list[int]:
    def column(pattern: str) -> int:
        return next((k for k, name in enumerate(names) if re.fullmatch(pattern, name.lower())), -1)

    stamp = column(r".*stamp")  # NTU VIRAL also has a `time`, which is that of recording
    place = [stamp if stamp >= 0 else column(r"t|time")]
    place += [column(rf"([tp]_?|.*position\.)?{axis}") for axis in "xyz"]
    attitude = [column(rf"(q_?|.*orientation\.){axis}") for axis in "xyzw"]
    return [] if -1 in place else place + attitude * (-1 not in attitude)


def _cells(line: str) -> list[str]:
    line = line.replace('"', " ").replace("|", " ")
    if (
        re.search(r"\d[;\s]+[-+\d]", line) and "." not in line
    ):  # commas that do not separate are decimal
        line = line.replace(",", ".")
    return line.replace(",", " ").replace(";", " ").split()
