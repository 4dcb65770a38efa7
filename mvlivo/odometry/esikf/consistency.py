"""The one test of whether a sensor agrees with the filter, and what follows from its history."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from mvlivo.journal import Journal
from mvlivo.odometry.esikf import tuning
from mvlivo.odometry.esikf.update import Innovation
from mvlivo.odometry.esikf.updater import Update


class SensorStatus(NamedTuple):
    fault: str  # why the sensor is disabled
    noise_scale: float  # the variance that its data show, over the nominal one
    misfit: float  # its last NIS for each degree of freedom, under the nominal noise


def p_value(innovation: Innovation) -> float:
    """The chance of so large an innovation.

    This is the chi-square test, with a noise scale that is itself uncertain: an F-test.
    """
    freedom = max(innovation.degrees_of_freedom, 1.0)
    chance = float(fdtrc(freedom, tuning.NOISE_SCALE_FREEDOM, max(innovation.nis, 0) / freedom))
    return chance if chance >= 0 else 0.0  # not a number


def adapted(scale: float, suggested: float) -> float:
    """A noise scale after one more measurement. The nominal noise is its floor."""
    scale *= min(suggested / scale, tuning.GREATEST_NOISE_STEP) ** tuning.NOISE_MEMORY
    return min(max(scale, 1.0), tuning.GREATEST_NOISE_SCALE) if scale > 0 else 1.0


class ConsistencyTest:
    """Accepts or rejects one sensor's updates, scales its noise, and keeps its health."""

    def __init__(self, name: str, title: str, possible_causes: str, journal: Journal) -> None:
        self._name, self._title, self._causes, self._journal = name, title, possible_causes, journal
        self.noise_scale = self.misfit = 1.0
        self._autocovariance, self._last = 0.0, np.zeros(6)  # of the pose's innovation
        self.reset()

    @property
    def status(self) -> SensorStatus:
        return SensorStatus(self.fault, self.noise_scale, self.misfit)

    @property
    def causes(self) -> str:
        """What is known to make the sensor disagree, or else what may."""
        return self._journal.causes(self._name, self._causes)

    @property
    def distortion(self) -> float:
        """By how much the sensor's errors outweigh its noise in the long run, in variance.

        An innovation that comes again in each update shows a distortion, which never averages out.
        """
        lasting = min(max(self._autocovariance, 0.0), tuning.USUAL_AUTOCOVARIANCE)
        return 1 + tuning.DISTORTION_FACTOR * lasting**2

    def reset(self) -> None:
        """The noise scale stays, since it belongs to the sensor and not to the place."""
        self.fault = ""  # why the sensor is disabled
        self.rejections = 0  # in a row
        self._aided_ns: int | None = None
        self.expect_other_place()

    def expect_other_place(self) -> None:
        self.usual_inlier_share = 0.0

    def is_aiding(self, now_ns: int) -> bool:
        """Whether it has lately constrained the pose."""
        return self._aided_ns is not None and now_ns - self._aided_ns < tuning.UNAIDED_S * 1e9

    def objection(self, update: Update, limits: tuple[float, float] = tuning.REJECTION) -> str:
        """Why the update contradicts the prior, or nothing."""
        significance, least_share = limits
        if (innovation := update.innovation) is None:
            return ""
        share, usual = update.inlier_share, self.usual_inlier_share
        if share is None and usual and self.rejections:
            return "it has left the map since it was rejected"
        if share is not None and share < least_share * usual:
            return f"{share:.0%} of its measurements are inliers, where {usual:.0%} were"
        is_too_noisy = not innovation.noise_scale <= tuning.GREATEST_NOISE_SCALE
        if is_too_noisy or p_value(innovation) < significance:
            return (
                f"it misses the estimate by {self._misfit(innovation) ** 0.5:.0f} times its noise"
            )
        return ""

    def prefers(self, looser: Update, update: Update) -> bool:
        """Whether a looser prior explains the same measurement so much better that it is right."""
        if looser.fault or self.objection(looser) or not (looser.innovation and update.innovation):
            return False
        # The NIS counts only the inliers, so it understates the miss of an update that has few.
        has_fewer = (update.inlier_share or 1.0) < tuning.DOUBT[1] * (looser.inlier_share or 0.0)
        if has_fewer or self.objection(update):
            return True
        if p_value(update.innovation) < tuning.DOUBT[0]:
            return looser.innovation.nis < update.innovation.nis / 2
        return not self.objection(looser, tuning.DOUBT)

    def judge(self, update: Update) -> bool:
        """Whether the update is accepted."""
        stamp_ns = update.belief.stamp_ns
        if update.fault:
            self.rejections = 0
            self._disable(stamp_ns, update.fault)
            return False
        if (innovation := update.innovation) is None:
            return True
        objection = self.objection(update)
        self.misfit = self._misfit(innovation)
        self.noise_scale = adapted(self.noise_scale, innovation.noise_scale)
        if objection:
            self.rejections += 1
            if self.rejections >= tuning.REJECTIONS_TO_DISABLE:
                self._disable(stamp_ns, f"{objection}. {self.causes}")
            return False
        self.fault, self.rejections = "", 0
        product, self._last = innovation.of_pose @ self._last / 6, innovation.of_pose
        self._autocovariance += tuning.MEAN_MEMORY * (product - self._autocovariance)
        if update.inlier_share is not None:
            gain = update.inlier_share - self.usual_inlier_share
            self.usual_inlier_share += (0.5 if gain > 0 else tuning.NOISE_MEMORY / 2) * gain
        if update.degeneracy.size < 6:
            self._aided_ns = stamp_ns
        return True

    def _misfit(self, innovation: Innovation) -> float:
        return self.noise_scale * max(innovation.nis, 0) / max(innovation.degrees_of_freedom, 1.0)

    def _disable(self, stamp_ns: int, fault: str) -> None:
        if not self.fault:
            self._journal.warn(
                f"{self._name}_disabled",
                f"The {self._title} was disabled at {stamp_ns / 1e9:.3f} s, until it fits again: "
                f"{fault}.",
            )
        self.fault = fault
