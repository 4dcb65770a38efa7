"""A rig's calibration from a recording: a rough fit that needs no guess, and then the filter."""

from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np

from mvlivo.config.schema import CAMERAS, Config
from mvlivo.diagnosis import accelerometer
from mvlivo.diagnosis.hand_eye import RateFit, Readings, fit_forces, fit_rates
from mvlivo.diagnosis.tuning import FEWEST_IMAGES, OFFSET_REACH_S
from mvlivo.errors import InputError
from mvlivo.inputs.camera import CameraInput
from mvlivo.inputs.lidar import extrinsic
from mvlivo.inputs.recording import Recording
from mvlivo.journal import Journal
from mvlivo.measurements import Image, ImuSample, Trajectory
from mvlivo.odometry import results
from mvlivo.results.export.interpolation import DensePath
from mvlivo.results.overlays import OverlayPicker
from mvlivo.tools.camera_fit import CameraFit, fit_camera, follow_corners
from mvlivo.tools.extrinsic import OBSERVABLE_SIGMAS, Extrinsic, extrinsic_key, given_extrinsic
from mvlivo.tools.trial import Trial, alone

HOW_TO_MOVE = (
    "Turn the rig smoothly, by 30 degrees or more about each of its axes and at under 90 degrees a "
    "second, and carry it to and fro, among walls and furniture that are 2 to 10 m away."
)
_MOST_PASSES = 5
# Beyond these, in rad and s, the filter cannot converge, so a rough fit replaces what is given.
_GROSS_ANGLE, _GROSS_OFFSET = 0.09, 0.06
_OBSERVABLE_K = 0.002  # the greatest sigma of a K that is written, in focal lengths
_EXTRINSIC = ("rotation", "position", "time offset")


def imu_samples(recording: Recording, config: Config) -> list[ImuSample]:
    stream = recording.reopened(config.updated({"mode": "lio"}), Journal(quiet=True)).read()
    return [each for _, each in stream if isinstance(each, ImuSample)]


def compare_with_gyro(
    recording: Recording, config: Config, lidar: str, imu: Readings
) -> tuple[Trajectory, RateFit | str]:
    """The LiDAR's own path, and how it turns against the gyro."""
    path = results.trajectory(Trial(recording, alone(config, lidar, "lo")).run().sequencer)
    return path, fit_rates(path, imu, extrinsic(config.lidars[lidar])[:3, :3], OFFSET_REACH_S)


def _as_ended(trial: Trial, sensor: str) -> Extrinsic:
    own = results.calibration_covariance(trial.sequencer, sensor)[:7, :7]
    if sensor not in CAMERAS:
        lidar = results.lidar_calibrations(trial.sequencer)[sensor]
        return Extrinsic(lidar.T_imu_lidar, lidar.time_offset, own)
    assert (camera := results.camera_calibration(trial.sequencer, sensor)) is not None
    return Extrinsic(camera.T_imu_camera, camera.time_offset, own)


def _contradicted(trial: Trial, sensor: str) -> set[tuple[str, str]]:
    calibrator = results.calibrator(trial.sequencer)
    pairs = zip(calibrator.parameters, calibrator.is_contradicted, strict=True)
    return {(sensor, each.name) for each, is_wrong in pairs if is_wrong and each.sensor == sensor}


def _tracks_well(trial: Trial, camera: str) -> bool:
    status = trial.sequencer.status
    is_enough = status.images_fitted >= max(FEWEST_IMAGES, status.images_used / 2)
    return is_enough and not trial.journal.text(f"{camera}_misfit")


def _is_gross(given: Extrinsic, trial: Trial, camera: str) -> bool:
    turn, _, delay = given.change_to(_as_ended(trial, camera))
    return bool(np.linalg.norm(turn) > _GROSS_ANGLE or abs(delay[0]) > _GROSS_OFFSET)


class Calibration:
    """`config` holds all that has been found so far."""

    def __init__(self, recording: Recording, tell: Callable[[str], None]) -> None:
        self.given = self.config = recording.config
        self.found: dict[str, Extrinsic] = {}  # by sensor
        self.optics_sigmas: dict[str, np.ndarray] = {}  # of each camera's K and readout time
        self.overlays: dict[str, OverlayPicker] = {}
        self._tell = tell
        cameras = self.config.named_cameras if self.config.mode == "livo" else {}
        sensors = [*self.config.lidars, *cameras]
        unplaced = [name for name in sensors if given_extrinsic(self.config, name) is None]
        self._set({extrinsic_key(name): np.eye(4) for name in unplaced})
        self._set({f"{name}.refine_calibration": True for name in sensors} | {"wheel.topic": ""})
        self._recording = recording.reopened(self.config, Journal(quiet=True))
        if self._recording.faults:
            raise InputError("\n".join(self._recording.faults))

    def find_lidar(self, name: str) -> None:
        self._tell(f"Following the {name} by itself")
        given, start = given_extrinsic(self.given, name), given_extrinsic(self.config, name)
        assert start is not None
        imu = Readings.of(imu_samples(self._recording, self.config))
        path, rates = compare_with_gyro(self._recording, self.config, name, imu)
        distrusted: set[tuple[str, str]] = set()
        if isinstance(rates, RateFit):
            T, reading = fit_forces(path, imu, rates, start.T_imu_sensor)
            self._settle_units(rates, reading)
            rough = Extrinsic(T, start.time_offset + rates.offset)
            if given is None or np.linalg.norm(given.change_to(rough)[0]) > _GROSS_ANGLE:
                distrusted = {("lidar", each) for each in _EXTRINSIC}
                self._place(name, rough)
            elif abs(rates.offset) > _GROSS_OFFSET:
                distrusted = {("lidar", "time offset")}
                self._place(name, Extrinsic(given.T_imu_sensor, rough.time_offset))
        elif given is None:
            raise InputError(f"The {name}'s extrinsic cannot be found: {rates}. {HOW_TO_MOVE}")
        for number in range(_MOST_PASSES):
            self._tell(f"Refining the {name}, pass {number + 1}")
            trial = Trial(self._recording, alone(self.config, name, "lio"), distrusted).run()
            if wrong := _contradicted(trial, "lidar") - {("lidar", "beam elevation")}:
                distrusted |= (
                    wrong | {("lidar", "position")} if ("lidar", "rotation") in wrong else wrong
                )
            # Without a given rotation, the rough fit's is still the best there is.
            parts = (0, 1, 2) if given else (1,)
            if self._place(name, _as_ended(trial, "lidar").held_to(given or start, parts)):
                break
        if trial.has_failed:
            raise InputError(
                f"The {name} and the IMU do not fit together under the best calibration. "
                f"{' '.join(trial.journal.warnings)} {HOW_TO_MOVE}"
            )
        self._path = results.trajectory(trial.sequencer)
        if given is not None and not given.is_near(self.found[name]):
            self._tell(f"Comparing the {name}'s fit with the given one")
            old = self._with_given(name)
            misfits = [
                self._fixed(alone(each, name, "lio")).misfit("lidar") for each in (old, self.config)
            ]
            if misfits[0] < misfits[1]:
                self._keep_given(name, given)

    def find_camera(self, name: str) -> None:
        given, distrusted = given_extrinsic(self.given, name), set[tuple[str, str]]()
        start = given or Extrinsic(
            extrinsic(self.config.lidar), self.config.cameras[name].time_offset_s
        )
        fixed = {f"{each}.refine_calibration": False for each in self.config.lidars}
        for number in range(_MOST_PASSES):
            if given is not None or number:
                self._tell(f"Refining the {name}, pass {number + bool(given)}")
                trial = Trial(
                    self._recording, self.config.updated(fixed), distrusted, camera=name
                ).run()
            if not number and not (
                given and _tracks_well(trial, name) and not _is_gross(given, trial, name)
            ):
                self._fit_camera_roughly(name, start, is_needed=given is None)
                distrusted = {(name, each) for each in _EXTRINSIC}
                continue
            if text := trial.journal.text(f"{name}_misfit"):
                self.found.pop(name, None)
                raise InputError(f"The {name} cannot be calibrated. {text}")
            if trial.sequencer.status.images_fitted < FEWEST_IMAGES:
                self.found.pop(name, None)
                raise InputError(
                    f"The {name} cannot be calibrated: too few of its images could be tracked. "
                    "Record with more light, and with texture in view."
                )
            distrusted |= _contradicted(trial, name)
            self._keep_optics(name, trial, distrusted)
            found = _as_ended(trial, name)
            if self._place(name, found.held_to(start, () if given else (1,))) or not distrusted:
                break
        self._tell(f"Drawing the {name}'s view under the values that were found")
        trial = self._fixed(self.config, name)
        if given is not None:
            old = self._fixed(self._with_given(name), name)
            if _tracks_well(old, name) and old.misfit(name) < trial.misfit(name):
                self._keep_given(name, given)
                trial = old
        self.overlays[name] = trial.overlays[name]

    def _fit_camera_roughly(self, name: str, start: Extrinsic, is_needed: bool) -> None:
        self._tell("Following corners through the images")
        images = (each for _, each in self._recording.read() if CameraInput(name).made(each))
        path = DensePath(self._path, imu_samples(self._recording, self.config))
        pairs = follow_corners(cast(Iterator[Image], images), self.config.cameras[name])
        rough = fit_camera(pairs, path, CameraFit(start.T_imu_sensor, start.time_offset))
        if isinstance(rough, CameraFit):
            self._place(name, Extrinsic(rough.T_imu_camera, rough.time_offset))
            self._set({f"{name}.readout_time_s": np.clip(rough.optics[0], -0.1, 0.1)})
        elif is_needed:
            raise InputError(f"The {name}'s extrinsic cannot be found: {rough}. {HOW_TO_MOVE}")

    def _keep_optics(self, name: str, trial: Trial, distrusted: set[tuple[str, str]]) -> None:
        """What is neither observable nor contradicted stays as given."""
        document: dict[str, Any] = results.calibration_document(trial.sequencer)
        document = document.get("cameras", {}).get(name, document)
        values = np.append(document["K"], document["readout_time"])
        sigmas = np.append(
            np.hypot(document["K_deviation"], 0.1), document["readout_time_deviation"]
        )
        names = np.repeat(["focal length", "principal point", "readout time"], [2, 2, 1])
        limits = np.append(np.full(4, _OBSERVABLE_K * values[0]), OBSERVABLE_SIGMAS[2])
        is_known = (sigmas < limits) | [(name, each) in distrusted for each in names]
        given = self.given.named_cameras[name]
        values = np.where(is_known, values, (*given.K, given.readout_time_s))
        self.optics_sigmas[name] = np.where(is_known, sigmas, np.nan)
        self._set({f"{name}.K": values[:4].round(3), f"{name}.readout_time_s": values[4].round(5)})

    def _fixed(self, config: Config, camera: str = "") -> Trial:
        """A run with exactly these values."""
        fixed = {f"{name}.refine_calibration": False for name in (*config.lidars, *config.cameras)}
        return Trial(self._recording, config.updated(fixed), camera=camera).run()

    def _with_given(self, sensor: str) -> Config:
        own = getattr(self.given, sensor)
        keys = [extrinsic_key(sensor).partition(".")[2], "time_offset_s"]
        keys += ["K", "readout_time_s"] * (sensor in CAMERAS)
        return self.config.updated({f"{sensor}.{key}": getattr(own, key) for key in keys})

    def _keep_given(self, sensor: str, given: Extrinsic) -> None:
        self._tell(f"The {sensor}'s given calibration fits no worse, so it stays")
        self.config = self._with_given(sensor)
        covariance = self.found[sensor].covariance
        self.found[sensor] = Extrinsic(given.T_imu_sensor, given.time_offset, covariance)

    def _settle_units(self, rates: RateFit, reading: accelerometer.Reading | None) -> None:
        if rates.is_gain_wrong and not 0.7 < rates.gain < 1.4:  # less may be a gyro that clips
            self._set(rates.gain_settings(self.config.imu))
        if reading is not None:
            self._set(accelerometer.settings_for(reading, self.config.imu))

    def _place(self, sensor: str, new: Extrinsic) -> bool:
        """Whether that has changed next to nothing."""
        old, self.found[sensor] = given_extrinsic(self.config, sensor), new
        self._set({extrinsic_key(sensor): np.round(new.T_imu_sensor, 7) + 0.0})
        self._set({f"{sensor}.time_offset_s": round(new.time_offset, 5)})
        return old is not None and old.is_near(new)

    def _set(self, values: dict[str, object]) -> None:
        self.config = self.config.updated(values)
