"""A rig's calibration from a recording: a rough fit that needs no guess, and then the filter."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.geometry import se3, so3
from mvlivo.inputs.lidar import mounting
from mvlivo.inputs.recording import Recording
from mvlivo.journal import Journal
from mvlivo.measurements import Image, ImuSample, Trajectory
from mvlivo.odometry import accelerometer, results
from mvlivo.odometry.esikf import held_states
from mvlivo.odometry.lio import calibration as lidar_states
from mvlivo.odometry.vio import calibration as camera_states
from mvlivo.odometry.vio.tuning import UNCALIBRATED_SIGMAS
from mvlivo.results.export.interpolation import DensePath
from mvlivo.results.overlays import OverlayPicker
from mvlivo.tools.camera_fit import CameraFit, fit_camera, follow_corners
from mvlivo.tools.hand_eye import RateFit, Readings, fit_forces, fit_rates
from mvlivo.tools.trial import Trial, alone

HOW_TO_MOVE = (
    "Turn the rig smoothly, by 30 degrees or more about each of its axes and at under 90 degrees a "
    "second, and carry it to and fro, among walls and furniture that are 2 to 10 m away."
)
_REACH_S = 2.0  # of the search for a clock's offset
_MOST_PASSES = 4
# Rotation in rad, position in m, and time in s:
_SETTLED = np.array([1e-3, 0.01, 1e-3])  # a pass that changes less is the last
_SHOWN = np.array([0.005, 0.015, 0.005])  # a value with a greater sigma keeps the given one
_LEAST_SIGMAS = np.array([1e-3, 0.002, 5e-4])  # for what the model lacks, such as skewed IMU axes
_SHOWN_K = 0.002  # the same for K, in focal lengths
_ROUGH_CAMERA_M = 0.2  # the sigma of its position in the first pass
_FEWEST_IMAGES = 20


@dataclass
class Mounting:
    """A sensor's place and clock. The covariance is of rotation, position and time offset."""

    T_imu_sensor: np.ndarray
    time_offset: float
    covariance: np.ndarray = field(default_factory=lambda: np.eye(7))

    def axes(self, part: int) -> tuple[np.ndarray, np.ndarray]:
        """The principal sigmas of rotation (0), position (1) or time (2), and their rows."""
        block = slice(3 * part, 3 * part + 3)
        variances, directions = np.linalg.eigh(self.covariance[block, block])
        return np.sqrt(np.abs(variances) + _LEAST_SIGMAS[part] ** 2), directions.T

    def unshown(self, part: int) -> np.ndarray:
        sigmas, directions = self.axes(part)
        return directions[sigmas > _SHOWN[part]]

    def sigma(self, part: int) -> float | None:
        """The greatest of those that were shown."""
        sigmas = self.axes(part)[0]
        return max(sigmas[sigmas <= _SHOWN[part]].tolist(), default=None)

    def change_to(self, other: "Mounting") -> list[np.ndarray]:
        own, new = self.T_imu_sensor, other.T_imu_sensor
        delay = np.array([other.time_offset - self.time_offset])
        return [so3.log(new[:3, :3] @ own[:3, :3].T), new[:3, 3] - own[:3, 3], delay]

    def held_to(self, given: "Mounting", parts: tuple[int, ...]) -> "Mounting":
        """With the given values along the directions that were not shown."""
        turn, shift, delay = (
            self.unshown(part).T @ self.unshown(part) @ change * (part in parts)
            for part, change in enumerate(self.change_to(given))
        )
        T = se3.pose(so3.exp(turn) @ self.T_imu_sensor[:3, :3], self.T_imu_sensor[:3, 3] + shift)
        return Mounting(T, self.time_offset + float(delay[0]), self.covariance)

    def is_near(self, other: "Mounting") -> bool:
        return all(
            np.linalg.norm(a) < b for a, b in zip(self.change_to(other), _SETTLED, strict=True)
        )


def mounting_key(sensor: str) -> str:
    return "camera.T_imu_camera" if sensor == "camera" else f"{sensor}.T_imu_lidar"


def given_mounting(config: Config, sensor: str) -> Mounting | None:
    values = config.camera.T_imu_camera if sensor == "camera" else config.lidars[sensor].T_imu_lidar
    offset = getattr(config, sensor).time_offset_s
    return Mounting(se3.from_values(values), offset) if values else None


def imu_samples(recording: Recording, config: Config) -> list[ImuSample]:
    stream = recording.reopened(config.updated({"mode": "lio"}), Journal(quiet=True)).read()
    return [each for _, each in stream if isinstance(each, ImuSample)]


def compare_with_gyro(
    recording: Recording, config: Config, lidar: str, imu: Readings
) -> tuple[Trajectory, RateFit | str]:
    """The LiDAR's own path, and how it turns against the gyro."""
    path = results.trajectory(Trial(recording, alone(config, lidar, "lo")).run().sequencer)
    return path, fit_rates(path, imu, mounting(config.lidars[lidar])[:3, :3], _REACH_S)


def lidar_evidence(trial: Trial, lidar: str) -> Mounting:
    """What a run has shown, whether or not it has corrected the LiDAR by that."""
    belief = trial.estimator.belief
    columns = belief.state.columns(lidar)
    state = belief.state.blocks[lidar].plus(held_states.likely_errors(belief)[0][columns])
    offset = trial.sequencer.config.lidars[lidar].time_offset_s + state.delay
    if (held := belief.held) is None or columns.start not in held.columns:
        return Mounting(state.T_imu_lidar, offset)
    own = np.flatnonzero(np.isin(held.columns, np.r_[columns][: lidar_states.ELEVATION]))
    return Mounting(state.T_imu_lidar, offset, np.linalg.inv(held.information)[np.ix_(own, own)])


def camera_evidence(trial: Trial) -> Mounting | None:
    """None if too few images were tracked."""
    belief = trial.estimator.belief
    if trial.estimator.camera.images_fitted < _FEWEST_IMAGES:
        return None
    state = camera_states.camera_state(belief.state)
    own = np.r_[belief.state.columns("camera")][: camera_states.TIME_OFFSET + 1]
    return Mounting(state.T_imu_camera, state.time_offset, belief.covariance[np.ix_(own, own)])


class Calibration:
    """`config` holds all that has been found so far."""

    def __init__(self, recording: Recording, tell: Callable[[str], None]) -> None:
        self.given = self.config = recording.config
        self.found: dict[str, Mounting] = {}  # by sensor
        self.optics_sigmas = np.zeros(5)  # of K and the readout time
        self.overlay = OverlayPicker()
        self._tell = tell
        sensors = [*self.config.lidars, *["camera"] * (self.config.mode == "livo")]
        unplaced = [name for name in sensors if given_mounting(self.config, name) is None]
        self._set({mounting_key(name): np.eye(4) for name in unplaced})
        self._set({f"{name}.refine_calibration": True for name in sensors} | {"wheel.topic": ""})
        self._recording = recording.reopened(self.config, Journal(quiet=True))
        if self._recording.faults:
            raise InputError("\n".join(self._recording.faults))

    def find_lidar(self, name: str) -> None:
        self._tell(f"Following the {name} by itself")
        given, start = given_mounting(self.given, name), given_mounting(self.config, name)
        assert start is not None
        imu = Readings.of(imu_samples(self._recording, self.config))
        path, rates = compare_with_gyro(self._recording, self.config, name, imu)
        if isinstance(rates, RateFit):
            T, reading = fit_forces(path, imu, rates, start.T_imu_sensor)
            self._settle_units(rates, reading)
            self._place(name, Mounting(T, start.time_offset + rates.offset))
        elif given is None:
            raise InputError(f"The {name}'s mounting cannot be found: {rates}. {HOW_TO_MOVE}")
        for number in range(_MOST_PASSES):
            self._tell(f"Refining the {name}, pass {number + 1}")
            trial = Trial(self._recording, alone(self.config, name, "lio"))
            trial.estimator.corrects_lidars = False
            found = lidar_evidence(trial.run(), "lidar")
            # Without a given rotation, the rough fit's is still the best there is.
            if self._place(name, found.held_to(given or start, (0, 1, 2) if given else (1,))):
                break
        if trial.sequencer.restarts or trial.estimator.monitor.lost or not trial.sequencer.running:
            raise InputError(
                f"The {name} and the IMU do not fit together under the best calibration. "
                f"{' '.join(trial.journal.warnings)} {HOW_TO_MOVE}"
            )
        self._path = results.trajectory(trial.sequencer)

    def find_camera(self) -> None:
        self._tell("Following corners through the images")
        given, offset = given_mounting(self.given, "camera"), self.config.camera.time_offset_s
        start = given or Mounting(mounting(self.config.lidar), offset)
        images = (each for _, each in self._recording.read() if isinstance(each, Image))
        path = DensePath(self._path, imu_samples(self._recording, self.config))
        pairs = follow_corners(images, self.config.camera)
        rough = fit_camera(pairs, path, CameraFit(start.T_imu_sensor, offset))
        if isinstance(rough, CameraFit):
            self._place("camera", Mounting(rough.T_imu_camera, rough.time_offset))
            (readout_time, zoom, *shift), K = rough.optics, np.array(self.config.camera.K)
            K += np.append(zoom * K[:2], shift * K[:2])
            self._set({"camera.K": K, "camera.readout_time_s": np.clip(readout_time, -0.1, 0.1)})
        elif given is None:
            raise InputError(f"The camera's mounting cannot be found: {rough}. {HOW_TO_MOVE}")
        fixed = {f"{name}.refine_calibration": False for name in self.config.lidars}
        for number in range(_MOST_PASSES):
            self._tell(f"Refining the camera, pass {number + 1}")
            trial, self.overlay = (
                Trial(self._recording, self.config.updated(fixed)),
                OverlayPicker(),
            )
            sigmas, was_unshown = list(UNCALIBRATED_SIGMAS), np.isnan(self.optics_sigmas[:4]).any()
            sigmas[1] = sigmas[1] if number else _ROUGH_CAMERA_M
            sigmas[3] *= not was_unshown  # the mounting must suit the K that is kept
            trial.estimator.camera.first_sigmas = sigmas
            for frame in trial.frames():
                self.overlay.add(frame)
            if (found := camera_evidence(trial)) is None:
                self.found.pop("camera", None)
                raise InputError(
                    "The camera cannot be calibrated: too few of its images could be tracked. "
                    "Record with more light, and with texture in view."
                )
            self._keep_optics(trial, bool(was_unshown))
            is_settled = self._place("camera", found.held_to(start, (0, 1, 2) if given else (1,)))
            if is_settled and was_unshown == np.isnan(self.optics_sigmas[:4]).any():
                break

    def _keep_optics(self, trial: Trial, is_K_fixed: bool) -> None:
        document: dict[str, Any] = results.calibration_document(trial.sequencer)
        K, K_sigmas, camera = document["K"], document["K_deviation"], self.given.camera
        if is_K_fixed or K_sigmas.max() > _SHOWN_K * K[0]:
            K, K_sigmas = camera.K, np.full(4, np.nan)
        readout_time, sigma = document["readout_time"], document["readout_time_deviation"]
        if sigma > _SHOWN[2]:
            readout_time, sigma = camera.readout_time_s, np.nan
        self.optics_sigmas = np.append(np.hypot(K_sigmas, 0.1), sigma)
        self._set({"camera.K": np.round(K, 3), "camera.readout_time_s": round(readout_time, 5)})

    def _settle_units(self, rates: RateFit, reading: accelerometer.Reading | None) -> None:
        if rates.gyro_unit:
            self._set({"imu.gyro_unit": rates.gyro_unit})
        elif not 0.7 < rates.gain < 1.4:
            raise InputError(
                f"The gyro reads {rates.gain:.3g} times the LiDAR's rate of turn. Check its scale "
                "in the driver."
            )
        if reading is not None:
            self._set(accelerometer.settings_for(reading, self.config.imu))

    def _place(self, sensor: str, new: Mounting) -> bool:
        """Whether that has changed next to nothing."""
        old, self.found[sensor] = given_mounting(self.config, sensor), new
        self._set({mounting_key(sensor): np.round(new.T_imu_sensor, 7) + 0.0})
        self._set({f"{sensor}.time_offset_s": round(new.time_offset, 5)})
        return old is not None and old.is_near(new)

    def _set(self, values: dict[str, object]) -> None:
        self.config = self.config.updated(values)
