"""Which clock each sensor of a recording is on, by the times at which it was recorded."""

import contextlib
from collections.abc import Iterator, Mapping
from itertools import islice
from statistics import median_low
from typing import NamedTuple

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.inputs.bag_files import BagFiles
from mvlivo.inputs.clocks import FAR_NS, Clocks
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.messages import Header, read_header
from mvlivo.inputs.sensor import Sensor
from mvlivo.journal import Journal

_MESSAGES = 5
_SAME_RECORDING_S = 3600.0  # how much two sensors' first stamps may differ


class Start(NamedTuple):
    stamp_ns: int
    delay_ns: int  # from a stamp to its recording


def survey_clocks(
    bags: BagFiles, chosen: Mapping[Sensor, str], start_ns: int, stop_ns: int
) -> tuple[dict[Sensor, int], dict[Sensor, Start]]:
    """The shifts for the first stamps, and how each sensor starts under them.

    A sensor may count from its power-on until it finds the host's clock. The result is then to
    have the later clock.
    """
    starts, ends = (
        {one: found for one, topic in chosen.items() if (found := _start(bags, topic, at_ns))}
        for at_ns in (start_ns, max(stop_ns - FAR_NS, start_ns))
    )
    late = [
        one
        for one in ends.keys() & starts
        if abs(ends[one].delay_ns) < abs(starts[one].delay_ns) - FAR_NS
    ]
    sensors = {chosen[one]: one for one in late}
    clocks = Clocks(IMU, Journal(quiet=True))
    for time_ns, topic, header in _headers(bags, list(sensors), start_ns, stop_ns):
        clocks.add(sensors[topic], header, time_ns)
    shifts_ns = {one: -clocks.shift_ns(one) for one in late}
    for one, shift_ns in shifts_ns.items():
        starts[one] = Start(starts[one].stamp_ns + shift_ns, starts[one].delay_ns - shift_ns)
    return shifts_ns, {one: start for one, start in starts.items() if one.samples_wanted}


def clock_fault(sensor: Sensor, config: Config, starts: Mapping[Sensor, Start]) -> str:
    """Against the IMU's clock, or in mode lo the first LiDAR's."""
    reference = next(iter(starts)) if config.mode == "lo" else IMU
    if reference not in starts or sensor == reference:
        return ""
    own, other = starts[sensor], starts[reference]
    offset, base = sensor.time_offset_s(config), reference.time_offset_s(config)
    by_delay = base + (own.delay_ns - other.delay_ns) / 1e9
    by_stamp = base + (other.stamp_ns - own.stamp_ns) / 1e9
    is_delay_alike = abs(by_delay - offset) * 1e9 < FAR_NS
    if is_delay_alike and abs(by_stamp - offset) < _SAME_RECORDING_S:
        return ""
    remedy = "Synchronise the sensors"
    if hasattr(getattr(config, sensor.name), "time_offset_s"):
        gap = by_stamp if is_delay_alike else by_delay
        remedy += f", or set {sensor.name}.time_offset_s to about {gap:.2f}"
        remedy += " and refine it with `mvlivo calibrate`" * (sensor.kind in ("lidar", "camera"))
    return (
        f"The clocks are far apart: the {sensor.name} starts at {own.stamp_ns / 1e9:.3f} s and the "
        f"{reference.title} at {other.stamp_ns / 1e9:.3f} s. {remedy}."
    )


def _start(bags: BagFiles, topic: str, at_ns: int) -> Start | None:
    found = [
        (header.stamp_ns, time_ns - header.stamp_ns)
        for time_ns, _, header in islice(_headers(bags, [topic], at_ns), _MESSAGES)
    ]
    return Start(*map(median_low, zip(*found, strict=True))) if found else None


def _headers(
    bags: BagFiles, topics: list[str], start_ns: int, stop_ns: int | None = None
) -> Iterator[tuple[int, str, Header]]:
    with contextlib.suppress(InputError):  # the run tells of damage when it comes to it
        for time_ns, raw in bags.messages(topics, start_ns, stop_ns):
            with contextlib.suppress(InputError):
                yield time_ns, raw.topic, read_header(raw)
