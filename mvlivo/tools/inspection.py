"""What the first seconds of a recording hold, and what is wrong with them."""

from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.diagnosis.accelerometer import complaint
from mvlivo.diagnosis.calibration import described, verdicts
from mvlivo.geometry import se3, so3
from mvlivo.inputs.lidar import extrinsic
from mvlivo.inputs.recording import Recording
from mvlivo.inputs.sensors import sensors_on_rig
from mvlivo.journal import Journal
from mvlivo.odometry import results
from mvlivo.results.overlays import OverlayPicker
from mvlivo.tools import calibration
from mvlivo.tools.calibration import FEWEST_IMAGES
from mvlivo.tools.comparison import other_view
from mvlivo.tools.extrinsic import given_extrinsic
from mvlivo.tools.hand_eye import RateFit, Readings, fit_forces
from mvlivo.tools.trial import Trial

_CALIBRATE = "`mvlivo calibrate` fixes that."
# Beyond these, in rad and s, the gyro alone shows a fault, and the filter would be misled.
_GROSS_ANGLE, _GROSS_OFFSET = np.radians(5), 0.015
# The warnings of a run that has gone wrong.
_GRAVE = ("pose_lost", "diverged", "start_up", "accelerometer", "two_imus", "camera_disabled")


class Finding(NamedTuple):
    outcome: Literal["passed", "skipped", "fault"]
    text: str


class Inspection(NamedTuple):
    streams: dict[str, str]  # by sensor
    findings: list[Finding]
    overlay: np.ndarray | None  # RGB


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
    findings: list[Finding] = []
    for name in lidars if len(latest["imu"]) > 1 else ():
        imu = Readings.of(latest["imu"])
        path, fit = calibration.compare_with_gyro(recording, config, name, imu)
        if isinstance(fit, RateFit):
            findings += (Finding("fault", text) for text in _gyro_faults(fit, config, name))
            if reading := fit_forces(path, imu, fit, extrinsic(config.lidars[name]))[1]:
                findings.append(Finding("fault", complaint(reading, config.imu)))
    if recording.faults or not lidars:
        return Inspection(
            streams, [*findings, Finding("skipped", "A run, which cannot start.")], None
        )

    trial = Trial(recording, config).run()
    for kind, text in trial.journal.texts.items():
        if kind in _GRAVE:
            findings.append(Finding("fault", text))
        elif not kind.endswith("_calibration"):  # the tests below tell those
            journal.notice(kind, text)
    if not trial.sequencer.poses:
        findings.append(Finding("fault", "No scan could be used; see the warnings."))
    if not findings:
        findings = [Finding("passed", f"A run gives {len(trial.sequencer.poses)} poses.")]
        findings += _tests(trial, lidars)
    overlay = _as_given(trial.overlay, config)[0] if trial.overlay.frame else None
    return Inspection(streams, findings, overlay)


def _timing(stamps_ns: list[int]) -> str:
    first, last = min(stamps_ns) / 1e9, max(stamps_ns) / 1e9
    rate = (len(stamps_ns) - 1) / (last - first) if last > first else 0.0
    return f"{rate:.1f} Hz, from {first:.3f} to {last:.3f} s"


def _gyro_faults(fit: RateFit, config: Config, name: str) -> Iterator[str]:
    lidar = config.lidars[name]
    if not 0.7 < fit.gain < 1.4:
        remedy = f"It is in {fit.gyro_unit}: set imu.gyro_unit to {fit.gyro_unit}."
        remedy = remedy if fit.gyro_unit else "Check its scale in the driver."
        yield f"The gyro reads {fit.gain:.3g} times the {name}'s rate of turn. {remedy}"
    if abs(fit.offset) > _GROSS_OFFSET and fit.unshifted_residual > 1.3 * fit.residual:
        yield (
            f"The {name}'s times are {-fit.offset * 1e3:+.0f} ms off the gyro's. Run `mvlivo "
            f"calibrate`, or set {name}.time_offset_s to {lidar.time_offset_s + fit.offset:.3f}."
        )
    given = extrinsic(lidar)
    angle = np.linalg.norm(so3.log(fit.R_imu_sensor @ given[:3, :3].T))
    if lidar.T_imu_lidar and angle > _GROSS_ANGLE and fit.misfit_of(given[:3, :3]) > fit.residual:
        values = ", ".join(f"{v:.4f}" for v in se3.pose(fit.R_imu_sensor, given[:3, 3]).ravel())
        yield (
            f"The {name}'s rotation is {np.degrees(angle):.0f} deg off what the gyro shows, which "
            f"is about {name}.T_imu_lidar=[{values}]. {_CALIBRATE}"
        )


def _tests(trial: Trial, lidars: list[str]) -> Iterator[Finding]:
    config = trial.sequencer.config
    if config.mode == "lo":
        return
    if trial.diagnosis.is_accelerometer_confirmed:
        yield Finding("passed", "The accelerometer feels the accelerations that the LiDAR sees.")
    else:
        yield Finding("skipped", "The accelerometer's signs and axes: the rig hardly accelerates.")
    for name in lidars:
        yield from _calibration_findings(trial, name).values()
    if config.mode != "livo":
        return
    if trial.sequencer.status.images_fitted < FEWEST_IMAGES or trial.overlay.frame is None:
        yield Finding("skipped", "The camera: too few of its images could be tracked.")
        return
    findings = _calibration_findings(trial, "camera")
    yield from findings.values()
    findings.pop("time offset", None)  # the LiDAR may share that error
    if outcomes := {finding.outcome for finding in findings.values()} - {"skipped"}:
        verdict = "disagrees" if "fault" in outcomes else "agrees"
        text = f"The camera's picture {verdict} with the LiDAR's: the points lie"
        shift = f"{_as_given(trial.overlay, config)[1]:.1f} pixels from where the images put them."
        yield Finding("fault" if "fault" in outcomes else "passed", f"{text} {shift}")


def _calibration_findings(trial: Trial, sensor: str) -> dict[str, Finding]:
    """By parameter. The lesser ones are told only if they are wrong, as few drives observe them."""
    if not getattr(trial.sequencer.config, sensor).refine_calibration:
        return {"": Finding("skipped", f"The {sensor}'s calibration: refine_calibration is off.")}
    found = {}
    for verdict in verdicts(results.calibrator(trial.sequencer), sensor):
        name, title = verdict.name, f"The {sensor}'s {verdict.name}"
        if verdict.outcome == "wrong":
            found[name] = Finding("fault", f"The {sensor}'s {described(verdict)}. {_CALIBRATE}")
        elif name not in ("rotation", "time offset"):
            continue
        elif verdict.outcome == "right":
            found[name] = Finding("passed", f"{title} is right to {verdict.size}.")
        else:
            found[name] = Finding("skipped", f"{title}: not all of it is observable here.")
    return found


def _as_given(overlay: OverlayPicker, config: Config) -> tuple[np.ndarray, float]:
    """The overlay under the given calibration, and how many pixels that moves its points."""
    camera, lidar = (given_extrinsic(config, name) for name in ("camera", "lidar"))
    assert camera is not None and lidar is not None
    view = other_view(overlay, config, camera, lidar, config.camera.K)
    return overlay.draw(*view), overlay.shift(*view)
