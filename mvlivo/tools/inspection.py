"""What the first seconds of a recording hold, and what is wrong with them."""

import copy
from collections import defaultdict, deque
from fnmatch import fnmatch
from typing import Any, NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.diagnosis.evidence import Evidence
from mvlivo.diagnosis.finding import Finding
from mvlivo.diagnosis.hand_eye import Readings
from mvlivo.diagnosis.table import Review
from mvlivo.inputs.recording import Recording
from mvlivo.inputs.sensors import sensors_on_rig
from mvlivo.journal import Journal
from mvlivo.odometry import results
from mvlivo.results.overlays import OverlayPicker, stacked
from mvlivo.tools.comparison import other_view
from mvlivo.tools.extrinsic import given_extrinsic
from mvlivo.tools.point_time_trial import MotionWatch, suspect_point_times
from mvlivo.tools.trial import Trial, alone

# The warnings of a run that has gone wrong, or has lost a sensor.
_FAILURES = ("pose_lost", "diverged", "start_up", "*_disabled", "*_silent", "imu_frozen")


class Inspection(NamedTuple):
    streams: dict[str, str]  # by sensor
    findings: list[Finding]
    overlay: np.ndarray | None  # RGB, with one camera below the other


def inspect(recording: Recording, journal: Journal) -> Inspection:
    config, sensors = recording.config, sensors_on_rig(recording.config)
    stamps: defaultdict[str, list[int]] = defaultdict(list)
    latest: dict[str, deque[Any]] = {one.name: deque(maxlen=one.queue_limit) for one in sensors}
    for _, measurement in recording.read():
        for sensor in sensors:
            if sensor.made(measurement):
                stamps[sensor.name].append(measurement.stamp_ns)
                latest[sensor.name].append(measurement)
    streams = {
        one.name: f"{_timing(stamps[one.name])}; {one.describe(latest[one.name])}".rstrip("; ")
        for one in sensors
        if stamps[one.name]
    }
    lidars = [name for name in config.lidars if name in streams]
    own_paths = {
        name: results.trajectory(Trial(recording, alone(config, name, "lo")).run().sequencer)
        for name in (lidars if len(latest["imu"]) > 1 else ())
    }
    if recording.faults or not lidars:
        review = Review(copy.deepcopy(journal))
        imu = Readings.of(latest["imu"]) if own_paths else None
        review.update(Evidence(config, imu if imu and len(imu.times) > 1 else None, own_paths))
        findings = [*_facts(journal, []), *review.findings]
        findings.append(Finding("skipped", "A run, which cannot start."))
        return Inspection(streams, findings, None)

    trial, watch = Trial(recording, config, own_paths=own_paths), MotionWatch()
    trial.sequencer.pose_listeners.append(watch)
    trial.run()
    if changes := suspect_point_times(recording, watch, journal):
        return inspect(recording.reopened(config.updated(changes), journal), journal)
    tested = trial.diagnosis.review.findings
    findings = _facts(trial.journal, tested) + [_tried(each, trial, recording) for each in tested]
    findings += _outcome(trial, journal, has_cause=bool(trial.journal.faults))
    pictures = []
    for name, overlay in trial.overlays.items():
        if overlay.frame is None:
            continue
        picture, shift = _as_given(overlay, config, name)
        pictures.append(picture)
        outcomes = {each.outcome for each in tested if each.sensor == name} - {"skipped"}
        if outcomes and not trial.journal.text(f"{name}_misfit"):
            text = f"The LiDAR's points lie {shift:.1f} pixels from where the {name} puts them."
            if "fault" in outcomes:
                journal.notice(f"{name}_shift", text)
            else:
                findings.append(Finding("passed", f"The {name}'s picture agrees. {text}", name))
    return Inspection(streams, findings, stacked(pictures) if pictures else None)


def _facts(journal: Journal, tested: list[Finding]) -> list[Finding]:
    """The faults that the messages themselves show."""
    return [
        Finding("fault", journal.text(kind), sensor)
        for kind, sensor in journal.faults.items()
        if not any(journal.text(kind).startswith(each.text) for each in tested)
    ]


def _tried(finding: Finding, given: Trial, recording: Recording) -> Finding:
    """A setting is advised only if a run with it fits better."""
    if not finding.settings:
        return finding
    trial = Trial(recording, recording.config.updated(finding.settings)).run()
    if not trial.fits_better(given, finding.sensor):
        return finding
    advice = f"A trial run fitted better with this, so set {finding.settings_text}."
    return finding._replace(text=f"{finding.text} {advice}")


def _outcome(trial: Trial, journal: Journal, has_cause: bool) -> list[Finding]:
    """How the run went. What follows from a known fault is only a warning."""
    failures = []
    for kind, text in trial.journal.texts.items():
        if any(fnmatch(kind, pattern) for pattern in _FAILURES) and not has_cause:
            failures.append(Finding("fault", text))
        elif kind not in trial.journal.faults:
            journal.notice(kind, text)
    if not (count := len(trial.sequencer.poses)):
        failures.append(Finding("fault", "No scan could be used; see the warnings."))
    return failures or [Finding("passed", f"A run gives {count} poses.")] * (not has_cause)


def _timing(stamps_ns: list[int]) -> str:
    first, last = min(stamps_ns) / 1e9, max(stamps_ns) / 1e9
    rate = (len(stamps_ns) - 1) / (last - first) if last > first else 0.0
    return f"{rate:.1f} Hz, from {first:.3f} to {last:.3f} s"


def _as_given(overlay: OverlayPicker, config: Config, name: str) -> tuple[np.ndarray, float]:
    """The overlay under the given calibration, and how many pixels that moves its points."""
    camera, lidar = (given_extrinsic(config, each) for each in (name, "lidar"))
    assert camera is not None and lidar is not None
    view = other_view(overlay, config, camera, lidar, config.cameras[name].K)
    return overlay.draw(*view), overlay.shift(*view)
