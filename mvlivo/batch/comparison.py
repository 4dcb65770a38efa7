"""Batches side by side."""

from collections.abc import Mapping, Sequence
from statistics import fmean

from mvlivo.batch.table import Row


def side_by_side(batches: Mapping[str, Sequence[Row]]) -> str:
    """Their ATEs as a Markdown table. The means are over the recordings that all have scored."""
    scored = [{row.name: row for row in rows if row.ate_m is not None} for rows in batches.values()]
    names = dict.fromkeys(row.name for rows in batches.values() for row in rows)
    shared = [name for name in names if all(name in each for each in scored)]
    lines = [["ATE, m", *batches]]
    for name in names:
        lines.append(
            [name, *(f"{each[name].ate_m:.4f}" if name in each else "" for each in scored)]
        )
    if shared:
        means = (fmean(each[name].ate_m or 0.0 for name in shared) for each in scored)
        lines.append([f"Mean of {len(shared)}", *(f"{mean:.4f}" for mean in means)])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    text = "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
    if any(len({each[name].protocol for each in scored}) > 1 for name in shared):
        text += "\nThey were not scored under one protocol. Use --rescore on each."
    return text
