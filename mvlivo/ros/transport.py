"""Room in Fast DDS's shared memory for clouds and maps.

Its default is 512 kB. A larger message overruns that, takes other topics' messages with it, and
the repair waits for a heartbeat that is up to 3 s away.
"""

import os
from importlib import metadata
from pathlib import Path

_PROFILE_VARIABLES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
_FIRST_RCLPY_ON_FAST_DDS_3 = 9  # Kilted's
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
    local = reach == "LOCALHOST" or os.environ.get("ROS_LOCALHOST_ONLY") == "1"
    profile = Path(__file__).with_name(f"fastdds_{'localhost' if local else 'network'}.xml")
    os.environ.update(dict.fromkeys(_variables_read(), str(profile)))


def _variables_read() -> tuple[str, ...]:
    """Fast DDS 3 has a new name for the variable, and ROS 2 then warns of the old one."""
    try:
        is_new = int(metadata.version("rclpy").partition(".")[0]) >= _FIRST_RCLPY_ON_FAST_DDS_3
    except (metadata.PackageNotFoundError, ValueError):
        return _PROFILE_VARIABLES
    return _PROFILE_VARIABLES[1:] if is_new else _PROFILE_VARIABLES
