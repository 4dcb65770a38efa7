"""How far a pose can be trusted, as `~/status` and the diagnostics tell it."""

from collections.abc import Mapping
from typing import NamedTuple

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from mvlivo.measurements import Estimate
from mvlivo.odometry.esikf.state import Belief
from mvlivo.ros.frames import Frames, Placement

_LATE_S, _STALE_S = 0.5, 2.0


class Pose(NamedTuple):
    """The newest estimate, with all that its outputs need. Any thread may read it."""

    estimate: Estimate
    belief: Belief
    frames: Frames
    placement: Placement
    lost: str  # why the odometry cannot be trusted
    map_lost: str  # the same for its place in the map
    resets: int  # of the node and the estimator
    jumps: int  # in odom
    map_jumps: int
    latency_s: float
    map_fit: float | None

    @property
    def verdict(self) -> tuple[bytes, str]:
        if self.lost or self.map_lost:
            return DiagnosticStatus.ERROR, f"Lost: {self.lost}" if self.lost else self.map_lost
        if late := lateness(self.latency_s):
            return late
        if len(self.estimate.weak_directions):
            text = "Degenerate: the LiDAR leaves a direction to the other sensors"
            return DiagnosticStatus.WARN, text
        return DiagnosticStatus.OK, "Tracking"

    @property
    def values(self) -> dict[str, object]:
        seconds, nanoseconds = divmod(self.frames.on_clock(self.estimate.stamp_ns), 10**9)
        return {
            "stamp": f"{seconds}.{nanoseconds:09d}",
            "lost": str(bool(self.lost or self.map_lost)).lower(),
            "reason": self.lost or self.map_lost,
            "resets": self.resets,
            "jumps": self.jumps,
            "map_jumps": self.map_jumps,
            "latency_ms": round(1e3 * self.latency_s, 1),
        } | ({} if self.map_fit is None else {"map_fit": round(self.map_fit, 2)})


def lateness(seconds: float) -> tuple[bytes, str] | None:
    if seconds < _LATE_S:
        return None
    level = DiagnosticStatus.ERROR if seconds > _STALE_S else DiagnosticStatus.WARN
    return level, f"The poses are {seconds:.1f} s late"


def status_message(
    name: str, verdict: tuple[bytes, str], values: Mapping[str, object]
) -> DiagnosticStatus:
    pairs = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
    return DiagnosticStatus(
        level=verdict[0], name=name, message=verdict[1], hardware_id="mvlivo", values=pairs
    )
