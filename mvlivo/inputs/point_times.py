"""When each point of a cloud was measured: finding the driver's convention, and applying it."""

import math

import numpy as np

from mvlivo.config.sections import LidarConfig
from mvlivo.errors import InputError
from mvlivo.inputs.clouds import Cloud
from mvlivo.journal import Journal

_TIME_FIELDS = (
    "time",
    "t",
    "timestamp",
    "time_stamp",
    "offset_time",
    "time_offset",
    "timestamps",
    "stamps",
)
_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_LONGEST_SCAN_S = 2.0
# A scan lasts no more than this many of its periods, or than this long. That tells a unit.
_SPANS_A_PERIOD, _SHORT_SCAN_S = 20, 0.3
_NEAR_STAMP_S = 0.25  # a sector of a scan may lie this far from the whole scan's stamp
REBUILT = ("azimuth", "order", "kitti")
GUESSES = {
    "order": "They are rebuilt from the points' order",
    "kitti": "They are rebuilt from azimuth, by KITTI's convention",
    "azimuth": "They are rebuilt from azimuth",
    "none": "Each scan seems to be taken in an instant, so it is not deskewed",
}


def returns(points: np.ndarray) -> np.ndarray:
    """Which points are real. The others' times may be anything."""
    return np.isfinite(points).all(1) & (points != 0).any(1)


def detect(
    cloud: Cloud, period: float, lidar: LidarConfig, section: str, journal: Journal
) -> dict[str, object]:
    """The time settings that `lidar` leaves open, from a cloud that has returns."""
    real = returns(cloud.points())
    field = lidar.time_field or _find_field(cloud, real, section, journal)
    found: dict[str, object] = {"time_field": field}
    origin = "stamp"
    if field in REBUILT:
        found["scan_period_s"] = lidar.scan_period_s or round(min(period, _LONGEST_SCAN_S), 6)
    elif field != "none":
        low, high = _range(_column(cloud, field, section)[real])
        longest = min(max(_SPANS_A_PERIOD * period, _SHORT_SCAN_S), _LONGEST_SCAN_S)
        fitting = (name for name, unit in _UNITS.items() if (high - low) * unit <= longest)
        found["time_unit"] = unit = (
            next(fitting, "ns") if lidar.time_unit == "auto" else lidar.time_unit
        )
        if abs(low) > 1.5 * (high - low) and abs(low) * _UNITS[unit] > _NEAR_STAMP_S:
            gap = low * _UNITS[unit] - cloud.stamp_ns * 1e-9
            origin = "epoch" if abs(gap) < _LONGEST_SCAN_S else "start"
            if origin == "start" and lidar.time_origin == "auto":
                journal.notice(
                    f"{section}_point_clock",
                    f"The points' times lie {gap:.3f} s from their cloud's stamp, so the stamp is "
                    f"taken for the scan's start. If it is not, set {section}.time_origin.",
                )
    if lidar.time_origin == "auto":
        found["time_origin"] = origin
    return {f"{section}.{key}": value for key, value in found.items()}


def is_complete(lidar: LidarConfig) -> bool:
    """Whether `detect` has nothing left to find."""
    if not lidar.time_field or lidar.time_origin == "auto":
        return False
    if lidar.time_field in REBUILT:
        return lidar.scan_period_s > 0
    return lidar.time_field == "none" or lidar.time_unit != "auto"


def point_times(cloud: Cloud, points: np.ndarray, lidar: LidarConfig, section: str) -> np.ndarray:
    """Seconds after the stamp, under settings that `detect` has completed."""
    if lidar.time_field == "none" or len(points) == 0:
        return np.zeros(len(points))
    if lidar.time_field == "kitti":
        return kitti_times(points, lidar.scan_period_s)
    if lidar.time_field in REBUILT:
        in_order = np.arange(len(points)) / len(points)
        turns = in_order if lidar.time_field == "order" else _turns(cloud, points, in_order)
        return (turns - (lidar.time_origin == "end")) * lidar.scan_period_s
    times = _column(cloud, lidar.time_field, section)
    if lidar.time_unit != "s":
        times *= _UNITS[lidar.time_unit]
    if lidar.time_origin == "epoch":
        times -= cloud.stamp_ns * 1e-9
    elif lidar.time_origin != "stamp":
        times -= _range(times[returns(points)])[lidar.time_origin == "end"]
    if lidar.deskewed_to in ("stamp", "start", "end"):
        first, last = _range(times[returns(points)])
        times[:] = {"stamp": 0.0, "start": first, "end": last}[lidar.deskewed_to]
    return times


def kitti_times(points: np.ndarray, period: float) -> np.ndarray:
    """KITTI's LiDAR turns clockwise from the rear, and is stamped as it faces forward."""
    return _azimuths(points) * (-period / math.tau)


def _find_field(cloud: Cloud, real: np.ndarray, section: str, journal: Journal) -> str:
    for name in _TIME_FIELDS:
        if name in cloud.columns and np.ptp(_range(_column(cloud, name, section)[real])) > 0:
            return name
    azimuths = _azimuths(cloud.points()[real])
    all_around = np.count_nonzero(np.histogram(azimuths, 24, (-math.pi, math.pi))[0]) > 13
    revolutions, flat = _revolutions(azimuths), len(cloud.columns["x"]) == 1
    if "line" in cloud.columns:  # a Livox sends its points as it measures them
        field = "order"
    elif flat and revolutions > 30 and abs(azimuths[0]) < 1:  # its rings run anticlockwise
        field = "kitti"
    elif all_around and revolutions < 0.5:
        field = "azimuth"
    else:  # simulators such as Gazebo take a scan in an instant, and list it anticlockwise
        field = "none"
    journal.notice(
        f"{section}_no_point_times",
        f"The cloud's fields {', '.join(cloud.columns)} give no point times. {GUESSES[field]}. "
        f"To choose otherwise, set {section}.time_field and {section}.time_origin.",
    )
    return field


def _turns(cloud: Cloud, points: np.ndarray, in_order: np.ndarray) -> np.ndarray:
    """The share of a revolution at which a spinning sensor met each point."""
    real = returns(points)
    if not real.any():
        return in_order
    rows, width = cloud.columns["x"].shape
    azimuths = _azimuths(np.nan_to_num(points))
    turns = (-azimuths if _revolutions(azimuths[real]) < 0 else azimuths) / math.tau
    if 1 < rows < width:  # a row is a ring, so the column is the time
        in_order = in_order * rows % 1
    # Where the order roughly follows the rotation, it tells the start, and first from last.
    agreement = np.exp(1j * math.tau * (turns - in_order)[real][::7]).mean()
    first = turns[real][0] - (in_order[real][0] if rows > 1 else 0)
    turns = (turns - first) % 1
    return turns + np.round(in_order - turns) if abs(agreement) > 0.5 else turns


def _azimuths(points: np.ndarray) -> np.ndarray:
    return np.arctan2(points[:, 1], points[:, 0]).astype(float)


def _revolutions(azimuths: np.ndarray) -> float:
    """How far the list of points winds, anticlockwise. Leaps over open sky are left out."""
    steps = (np.diff(azimuths) / math.tau + 0.5) % 1 - 0.5
    return float(steps[np.abs(steps) < 0.05].sum())


def _column(cloud: Cloud, field: str, section: str) -> np.ndarray:
    if field not in cloud.columns:
        raise InputError(
            f"{section}.time_field is {field!r}, but the cloud's fields are "
            f"{', '.join(cloud.columns)}. "
            "Name one of them, or azimuth, order, kitti or none."
        )
    with np.errstate(invalid="ignore"):
        return cloud.columns[field].astype(float).reshape(-1)


def _range(values: np.ndarray) -> tuple[float, float]:
    """Less the strays, which lie far from the bulk."""
    sane = values[np.abs(values) < 1e20]
    if not len(sane):
        return 0.0, 0.0
    some = np.sort(sane[:: len(sane) // 200 + 1])
    low, high = some[len(some) // 20], some[-1 - len(some) // 20]
    sane = sane[(sane >= 2 * low - high) & (sane <= 2 * high - low)]
    return float(sane.min()), float(sane.max())
