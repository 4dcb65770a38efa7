"""The sections on the path, on health and on timing."""

from collections.abc import Mapping, Sequence
from xml.etree.ElementTree import Element

import numpy as np

from mvlivo.measurements import Trajectory
from mvlivo.results.report.history import Span
from mvlivo.results.report.markup import in_words, note, section, tag
from mvlivo.results.report.plots import Plot

_MOST_POSES = 3000
_MOST_LOOPS = 500
_LEAST_ASPECT = 0.4  # of the path's plot, height over width; it is at most square


def path_section(trajectory: Trajectory, spans: Sequence[Span], loops: np.ndarray) -> Element:
    everywhere = trajectory.T_world_imu[:, :2, 3]
    chosen = _evenly(len(everywhere), _MOST_POSES)
    stamps_ns, path = trajectory.stamps_ns[chosen], everywhere[chosen]
    loops = loops[_evenly(len(loops), _MOST_LOOPS), :, :2]
    shown = np.vstack([path, loops.reshape(-1, 2)])
    width, height = 1.15 * np.maximum(np.ptp(shown, axis=0), 1.0)
    size = np.array([max(width, height), max(height, _LEAST_ASPECT * width)])
    low = (shown.min(0) + shown.max(0) - size) / 2
    plot = Plot((low[0], low[0] + size[0]), (low[1], low[1] + size[1]), 7)

    weak = np.zeros(len(path), bool)
    for span in spans:
        if span.weak_directions:
            first, last = np.searchsorted(stamps_ns, (span.first_ns, span.last_ns))
            weak[first : last + 1] = True
    restarts = np.searchsorted(stamps_ns[:-1], _restarts_ns(spans))
    plot.line("weak", np.where(weak[:, None], path, np.nan))
    plot.line("path", path)
    plot.strokes("loop", loops)
    plot.dots("loop-end", loops.reshape(-1, 2))
    plot.dots("restart", path[restarts])
    plot.dots("start", path[:1])
    plot.dots("end", path[-1:])

    keys = {
        "start": "Start",
        "end": "End",
        "weak": weak.any() and "The LiDAR could not see some direction of motion",
        "loop": len(loops) and "Loop: two visits recognised as one place",
        "restart": len(restarts) and "Restart",
    }
    aspect = size[0] / size[1]
    return section(
        "Path",
        note("From above, in metres, with x to the right and y up."),
        plot.element("The path", f"aspect-ratio:{aspect:.4f};max-width:{560 * aspect:.0f}px"),
        tag("p.legend", *(tag(f"span.{kind}", text) for kind, text in keys.items() if text)),
    )


def health_section(trajectory: Trajectory, spans: Sequence[Span]) -> Element:
    start_ns = trajectory.stamps_ns[0]
    duration = max((trajectory.stamps_ns[-1] - start_ns) * 1e-9, 0.1)
    times = np.array([span.last_ns - start_ns for span in spans]) * 1e-9
    restarts = (_restarts_ns(spans) - start_ns) * 1e-9

    def chart(title: str, hint: str, at: np.ndarray, values: object, top: float) -> Element | None:
        points = np.column_stack([at, np.array(values, float)])
        finite = points[np.isfinite(points[:, 1]), 1]
        if not len(finite):
            return None
        low, high = finite.min(initial=0.0), finite.max(initial=top)
        limits = low - 0.06 * (high - low), high + 0.06 * (high - low)
        plot = Plot((0.0, duration), limits, 4)
        plot.strokes(
            "break", np.array([[(t, y) for y in limits] for t in restarts]).reshape(-1, 2, 2)
        )
        plot.line("series", points)
        caption = tag("figcaption", tag("h3", title), note(hint))
        return tag("figure", caption, plot.element(title, "height:110px"))

    chosen = _evenly(len(trajectory.stamps_ns), _MOST_POSES // 3)
    charts = tag(
        "div.columns",
        chart(
            "Points that fit the map, %",
            "A steady level is good. It is lower among trees; a sharp drop means trouble.",
            times,
            [100 * span.matched_share for span in spans],
            100,
        ),
        chart(
            "Directions that the LiDAR cannot see",
            "Best at 0. A bare tunnel hides one, which the IMU and the camera must then carry.",
            times,
            [span.weak_directions for span in spans],
            3,
        ),
        chart(
            "Points tracked by the camera",
            "Near 0 the camera adds nothing: the view is dark, blurred or bare.",
            times,
            [span.tracks for span in spans],
            50,
        ),
        chart(
            "Time between good scans, s",
            "It should stay at the LiDAR's period. At a peak, scans were missing or did not fit.",
            times[1:],
            [span.pause_s for span in spans[1:]],
            0.2,
        ),
        chart(
            "Speed, m/s",
            "If the rig never moved like this, the estimate is wrong.",
            times,
            [span.speed for span in spans],
            1,
        ),
        chart(
            "Height, m",
            "On level ground, a steady climb or fall is drift.",
            (trajectory.stamps_ns[chosen] - start_ns) * 1e-9,
            trajectory.T_world_imu[chosen, 2, 3],
            1,
        ),
    )
    marks = " Red lines mark restarts." if len(restarts) else ""
    axis = f"Against seconds since the first scan, whose stamp is {start_ns / 1e9:.3f} s."
    return section("Health", note(axis + marks), charts)


def timing_section(stage_seconds: Mapping[str, float], scans: int, duration: float) -> Element:
    total, longest = sum(stage_seconds.values()), max(stage_seconds.values())
    rows = (
        tag(
            "tr",
            tag("th", in_words(name), scope="row"),
            tag("td.number", f"{1000 * seconds / scans:.2f}"),
            tag("td", tag("div.bar", style=f"width:{seconds / longest:.1%}")),
        )
        for name, seconds in sorted(stage_seconds.items(), key=lambda item: -item[1])
        if seconds > 0
    )
    return section(
        "Timing",
        note(
            f"The run took {total:.1f} s of CPU time for {duration:.1f} s of data, or "
            f"{1000 * total / scans:.1f} ms a scan. By stage, in ms a scan:"
        ),
        tag("table.timing", *rows),
    )


def _restarts_ns(spans: Sequence[Span]) -> np.ndarray:
    pairs = zip(spans, spans[1:], strict=False)
    return np.array([new.first_ns for old, new in pairs if new.segment > old.segment], np.int64)


def _evenly(count: int, most: int) -> np.ndarray:
    """Indices that include the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
