"""What a run has shown of the given calibration, in words that claim no more than it knows."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from mvlivo.diagnosis import tuning
from mvlivo.odometry.calibration import Calibrator

# For each parameter: the error that matters, and a unit for users with its factor.
_SCALES = {
    "rotation": (0.01, "deg", 180 / np.pi),
    "position": (0.04, "cm", 100),
    "time offset": (0.006, "ms", 1e3),
    "beam elevation": (0.0045, "deg", 180 / np.pi),
    "focal length": (0.01, "%", 100),
    "principal point": (0.01, "% of the focal length", 100),
}


class Verdict(NamedTuple):
    name: str  # of the parameter
    outcome: Literal["right", "wrong", "unobservable"]
    size: str  # of the error, with its unit
    alternatives: list[str]  # other parameters whose error would explain the data as well


def verdicts(calibrator: Calibrator, sensor: str) -> Iterator[Verdict]:
    if not calibrator.parameters:
        return
    evidence, is_wrong = calibrator.evidence, calibrator.is_contradicted
    errors, covariance, _ = evidence.fit(np.ones(len(calibrator.correction)))
    blamed = evidence.observable.fit(calibrator.prior_sigmas(is_wrong))[0]
    for k, parameter in enumerate(calibrator.parameters):
        if parameter.sensor != sensor or parameter.name not in _SCALES:
            continue
        own, (least, unit, factor) = calibrator.values_of(k), _SCALES[parameter.name]
        size = np.linalg.norm((blamed if is_wrong[k] else errors)[own]) * parameter.sigma
        sigma = np.linalg.eigvalsh(covariance[np.ix_(own, own)])[-1] ** 0.5 * parameter.sigma
        text = f"{factor * size:.2g} {unit}"
        if is_wrong[k] and size > least:
            yield Verdict(parameter.name, "wrong", text, _alternatives(calibrator, k))
        elif tuning.ERROR_SIGMAS * sigma < least and size < least + tuning.ERROR_SIGMAS * sigma:
            yield Verdict(parameter.name, "right", text, [])
        else:
            yield Verdict(parameter.name, "unobservable", text, [])


def described(verdict: Verdict) -> str:
    others = "".join(f", or else {each} is wrong" for each in verdict.alternatives)
    return f"{verdict.name} is about {verdict.size} off{others}"


def _alternatives(calibrator: Calibrator, blamed: int) -> list[str]:
    def cost(instead: int) -> float:
        is_free = calibrator.is_contradicted.copy()
        is_free[blamed], is_free[instead] = False, True
        return calibrator.evidence.observable.fit(calibrator.prior_sigmas(is_free))[2]

    return [
        f"the {other.sensor}'s {other.name}"
        for k, other in enumerate(calibrator.parameters)
        if not calibrator.is_contradicted[k] and cost(k) < cost(blamed) + tuning.ERROR_SIGMAS**2
    ]
