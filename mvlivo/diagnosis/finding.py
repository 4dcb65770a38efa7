"""What one test says."""

from collections.abc import Mapping
from typing import Literal, NamedTuple


class Finding(NamedTuple):
    outcome: Literal["passed", "skipped", "fault"]
    text: str
    sensor: str = "imu"  # that it is about
    settings: Mapping[str, object] = {}  # that may fix a fault; they are advised only once tried

    @property
    def settings_text(self) -> str:
        return " and ".join(_assignment(*each) for each in self.settings.items())


def _assignment(key: str, value: object) -> str:
    if isinstance(value, list):
        return f"{key}={value}"
    return f"{key} to {value!r}" if " " in str(value) else f"{key} to {value}"
