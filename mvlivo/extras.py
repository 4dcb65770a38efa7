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
