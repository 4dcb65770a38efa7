"""From a sensor's message to its measurement. Bags and the node both come through here."""

from dataclasses import replace

from mvlivo.config.schema import FURTHER_LIDARS, Config, LidarConfig
from mvlivo.errors import InputError
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.messages import RawMessage
from mvlivo.inputs.sensor import Sensor
from mvlivo.inputs.sensors import LidarInput, silent_lidars
from mvlivo.journal import Journal
from mvlivo.measurements import Measurement, Scan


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
        silent = [lidar.name for lidar in silent_lidars(completed, first)]
        self.sections = _sections(completed, silent, live)
        self.config = with_lidars(completed, self.sections)
        if "lidar" not in self.sections:
            self._journal.notice(
                "first_lidar_replaced",
                "The first LiDAR is silent and its mounting is unknown, so "
                f"{next(iter(self.sections))} takes its place, also in config.yaml.",
            )

    def decode(self, sensor: Sensor, raw: RawMessage) -> Measurement | None:
        if isinstance(sensor, LidarInput) and not self._admits(sensor):
            return None
        measurement = decode(sensor, raw, self._given, self._journal)
        if isinstance(measurement, Scan):
            return measurement._replace(lidar=self.sections[sensor.name])
        return measurement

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
