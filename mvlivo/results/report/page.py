"""The page as a whole, from the warnings down to what was used."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from PIL import Image

from mvlivo.config.files import to_yaml
from mvlivo.config.schema import Config
from mvlivo.config.sections import CameraConfig
from mvlivo.geometry import se3, so3
from mvlivo.inputs.sensors import sensors_in_use
from mvlivo.measurements import CameraCalibration, Trajectory
from mvlivo.results.overlays import OverlayPicker
from mvlivo.results.picture import MapViews
from mvlivo.results.report.charts import health_section, path_section, timing_section
from mvlivo.results.report.history import Span
from mvlivo.results.report.markup import (
    document,
    in_words,
    note,
    picture,
    section,
    shown,
    table,
    tag,
)

_MODES = {"livo": "LiDAR, IMU and camera", "lio": "LiDAR and IMU", "lo": "LiDAR alone"}
_TITLES = {
    "lidar": "LiDAR",
    "imu": "IMU",
    "camera": "Camera",
    "mask": "Mask",
    "wheel": "Wheel",
    "gnss": "GNSS",
}
_FACT_TITLES = {"slam": "SLAM", "localization": "Localisation"}


class Run(NamedTuple):
    """All that the page tells."""

    name: str
    config: Config
    summary: Mapping[str, Any]  # as in summary.json
    trajectory: Trajectory
    loops: np.ndarray  # (N, 2, 3)
    spans: Sequence[Span]
    overlay: OverlayPicker
    cameras: Mapping[str, CameraCalibration]
    views: MapViews | None  # None if there is no map


def page(run: Run) -> str:
    return document("report", run.name, *_sections(run))


def _sections(run: Run) -> Iterator[Element]:
    summary, stamps_ns = run.summary, run.trajectory.stamps_ns
    warnings = [*summary["warnings"], *([] if len(stamps_ns) else ["No scan could be used."])]
    if warnings:
        yield section("Warnings", tag("ul", *(tag("li", text) for text in warnings)))
    else:
        yield section("No warnings")
    if len(stamps_ns):
        duration = (stamps_ns[-1] - stamps_ns[0]) * 1e-9
        yield _headline(run, duration)
        yield path_section(run.trajectory, run.spans, run.loops)
        for key, title in _FACT_TITLES.items():
            if key in summary:
                yield section(title, table({in_words(k): v for k, v in summary[key].items()}))
        if run.views is not None:
            yield from _map_sections(run.views, summary.get("cleaning"))
        yield _overlay_section(run)
        if run.spans:  # a recovered run has lost them
            yield health_section(run.trajectory, run.spans)
            yield timing_section(summary["stage_cpu_s"], len(stamps_ns), duration)
    yield _used_section(run)


def _headline(run: Run, duration: float) -> Element:
    path = run.trajectory.T_world_imu[:, :3, 3]
    figures = {
        "Duration": f"{duration:,.1f} s",
        "Path length": f"{np.linalg.norm(np.diff(path, axis=0), axis=1).sum():,.1f} m",
        "Start to end": f"{np.linalg.norm(path[-1] - path[0]):,.2f} m",
        **{
            in_words(key): shown(run.summary[key])
            for key in ("scans", "images", "loops", "restarts")
        },
        "Peak memory": f"{run.summary['peak_memory_mb']:,} MB",
    }
    items = (tag("div", tag("dt", name), tag("dd", text)) for name, text in figures.items())
    return tag("section", tag("dl", *items), id="figures")


def _map_sections(views: MapViews, cleaning: Mapping[str, int] | None) -> Iterator[Element]:
    yield section(
        "Map",
        note(
            "Walls should be thin and single. Doubled walls mean drift. The points are in map.ply."
        ),
        picture(views.from_above, "The map from above"),
        picture(views.along_path, "The map seen from the path"),
    )
    if cleaning is not None and views.removed is not None:
        removed, kept = cleaning["removed_points"], cleaning["kept_points"]
        yield section(
            "Cleaning",
            note(
                f"Other scans saw through {removed:,} of {removed + kept:,} points "
                f"({removed / max(removed + kept, 1):.1%}), which went to removed.ply and are "
                "cyan here. Expect the trails of people and vehicles, and specks of dust."
            ),
            picture(views.removed, "The removed points from above"),
        )


def _overlay_section(run: Run) -> Element:
    title = "LiDAR on image"
    if run.overlay.frame is None:
        cause = "No image is at hand" if run.summary["images"] else "No image was used"
        return section(title, note(f"{cause}, so there is no overlay."))
    seconds = (run.overlay.frame.belief.stamp_ns - run.trajectory.stamps_ns[0]) * 1e-9
    return section(
        title,
        note(
            f"The scans up to {seconds:.1f} s, from red for near to blue for far. Where the "
            "colour jumps, the image should have an edge. If the two lie apart, the camera's "
            "calibration or clock is off."
        ),
        picture(Image.fromarray(run.overlay.draw()), "A scan over its image"),
    )


def _used_section(run: Run) -> Element:
    config, dropped = run.config, run.summary["dropped"]
    topics = {_TITLES.get(one.name, one.name): one.topic(config) for one in sensors_in_use(config)}
    masks = {
        title + f" of {name}" * (name != "camera"): text
        for name, camera in config.cameras.items()
        for title, text in (("Fixed mask", camera.mask_file), ("Detector", camera.detector))
    }
    rows: dict[str, object] = {
        "Mode": f"{config.mode}: {_MODES[config.mode]}",
        **{f"{sensor} topic": topic for sensor, topic in topics.items() if topic},
        **{name: text for name, text in masks.items() if text},
        "Dropped messages": [f"{count:,} {cause}" for cause, count in dropped.items()],
        "Map spacing": f"{config.map.point_spacing_m:g} m",
    }
    for name, calibration in run.cameras.items():
        if (given := getattr(config, name)).refine_calibration:
            rows |= _refinement(name, calibration, given)
    rows["Version"] = f"mvlivo {run.summary['mvlivo_version']}"
    everything = tag("summary", "Every setting, as in config.yaml")
    return section(
        "What was used", table(rows), tag("details", everything, tag("pre", to_yaml(config)))
    )


def _refinement(name: str, calibration: CameraCalibration, given: CameraConfig) -> dict[str, str]:
    change = se3.inverse(se3.from_values(given.T_imu_camera)) @ calibration.T_imu_camera
    degrees = np.degrees(np.linalg.norm(so3.log(change[:3, :3])))
    millimetres = 1000 * np.linalg.norm(change[:3, 3])
    delay = calibration.time_offset - given.time_offset_s
    of = f" of {name}" * (name != "camera")
    return {
        f"Camera pose{of}, refined by": f"{degrees:.2f}° and {millimetres:.0f} mm",
        f"Focal length{of}, refined by": f"{calibration.K[0] / given.K[0] - 1:+.2%}",
        f"Camera clock{of}, refined by": f"{1000 * delay:+.1f} ms",
    }
