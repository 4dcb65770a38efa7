"""What a type of sensor declares about its input. `sensors.py` lists the types."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from mvlivo.config.schema import Config
from mvlivo.inputs.messages import RawMessage, read_header
from mvlivo.journal import Journal
from mvlivo.measurements import Measurement

if TYPE_CHECKING:
    from mvlivo.inputs.first_messages import FirstMessages

Found = dict[str, Any]  # settings by dotted key
Reader = Callable[[RawMessage, Config], Sequence[Measurement]]
SettingsFinder = Callable[[Config, "FirstMessages"], Found]


class Sample(NamedTuple):
    """What is kept of one of a sensor's first messages."""

    stamp_ns: int
    frame: str
    content: Any = None


@dataclass(frozen=True)
class Sensor:
    """One sensor of a rig. A subclass is a type of sensor.

    It must give the first three attributes, `in_use`, `decode` and `from_values`. The defaults of
    the rest suit a sensor with small messages and a section of its own with a `topic`.
    """

    name: str  # in messages, diagnostics and counts of drops

    kind: ClassVar[str]  # the name of the first, or only, sensor of the type
    message_types: ClassVar[tuple[str, ...]]
    measurement_type: ClassVar[type]

    essential: ClassVar[bool] = False  # the node reports an error if all of the type are silent
    without_it: ClassVar[str] = ""  # how to run if there is none
    samples_wanted: ClassVar[int] = 1  # good messages, before its settings are detected
    samples_kept: ClassVar[int] = 0  # if more help, so many of the latest before the start count
    qos_depth: ClassVar[int] = 1000
    queue_limit: ClassVar[int] = 10_000  # messages held in memory; the oldest go beyond it

    @classmethod
    def on_rig(cls, config: Config) -> list["Sensor"]:
        """The sensors of this type that the configuration has room for, whatever its mode."""
        return [cls(cls.kind)]

    def in_use(self, config: Config) -> bool:
        raise NotImplementedError

    def decode(self, raw: RawMessage, config: Config) -> Measurement:
        """A message's measurement. A bad message raises InputError."""
        raise NotImplementedError

    def reader(self, journal: Journal) -> Reader:
        """For one stream of messages. It may keep state, where a message is not a measurement."""
        return lambda raw, config: [self.decode(raw, config)]

    def from_values(self, stamp_ns: int, *values: Any) -> Measurement:
        """The measurement from the library's arguments. Bad ones raise InputError."""
        raise NotImplementedError

    @property
    def title(self) -> str:
        return "IMU" if self.kind == "imu" else self.name

    @property
    def topic_key(self) -> str:
        return f"{self.name}.topic"

    def topic(self, config: Config) -> str:
        return str(attrgetter(self.topic_key)(config))

    def candidates(self, topics: list[str], config: Config) -> list[str]:
        """Of the topics with its message types, those that it could be on."""
        return topics

    @property
    def is_guessed(self) -> bool:
        """Whether a lone candidate is taken when its topic is not set."""
        return True

    def is_optional(self, config: Config) -> bool:
        """Whether its absence is not worth a warning."""
        return False

    def is_dispensable(self, present: Collection["Sensor"]) -> bool:
        """Whether a run can go on without it, with these sensors."""
        return False

    def sample(self, raw: RawMessage) -> Sample:
        """An unusable message raises InputError."""
        header = read_header(raw)
        return Sample(header.stamp_ns, header.frame)

    def finders(self, config: Config, first: "FirstMessages") -> list[SettingsFinder]:
        """Each finds settings that are left open, or raises an error that says what is lacking."""
        return []

    def can_decode(self, config: Config) -> bool:
        """Whether the settings that `decode` needs are known."""
        return True

    def time_offset_s(self, config: Config) -> float:
        return float(getattr(getattr(config, self.name, None), "time_offset_s", 0.0))

    def made(self, measurement: Measurement) -> bool:
        return isinstance(measurement, self.measurement_type)

    def describe(self, measurements: Sequence[Any]) -> str:
        """What `mvlivo check` says of them, besides their rate."""
        return ""
