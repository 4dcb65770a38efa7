"""Where a cloud gives no point times, the data choose among the guesses."""

import math

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.inputs.point_times import GUESSES
from mvlivo.inputs.recording import Recording
from mvlivo.journal import Journal, log
from mvlivo.tools.trial import Trial, alone

_MOVING_FRAMES, _MOST_FRAMES = 40, 600
_LEAST_SPEED, _LEAST_RATE = 0.2, 0.1  # m/s and rad/s; at rest, all guesses are right
_CLEARLY_BETTER = 0.85  # of the first guess's misfit


def with_tested_point_times(recording: Recording, given: Config, journal: Journal) -> Recording:
    """`given` is the configuration before anything was detected."""
    changes: dict[str, object] = {}
    for name in recording.config.lidars:
        if journal.text(f"{name}_no_point_times") and not recording.faults:
            is_origin_open = getattr(given, name).time_origin == "auto"
            best = _best_guess(recording, name, is_origin_open, journal)
            changes |= {f"{name}.{key}": value for key, value in best.items()}
    return recording.reopened(recording.config.updated(changes), journal) if changes else recording


def _best_guess(
    recording: Recording, name: str, is_origin_open: bool, journal: Journal
) -> dict[str, str]:
    """Empty if the first guess stands."""
    log.info("Testing the guess at the %s's point times.", name)
    config = alone(recording.config, name, "lo" if recording.config.mode == "lo" else "lio")
    first = config.lidar.time_field
    swept = "azimuth" if first == "none" else first
    guesses = [{}, {"time_field": "none" if first == swept else swept}]
    if is_origin_open and swept != "kitti" and config.mode != "lo":
        guesses.append({"time_field": swept, "time_origin": "end"})
    misfits = []
    for guess in guesses:
        values = {f"lidar.{key}": value for key, value in guess.items()}
        misfits.append(_misfit(recording, config.updated(values | {"lidar.refine_calibration": 0})))
    if not min(misfits) < _CLEARLY_BETTER * misfits[0]:
        return {}
    best = guesses[int(np.argmin(misfits))]
    journal.notice(
        f"{name}_point_times_tested",
        f"Another guess at the {name}'s point times fits the data better. "
        f"{GUESSES[best['time_field']]}. For the node, set "
        + " and ".join(f"{name}.{key} to {value}" for key, value in best.items())
        + ".",
    )
    return best


def _misfit(recording: Recording, config: Config) -> float:
    """How badly the first scans in motion fit. Infinite if there are none."""
    trial, misfits_in_motion = Trial(recording, config), []
    for count, frame in enumerate(trial.frames()):
        assert (estimate := trial.newest) is not None
        speed, rate = math.hypot(*estimate.velocity), math.hypot(*estimate.angular_velocity)
        if speed > _LEAST_SPEED or rate > _LEAST_RATE:
            misfits_in_motion.append(frame.misfit)
        if len(misfits_in_motion) == _MOVING_FRAMES or count == _MOST_FRAMES:
            break
    return float(np.mean(np.sqrt(misfits_in_motion))) if len(misfits_in_motion) > 10 else math.inf
