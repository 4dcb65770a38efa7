"""LiDAR-inertial-visual odometry and mapping. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING, Any

from mvlivo.version import __version__ as __version__

if TYPE_CHECKING:
    from mvlivo.api import Odometry
    from mvlivo.config.files import load_config
    from mvlivo.config.schema import Config
    from mvlivo.errors import MvlivoError
    from mvlivo.measurements import Estimate

__all__ = ["Config", "Estimate", "MvlivoError", "Odometry", "load_config"]

_HOMES = {
    "Config": "config.schema",
    "Estimate": "measurements",
    "MvlivoError": "errors",
    "Odometry": "api",
    "load_config": "config.files",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `mvlivo --help` need not wait for numba."""
    import importlib

    if name not in _HOMES:
        raise AttributeError(f"module 'mvlivo' has no attribute {name!r}")
    return getattr(importlib.import_module(f"mvlivo.{_HOMES[name]}"), name)
