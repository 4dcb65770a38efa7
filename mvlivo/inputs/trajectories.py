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


class Track(NamedTuple):
    times: np.ndarray  # (N,) s, rising
    positions: np.ndarray  # (N, 3)
    quaternions_xyzw: np.ndarray | None  # None if the file holds positions alone


def read_track(path: Path) -> Track:
    table = _table(path)
    if table.shape[1] not in _LAYOUTS:
        raise InputError(
            f"{path} has {table.shape[1]} columns. It needs `t x y z qx qy qz qw`, `t x y z`, or "
            "NTU VIRAL's ten, with points for decimals."
        )
    table = table[:, _LAYOUTS[table.shape[1]]]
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
    return Track(table[:, 0] / per_second, table[:, 1:4], quaternions if has_attitude else None)


def _table(path: Path) -> np.ndarray:
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path, MAX_BYTES, InputError).split("\n"), 1):
        cells = _cells(line.partition("#")[0])
        if not cells or cells[0].startswith(("%", "//")):
            continue
        try:
            rows.append([float(cell) for cell in cells])
        except ValueError:
            if sum(bool(_NUMBER.match(cell)) for cell in cells) < max(len(cells) / 2, 3):
                continue  # a header or a title
            raise InputError(
                f"Line {number} of {path} is not all numbers: {line[:120]!r}. Mend it."
            ) from None
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"Line {number} of {path} has {len(rows[-1])} values, but the first pose has "
                f"{len(rows[0])}. Mend or remove it."
            )
    if not rows:
        raise InputError(f"{path} holds no poses. Each line must be like `t x y z qx qy qz qw`.")
    return np.array(rows)


def _cells(line: str) -> list[str]:
    line = line.replace('"', " ").replace("|", " ")
    if (
        re.search(r"\d[;\s]+[-+\d]", line) and "." not in line
    ):  # commas that do not separate are decimal
        line = line.replace(",", ".")
    return line.replace(",", " ").replace(";", " ").split()
