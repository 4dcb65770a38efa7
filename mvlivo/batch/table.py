"""A row for each recording, as results.csv and as a page."""

import csv
import io
import json
import re
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple
from urllib.parse import quote
from xml.etree.ElementTree import Element

from PIL import Image

from mvlivo.config.sections import EvalConfig
from mvlivo.config.text import read_text
from mvlivo.errors import InputError, MvlivoError
from mvlivo.geometry.statistics import rms
from mvlivo.inputs.trajectories import read_poses
from mvlivo.journal import printable
from mvlivo.results.folder import whole_file
from mvlivo.results.report.markup import document, in_words, picture, section, table, tag
from mvlivo.tools.evaluation import evaluate, read_truth

_PICTURE_PX = 1000


class Row(NamedTuple):
    name: str
    status: str  # ok, failed or waiting
    ate_m: float | None = None
    truth_coverage: float | None = None
    scans: int | None = None
    cpu_ms_per_scan: float | None = None
    peak_memory_mb: int | None = None
    warnings: tuple[str, ...] = ()
    protocol: str = ""


def finished_row(folder: Path, truth: Path | None, protocol: EvalConfig) -> Row:
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        cost = round(1e3 * sum(summary["stage_cpu_s"].values()) / summary["scans"], 1)
        row = Row(
            folder.name,
            "ok",
            None,
            None,
            summary["scans"],
            cost,
            summary["peak_memory_mb"],
            tuple(summary["warnings"]),
        )
    except (OSError, ValueError, LookupError) as error:
        text = f"Its summary.json cannot be read ({error}). Remove its folder, and run again."
        return Row(folder.name, "failed", warnings=(text,))
    if truth is None:
        return row
    try:
        score = evaluate(read_poses(folder / "trajectory.tum"), read_truth(truth), protocol, 1.0)
    except MvlivoError as error:
        return row._replace(warnings=(*row.warnings, f"There is no ATE. {error}"))
    return row._replace(
        ate_m=round(rms(score.errors), 6),
        truth_coverage=round(score.coverage, 3),
        warnings=row.warnings + score.warnings,
        protocol=str(score.protocol),
    )


def mean_text(rows: Sequence[Row]) -> str:
    """Empty without any ATE."""
    if not (ates := [row.ate_m for row in rows if row.ate_m is not None]):
        return ""
    return f"The mean ATE is {fmean(ates):.4f} m, over {len(ates)} of {len(rows)} recordings."


def read_csv(folder: Path) -> list[Row]:
    def row(cells: dict[str, str]) -> Row:
        numbers = [json.loads(cells[key] or "null") for key in Row._fields[2:-2]]
        name, warnings = (
            re.sub(r"^'(?=\s*[=+@-])", "", cells[key]) for key in ("name", "warnings")
        )
        rest = (warnings,) * bool(warnings), cells.get("protocol") or ""
        return Row._make((name, cells["status"], *numbers, *rest))

    path = folder / "results.csv"
    try:
        return list(map(row, csv.DictReader(io.StringIO(read_text(path, 10**8, InputError)))))
    except (ValueError, LookupError, TypeError, csv.Error) as error:
        raise InputError(
            f"{path} is no table of `mvlivo batch` ({error!r}). Remove it, and make it anew with "
            "--rescore."
        ) from None


def write_csv(folder: Path, rows: Sequence[Row]) -> None:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(Row._fields)
    writer.writerows(
        (_text(row.name), *row[1:-2], _text(" ".join(row.warnings)), row.protocol) for row in rows
    )
    with whole_file(folder / "results.csv") as file:
        file.write(text.getvalue().encode())


def write_page(folder: Path, rows: Sequence[Row]) -> None:
    def overview(number: int, row: Row) -> Element:
        cells = row.status, "" if row.ate_m is None else f"{row.ate_m:.3f}", str(len(row.warnings))
        link = tag("a", row.name, href=f"#run-{number}")
        return tag("tr", tag("td", link), *(tag("td", cell) for cell in cells))

    head = tag("tr", *(tag("th", text) for text in ("Name", "Status", "ATE (m)", "Warnings")))
    body = map(overview, range(len(rows)), rows)
    summary = section("Recordings", tag("table", head, *body), tag("p", mean_text(rows)))
    details = (_details(folder, number, row) for number, row in enumerate(rows))
    with whole_file(folder / "results.html") as file:
        file.write(document("batch", folder.name, summary, *details).encode())


def _details(folder: Path, number: int, row: Row) -> Element:
    facts = {key: value for key, value in row._asdict().items() if key not in ("name", "warnings")}
    parts = [table({in_words(key): v for key, v in facts.items() if v not in (None, "")})]
    parts.append(tag("ul", *(tag("li", text) for text in row.warnings)))
    if row.status == "ok":
        address = f"./{quote(row.name, errors='surrogateescape')}/report.html"
        parts.append(tag("a", "Its report", href=address))
        if (path := folder / row.name / "map.png").is_file():
            with Image.open(path) as image:
                image.thumbnail((_PICTURE_PX, _PICTURE_PX))
                parts.append(picture(image.convert("RGB"), "Its map"))
    return tag("section", tag("h2", row.name), *parts, id=f"run-{number}")


def _text(cell: str) -> str:
    """A spreadsheet would take these for the start of a formula."""
    return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + printable(cell)
