"""Loading Open3D, whose wheel leans on libraries of the system."""

from typing import Any

from mvlivo.errors import ConfigError
from mvlivo.extras import require


def load_open3d(feature: str) -> Any:
    try:
        open3d = require("open3d", "viz", feature)
    except ConfigError as error:
        raise ConfigError(
            f"{error} On Debian and Ubuntu it also needs: apt install libegl1 libgl1 libusb-1.0-0"
        ) from None
    open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
    return open3d
