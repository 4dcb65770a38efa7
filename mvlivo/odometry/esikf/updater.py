"""The one contract between the filter and a sensor."""

from typing import Any, NamedTuple, Protocol

from mvlivo.odometry.esikf.degeneracy import ALL_DIRECTIONS, Degeneracy
from mvlivo.odometry.esikf.propagation import Prior
from mvlivo.odometry.esikf.state import Belief
from mvlivo.odometry.esikf.update import Innovation


class Context(NamedTuple):
    """What an updater may know of the others."""

    noise_scale: float = 1.0  # the factor on this sensor's nominal variance
    degeneracy: Degeneracy = Degeneracy()  # what the last scans left open; for a camera, or weak
    is_further: bool = False  # the first LiDAR holds the pose without this sensor


class Update(NamedTuple):
    """A proposal, which the consistency test accepts or rejects."""

    belief: Belief
    innovation: Innovation | None = None  # None if nothing was measured
    degeneracy: Degeneracy = ALL_DIRECTIONS  # the directions that it did not observe
    inlier_share: float | None = None  # where a gate keeps outliers out of the innovation
    fault: str = ""  # why the measurement is of no use
    details: Any = None  # for the updater's own `conclude`


class Updater(Protocol):
    """Owns one sensor's block of the state, and its residuals."""

    title: str  # the sensor, in messages
    possible_causes: str  # of its rejection

    def update(self, prior: Prior, measurement: Any, context: Context) -> Update:
        """For a scan or an image, or a list of another sensor's samples since the last pose.
        They may be a little older than the prior."""

    def conclude(self, prior: Belief, update: Update, is_accepted: bool) -> Belief:
        """The belief to go on with. An accepted measurement may now enter the maps."""

    def restart(self) -> None:
        """Forget what rests on the old poses. The sensor's block of the state is kept."""
