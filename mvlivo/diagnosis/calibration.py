"""What a run has shown of the given calibration, in words that claim no more than it knows."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from mvlivo.config.schema import CAMERAS
from mvlivo.diagnosis import tuning
from mvlivo.diagnosis.evidence import Evidence
from mvlivo.diagnosis.finding import Finding
from mvlivo.odometry import results
from mvlivo.odometry.calibration import Calibrator
from mvlivo.odometry.tuning import WORST_EXTRINSICS

# For each parameter: the error that matters, and a unit for users with its factor. The beams'
# elevation is not told, since its estimate can reach its limit on beams that are right.
_SCALES = {
    "rotation": (0.01, "deg", 180 / np.pi),
    "position": (0.04, "cm", 100),
    "time offset": (0.006, "ms", 1e3),
    "focal length": (0.01, "%", 100),
    "principal point": (0.01, "% of the focal length", 100),
}


class Verdict(NamedTuple):
    name: str  # of the parameter
    outcome: Literal["right", "wrong", "unobservable"]
    size: str  # of the error, with its unit. A wrong value's says how far "off" it is, if known
    alternatives: list[str]  # other parameters whose error would explain the data as well


def verdicts(calibrator: Calibrator, sensor: str) -> Iterator[Verdict]:
    if not calibrator.parameters:
        return
    evidence, is_wrong = calibrator.evidence, calibrator.is_contradicted
    errors, covariance, _ = evidence.fit(np.ones(len(calibrator.correction)))
    blamed = evidence.observable.fit(calibrator.prior_sigmas(is_wrong))[0]
    is_linear = _uncorrected_turn(calibrator, errors) < WORST_EXTRINSICS[1]
    for k, parameter in enumerate(calibrator.parameters):
        if parameter.sensor != sensor or parameter.name not in _SCALES:
            continue
        own, (least, unit, factor) = calibrator.values_of(k), _SCALES[parameter.name]
        size = np.linalg.norm((blamed if is_wrong[k] else errors)[own]) * parameter.sigma
        sigma = np.linalg.eigvalsh(covariance[np.ix_(own, own)])[-1] ** 0.5 * parameter.sigma
        text = f"{factor * size:.2g} {unit}"
        if parameter.name == "rotation":
            least = _least_rotation(calibrator, blamed, k, least)
        if not is_linear and parameter.name != "rotation":
            yield Verdict(parameter.name, "unobservable", text, [])
        elif is_wrong[k] and size > least:
            claim, others = "", _alternatives(calibrator, k)
            for words, rows in _references(calibrator, k):
                bound = _least_error(rows @ errors, rows @ covariance @ rows.T)
                if bound > tuning.KNOWN_ERROR_SHARE * (apart := np.linalg.norm(rows @ blamed)):
                    claim = f"about {factor * apart:.2g} {unit} {words}"
                    break
                if bound > least / 4 and not claim:
                    claim = f"at least {factor * bound:.2g} {unit} {words}"
            yield Verdict(
                parameter.name, "wrong" if claim or others else "unobservable", claim, others
            )
        elif tuning.ERROR_SIGMAS * sigma < least and size < least + tuning.ERROR_SIGMAS * sigma:
            yield Verdict(parameter.name, "right", text, [])
        else:
            yield Verdict(parameter.name, "unobservable", text, [])


def calibration_findings(evidence: Evidence, sensor: str) -> Iterator[Finding]:
    """The lesser parameters are told only if they are wrong, as few drives observe them."""
    if evidence.run is None or not evidence.is_final:
        return
    if not getattr(evidence.config, sensor).refine_calibration:
        yield Finding("skipped", f"The {sensor}'s calibration: refine_calibration is off.", sensor)
        return
    camera = evidence.run.estimator.cameras.get(sensor)
    if camera is not None and camera.images_fitted < tuning.FEWEST_IMAGES:
        yield Finding("skipped", f"The {sensor}: too few of its images could be tracked.", sensor)
        return
    found = list(verdicts(results.calibrator(evidence.run), sensor))
    if wrong := [_described(each) for each in found if each.outcome == "wrong"]:
        yield Finding(
            "fault",
            f"The data contradict the {sensor}'s calibration: its {'; its '.join(wrong)}. Run "
            "`mvlivo calibrate`, or copy the values of a run's calibration.json into the settings.",
            sensor,
        )
    for name, outcome, size, _ in found:
        title = f"The {sensor}'s {name}"
        if name in ("rotation", "time offset") and outcome == "right":
            yield Finding("passed", f"{title} is right to {size}.", sensor)
        elif name in ("rotation", "time offset") and outcome == "unobservable":
            yield Finding("skipped", f"{title}: not all of it is observable here.", sensor)


def _described(verdict: Verdict) -> str:
    others = "".join(f", or else {each} is wrong" for each in verdict.alternatives)
    return f"{verdict.name} is {verdict.size or 'off'}{others}"


def _references(calibrator: Calibrator, own: int) -> Iterator[tuple[str, np.ndarray]]:
    """What an error may be measured against, with the rows that give it in SI units. A straight
    drive hardly shows a camera's rotation against the IMU, but shows it against the LiDAR."""
    parameters, identity = calibrator.parameters, np.eye(len(calibrator.correction))
    rows, first = identity[calibrator.values_of(own)] * parameters[own].sigma, parameters[0]
    yield "off", rows
    if own and parameters[own].name == first.name == "rotation":
        yield f"off the {first.sensor}'s", rows - identity[calibrator.values_of(0)] * first.sigma


def _uncorrected_turn(calibrator: Calibrator, errors: np.ndarray) -> float:
    """In rad. The evidence is linear, so a large one would seem to be errors of other values."""
    left = errors - calibrator.correction
    turns = [
        np.linalg.norm(left[calibrator.values_of(k)]) * each.sigma
        for k, each in enumerate(calibrator.parameters)
        if each.name == "rotation"
    ]
    return float(max(turns, default=0.0))


def _least_error(error: np.ndarray, covariance: np.ndarray) -> float:
    """How large an error is at least, whichever other values are wrong too."""
    likely = np.linalg.norm(error)
    return float(likely - tuning.ERROR_SIGMAS * (error @ covariance @ error) ** 0.5 / likely)


def _least_rotation(calibrator: Calibrator, errors: np.ndarray, own: int, least: float) -> float:
    """An IMU that sits askew turns all the sensors alike. Against each other, less matters."""
    turns = {
        k: errors[calibrator.values_of(k)] * each.sigma
        for k, each in enumerate(calibrator.parameters)
        if each.name == "rotation"
    }
    is_apart = any(np.linalg.norm(turns[own] - other) > least for other in turns.values())
    is_alone = len(turns) == 1 and calibrator.parameters[own].sensor in CAMERAS
    return least if is_apart or is_alone else tuning.IMU_MISALIGNMENT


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
