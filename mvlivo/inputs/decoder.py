"""From a sensor's message to its measurement. Bags and the node both come through here."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mvlivo.config.schema import CAMERAS, FURTHER_LIDARS, Config
from mvlivo.config.sections import LidarConfig
from mvlivo.errors import InputError
from mvlivo.geometry import se3
from mvlivo.inputs.clocks import Clocks
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.lidar import LidarInput, silent_lidars
from mvlivo.inputs.messages import Header, RawMessage, read_header
from mvlivo.inputs.sensor import Reader, Sensor
from mvlivo.measurements import Measurement, Scan

_SAME = np.eye(4)
_RENAMED_NS = 10**9  # after this silence of a frame, another is the same sensor's new name


class Decoder:
    """Decodes for one run, which may have started without some of its LiDARs.

    `config` is the run's: it lacks the LiDARs that cannot take part. If the first is among those,
    the next one has its section.
    """

    def __init__(
        self,
        completed: Config,
        first: FirstMessages,
        live: bool,
        is_replay: bool = False,
        shifts_ns: Mapping[Sensor, int] | None = None,
    ) -> None:
        self._readers: dict[Sensor, Reader] = {}
        self._given, self._first, self._journal = completed, first, first.journal
        self._frames: dict[Sensor, tuple[str, int]] = {}  # and when each was last heard
        silent = [lidar.name for lidar in silent_lidars(completed, first)]
        self.sections = _sections(completed, silent, live)
        self.config = with_lidars(completed, self.sections)
        reference = IMU if completed.mode != "lo" else LidarInput(next(iter(self.sections)))
        self.clocks = Clocks(reference, self._journal, is_replay, shifts_ns)
        if "lidar" not in self.sections:
            self._journal.notice(
                "first_lidar_replaced",
                "The first LiDAR is silent and its extrinsic is unknown, so "
                f"{next(iter(self.sections))} takes its place, also in config.yaml.",
            )

    def decode(self, sensor: Sensor, raw: RawMessage, arrival_ns: int) -> list[Measurement]:
        """The measurements that this message completes. A bad one is counted."""
        if isinstance(sensor, LidarInput) and not self._admits(sensor):
            return []
        if not sensor.can_decode(self._given):
            return []
        if sensor not in self._readers:
            self._readers[sensor] = sensor.reader(self._journal)
        try:
            header = read_header(raw) if sensor.essential else None
            T = self._to_own_frame(sensor, header) if header else _SAME
            found = self._readers[sensor](raw, self._given) if T is not None else []
        except InputError as error:
            text = f"Dropped a message on {raw.topic}. {error}"
            self._journal.drop(f"{sensor.name}_unreadable", text)
            return []
        passed = []
        for item in found:
            if isinstance(item, Scan):
                if T is not _SAME and T is not None:
                    moved = np.where(
                        item.points.any(1, keepdims=True), se3.apply(T, item.points), 0
                    )
                    item = item._replace(points=moved.astype(np.float32))
                item = item._replace(lidar=self.sections[sensor.name])
            passed += self.clocks.add(sensor, item, arrival_ns)
        return passed

    def change(self, settings: Mapping[str, object]) -> None:
        """Decode otherwise from now on. The keys are those of the run's sections."""
        names = {section: name for name, section in self.sections.items()}
        parts = ((key.partition("."), value) for key, value in settings.items())
        self._given = self._given.updated({f"{names[a]}.{b}": value for (a, _, b), value in parts})

    def add_cameras(self, config: Config) -> None:
        cameras = {name: getattr(config, name) for name in CAMERAS}
        self._given = replace(self._given, mode=config.mode, **cameras)

    def _to_own_frame(self, sensor: Sensor, header: Header) -> np.ndarray | None:
        """Frames that take turns on one topic are those of two sensors."""
        stamp_ns, frame, _, _ = header
        own, heard_ns = self._frames.get(sensor) or (self._first.frame(sensor) or frame, stamp_ns)
        if frame == own or abs(stamp_ns - heard_ns) > _RENAMED_NS:
            self._frames[sensor] = frame, stamp_ns
            return _SAME
        self._frames[sensor] = own, heard_ns
        if sensor != IMU and (T := self._first.tree.transform(own, frame)) is not None:
            return T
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
