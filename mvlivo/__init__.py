"""LiDAR-inertial-visual odometry and mapping. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING, Any

from mvlivo.version import __version__ as __version__

if TYPE_CHECKING:
    from mvlivo.api.odometry import Odometry
    from mvlivo.api.recording import Recording
    from mvlivo.api.running import ate, run
    from mvlivo.config.files import load_config
    from mvlivo.config.schema import Config
    from mvlivo.errors import MvlivoError
    from mvlivo.measurements import Estimate, GnssFix, Image, ImuSample, Mask, Scan, WheelSample
    from mvlivo.results.export.result import Result

__all__ = [
    "Config",
    "Estimate",
    "GnssFix",
    "Image",
    "ImuSample",
    "Mask",
    "MvlivoError",
    "Odometry",
    "Recording",
    "Result",
    "Scan",
    "WheelSample",
    "ate",
    "load_config",
    "run",
]

_HOMES = {
    "Config": "config.schema",
    "MvlivoError": "errors",
    "Odometry": "api.odometry",
    "Recording": "api.recording",
    "Result": "results.export.result",
    "ate": "api.running",
    "load_config": "config.files",
    "run": "api.running",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `mvlivo --help` need not wait for numba."""
    import importlib

    if name not in __all__:
        raise AttributeError(f"module 'mvlivo' has no attribute {name!r}")
    return getattr(importlib.import_module(f"mvlivo.{_HOMES.get(name, 'measurements')}"), name)
