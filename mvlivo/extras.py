"""Libraries that only some features need."""

import importlib
from typing import Any

from mvlivo.errors import ConfigError


def require(module: str, extra: str, feature: str) -> Any:
    """Import `module`, or say in one line how to get it."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        raise ConfigError(
            f"{feature} needs {module}, which does not load ({error}). "
            f"Install it with: pip install '.[{extra}]' in mvlivo's folder."
        ) from None


def load_open3d(feature: str) -> Any:
    """Its wheel leans on libraries of the system."""
    try:
        open3d = require("open3d", "viz", feature)
    except ConfigError as error:
        raise ConfigError(
            f"{error} On Debian and Ubuntu it also needs: apt install libegl1 libgl1 libusb-1.0-0"
        ) from None
    open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
    return open3d
