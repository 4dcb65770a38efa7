"""Room in Fast DDS's shared memory for clouds and maps.

Its default is 512 kB. A larger message overruns that, takes other topics' messages with it, and
the repair waits for a heartbeat that is up to 3 s away.
"""

import os
from importlib import metadata
from pathlib import Path

from mvlivo.journal import Journal

_PROFILE_VARIABLES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
_FIRST_RCLPY_ON_FAST_DDS_3 = 9  # Kilted's
_STALL_S, _STALLS_TO_TELL = 0.25, 10
_OTHER_CHOICES = ("FASTDDS_BUILTIN_TRANSPORTS", "ROS_DISCOVERY_SERVER")


def make_room_for_large_messages() -> None:
    """Call it before rclpy.init. Where the user has set up Fast DDS, it does nothing."""
    reach = os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") or "SUBNET"
    chosen = any(map(os.environ.get, _PROFILE_VARIABLES + _OTHER_CHOICES))
    if (
        chosen
        or any(Path().glob("DEFAULT_FAST*_PROFILES.xml"))
        or reach not in ("SUBNET", "LOCALHOST")
    ):
        return
    os.environ.update(dict.fromkeys(_variables_read(), str(_profile())))


def _profile() -> Path:
    reach = os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE")
    local = reach == "LOCALHOST" or os.environ.get("ROS_LOCALHOST_ONLY") == "1"
    return Path(__file__).with_name(f"fastdds_{'localhost' if local else 'network'}.xml")


def _variables_read() -> tuple[str, ...]:
    """Fast DDS 3 has a new name for the variable, and ROS 2 then warns of the old one."""
    try:
        is_new = int(metadata.version("rclpy").partition(".")[0]) >= _FIRST_RCLPY_ON_FAST_DDS_3
    except (metadata.PackageNotFoundError, ValueError):
        return _PROFILE_VARIABLES
    return _PROFILE_VARIABLES[1:] if is_new else _PROFILE_VARIABLES


class StallWatch:
    """Tells when messages come late and in bursts, though their stamps are even."""

    def __init__(self, journal: Journal) -> None:
        self._journal, self._stalls = journal, 0
        self._last: dict[str, tuple[int, float]] = {}  # each topic's stamp and arrival

    def hear(self, topic: str, stamp_ns: int, arrival: float) -> None:
        last_ns, heard = self._last.get(topic, (stamp_ns, arrival))
        self._last[topic] = stamp_ns, arrival
        step = (stamp_ns - last_ns) * 1e-9
        self._stalls += 0 < step < arrival - heard - _STALL_S
        if self._stalls == _STALLS_TO_TELL:
            self._journal.notice(
                "stalls",
                f"Messages such as those on {topic} are held up, and then come in a burst. Large "
                "clouds do that to a driver on Fast DDS's defaults. Start the driver with "
                f"{_variables_read()[0]}={_profile()}",
            )
