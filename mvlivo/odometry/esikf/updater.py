"""What the filter asks of a sensor."""

from typing import Any, Protocol

from mvlivo.journal import Journal
from mvlivo.odometry.esikf.propagation import Prior
from mvlivo.odometry.esikf.state import Belief


class Health:
    """A sensor that fails is set aside until it fits again. Its updater says which it is."""

    def __init__(self, sensor: str, journal: Journal) -> None:
        self._sensor, self._journal = sensor, journal
        self.reset()

    def reset(self) -> None:
        self.fault = ""  # why the last measurement was not used
        self.disagrees = False  # it contradicted the estimate, and did not merely tell nothing
        self.misfit = ""  # why the pose is wrong although the sensor's measurements are used
        self.accepted_ns: int | None = None

    def accept(self, stamp_ns: int) -> None:
        self.fault, self.disagrees, self.accepted_ns = "", False, stamp_ns

    def set_aside(self, stamp_ns: int, fault: str, disagrees: bool = False) -> None:
        if not self.fault:
            self._journal.warn(
                f"{self._sensor}_set_aside",
                f"The {self._sensor} was set aside at {stamp_ns / 1e9:.3f} s, until it fits "
                f"again: {fault}.",
            )
        self.fault, self.disagrees = fault, disagrees


class Updater(Protocol):
    """Owns one sensor's block of the state, its residuals and its health."""

    health: Health

    def update(self, prior: Prior, measurement: Any) -> Belief:
        """The belief given a scan or an image, or a list of another sensor's samples since the
        last pose. They may be a little older than the prior."""

    def restart(self) -> None:
        """Forget what rests on the old poses. The sensor's block of the state is kept."""

    def finish(self, belief: Belief) -> None:
        """Warn about a calibration that has ended far from the given one."""
