"""From a sensor's message to its measurement. Bags and the node both come through here."""

from dataclasses import replace

import numpy as np

from mvlivo.config.schema import FURTHER_LIDARS, Config, LidarConfig
from mvlivo.errors import InputError
from mvlivo.geometry import se3
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.lidar import LidarInput, silent_lidars
from mvlivo.inputs.messages import RawMessage, read_header
from mvlivo.inputs.sensor import Sensor
from mvlivo.journal import Journal
from mvlivo.measurements import Measurement, Scan

_RENAMED_NS = 10**9  # after this silence of a frame, another is the same sensor's new name


def decode(sensor: Sensor, raw: RawMessage, config: Config, journal: Journal) -> Measurement | None:
    """The measurement, or None for a bad message, which is counted."""
    try:
        return sensor.decode(raw, config)
    except InputError as error:
        journal.drop(f"{sensor.name}_unreadable", f"Dropped a message on {raw.topic}. {error}")
        return None


class Decoder:
    """Decodes for one run, which may have started without some of its LiDARs.

    `config` is the run's: it lacks the LiDARs that cannot take part. If the first is among those,
    the next one has its section.
    """

    def __init__(self, completed: Config, first: FirstMessages, live: bool) -> None:
        self._given, self._first, self._journal = completed, first, first.journal
        self._frames: dict[Sensor, tuple[str, int]] = {}  # and when each was last heard
        silent = [lidar.name for lidar in silent_lidars(completed, first)]
        self.sections = _sections(completed, silent, live)
        self.config = with_lidars(completed, self.sections)
        if "lidar" not in self.sections:
            self._journal.notice(
                "first_lidar_replaced",
                "The first LiDAR is silent and its extrinsic is unknown, so "
                f"{next(iter(self.sections))} takes its place, also in config.yaml.",
            )

    def decode(self, sensor: Sensor, raw: RawMessage) -> Measurement | None:
        if isinstance(sensor, LidarInput) and not self._admits(sensor):
            return None
        if not sensor.can_decode(self._given):
            return None
        measurement = decode(sensor, raw, self._given, self._journal)
        if measurement is not None and sensor.essential:
            measurement = self._in_own_frame(sensor, measurement, read_header(raw).frame)
        if isinstance(measurement, Scan):
            return measurement._replace(lidar=self.sections[sensor.name])
        return measurement

    def add_camera(self, config: Config) -> None:
        self._given = replace(self._given, mode=config.mode, camera=config.camera)

    def _in_own_frame(self, sensor: Sensor, item: Measurement, frame: str) -> Measurement | None:
        """Frames that take turns on one topic are those of two sensors."""
        own, heard_ns = self._frames.get(sensor) or (self._first.frame(sensor), item.stamp_ns)
        if frame == own or abs(item.stamp_ns - heard_ns) > _RENAMED_NS:
            self._frames[sensor] = frame, item.stamp_ns
            return item
        self._frames[sensor] = own, heard_ns
        if isinstance(item, Scan) and (T := self._first.tree.transform(own, frame)) is not None:
            moved = np.where(item.points.any(1, keepdims=True), se3.apply(T, item.points), 0)
            return item._replace(points=moved.astype(np.float32))
        self._journal.drop(
            f"{sensor.name}_other_frame",
            f"There are two sensors on the {sensor.name}'s topic. Those messages in the frame "
            f"{frame!r} are dropped, and those in {own!r} used. Give each a topic of its own.",
        )
        return None

    def _admits(self, lidar: LidarInput) -> bool:
        """A LiDAR that comes late joins as soon as its clouds have shown their time convention."""
        if lidar.name not in self.sections:
            self._journal.drop(
                f"{lidar.name}_unplaced",
                f"The {lidar.name} came after the start, so it is not used until ~/reset. To let "
                f"it join at any time, set {lidar.name}.T_imu_lidar.",
            )
            return False
        if not lidar.can_decode(self._given) and self._first.has_enough(lidar):
            self._given = self._given.updated(lidar.detect_point_times(self._given, self._first))
        return lidar.can_decode(self._given)


def with_lidars(config: Config, sections: dict[str, str]) -> Config:
    """With only these LiDARs, each moved from its section to the one given."""
    lidars = dict.fromkeys(FURTHER_LIDARS, LidarConfig())
    lidars |= {new: getattr(config, old) for old, new in sections.items()}
    return replace(config, **lidars)  # type: ignore[arg-type]


def _sections(config: Config, silent: list[str], live: bool) -> dict[str, str]:
    """For each LiDAR that takes part, its section in the run."""
    lidars = config.lidars
    heard = [name for name in lidars if name not in silent]
    late = [name for name in silent if live and lidars[name].topic and lidars[name].T_imu_lidar]
    # A silent first LiDAR stays if it can be placed, so that mode lo still gives its poses.
    if heard[0] == "lidar" or lidars[heard[0] if config.mode == "lo" else "lidar"].T_imu_lidar:
        return {name: name for name in ("lidar", *heard, *late)}
    others = heard[1:] if config.mode == "lo" else heard[1:] + late
    return {heard[0]: "lidar"} | {name: name for name in others}
