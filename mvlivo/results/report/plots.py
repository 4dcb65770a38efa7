"""Plots as inline SVG. Labels are HTML, so that they keep their size on a narrow screen.

Every run draws these. They take 0.03 s of CPU time, where matplotlib takes 0.6 s to load and draw
them, and its pictures would follow neither the page's width nor its dark scheme.
"""

import math
from xml.etree.ElementTree import Element

import numpy as np

from mvlivo.results.report.markup import tag

Limits = tuple[float, float]
_UNITS = 1000  # across a plot, either way


class Plot:
    """A grid with numbered axes. Shapes take (N, 2) points, and a class of the style sheet."""

    def __init__(self, x_limits: Limits, y_limits: Limits, y_ticks: int) -> None:
        self._corner = np.array([x_limits[0], y_limits[1]])  # the upper left
        self._size = np.array([x_limits[1], y_limits[0]]) - self._corner
        self._svg = tag("svg", viewBox=f"0 0 {_UNITS} {_UNITS}", preserveAspectRatio="none")
        self._labels = []
        for x in _ticks(x_limits, 8):
            self.line("grid", np.array([(x, y) for y in y_limits]))
            left = (x - x_limits[0]) / self._size[0]
            self._labels.append(tag("span.x", f"{x:.9g}", style=f"left:{left:.2%}"))
        for y in _ticks(y_limits, y_ticks):
            self.line("grid", np.array([(x, y) for x in x_limits]))
            top = (y - y_limits[1]) / self._size[1]
            self._labels.append(tag("span.y", f"{y:.9g}", style=f"top:{top:.2%}"))

    def line(self, kind: str, points: np.ndarray) -> None:
        """A point that is not finite breaks the line. A lone point shows as a dot."""
        steps, pen_down = [], False
        for x, y in ((points - self._corner) / self._size * _UNITS).tolist():
            if finite := math.isfinite(x + y):
                steps.append(f"L{x:.1f} {y:.1f}" if pen_down else f"M{x:.1f} {y:.1f}h.01")
            pen_down = finite
        self._svg.append(tag(f"path.{kind}", d="".join(steps)))

    def dots(self, kind: str, points: np.ndarray) -> None:
        self.strokes(kind, points[:, None])

    def strokes(self, kind: str, lines: np.ndarray) -> None:
        """Separate lines, as (lines, points, 2)."""
        breaks = np.full((len(lines), 1, 2), np.nan)
        self.line(kind, np.concatenate([lines, breaks], axis=1).reshape(-1, 2))

    def element(self, description: str, style: str) -> Element:
        return tag(
            "div.plot", self._svg, *self._labels, role="img", aria_label=description, style=style
        )


def _ticks(limits: Limits, most: int) -> list[float]:
    """Round numbers within the limits."""
    low, high = limits
    least = (high - low) / most
    power = 10.0 ** math.floor(math.log10(least))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
    return [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
