"""The estimator for a program that brings its own data."""

import weakref
from contextlib import ExitStack
from pathlib import Path

from numpy.typing import ArrayLike

from mvlivo.api.recording import PathLike
from mvlivo.config.schema import FURTHER_CAMERAS, FURTHER_LIDARS, Config
from mvlivo.errors import InputError, MvlivoError
from mvlivo.inputs.masking import Masking
from mvlivo.inputs.sensors import sensors_on_rig
from mvlivo.journal import Journal
from mvlivo.measurements import (
    CameraCalibration,
    ColouredCloud,
    Estimate,
    LidarCalibration,
    Measurement,
    Scan,
    Trajectory,
    sensor_of,
)
from mvlivo.odometry import results
from mvlivo.results.export.result import Result
from mvlivo.results.folder import ResultFolder
from mvlivo.runtime.pipeline import Pipeline, open_backend


class Odometry:
    """LiDAR-inertial-visual odometry. Feed each sensor's data in its own order of time.

    Each `add_` method returns the estimates that its data completed, one for each scan. A scan
    waits until the IMU has passed its end, and the first ones wait for the start-up. The
    settings for SLAM, GNSS and cleaning act on `trajectory`, `coloured_map` and `save`.
    """

    def __init__(self, config: Config) -> None:
        self._sensors = {sensor.name: sensor for sensor in sensors_on_rig(config)}
        self._lidars = tuple(config.lidars)
        journal, stack, backend = Journal(), ExitStack(), None
        self._close = weakref.finalize(self, stack.close)
        try:
            backend = stack.enter_context(open_backend(config, live=False))
        except MvlivoError as error:
            journal.warn("back_end", f"The results are the odometry's alone. {error}")
        self._pipeline = Pipeline(config, journal, None, backend)
        self._sequencer, self._folders = self._pipeline.sequencer, dict[Path, ResultFolder]()
        self._masking = Masking(config, journal)
        for mask in self._masking.fixed:
            self._pipeline.add(mask)

    def add(self, sensor: str, stamp_ns: int, *values: ArrayLike) -> list[Estimate]:
        """Any sensor's data, by its name: `add("imu", ...)` is `add_imu(...)`, and so on."""
        self._check(sensor)
        measurement = self._sensors[sensor].from_values(int(stamp_ns), *values)
        for mask in self._masking.detected(measurement):
            self._pipeline.add(mask)
        return self._pipeline.add(measurement)

    def add_measurement(self, measurement: Measurement) -> list[Estimate]:
        """What a `Recording` gives, perhaps changed by the program."""
        self._check(sensor_of(measurement))
        if isinstance(measurement, Scan):
            measurement = self._checked(measurement)
        return self._pipeline.add(measurement)

    def add_imu(self, stamp_ns: int, gyro: ArrayLike, accel: ArrayLike) -> list[Estimate]:
        """Angular velocity in rad/s and specific force in m/s^2."""
        return self.add("imu", stamp_ns, gyro, accel)

    def add_scan(
        self,
        stamp_ns: int,
        points: ArrayLike,
        times: ArrayLike,
        lidar: str = "lidar",
        intensities: ArrayLike = (),
    ) -> list[Estimate]:
        """(N, 3) points in the LiDAR frame, and each one's time in seconds after the stamp.

        `lidar` names the LiDAR's section of the configuration, such as "lidar2". The (N,)
        `intensities` may have any scale.
        """
        if lidar not in self._lidars:
            raise InputError(
                f"The scan is for {lidar!r}, but the configuration has no such LiDAR, only "
                f"{', '.join(self._lidars)}. To add one, set T_imu_lidar in one of the sections "
                f"{', '.join(FURTHER_LIDARS)}."
            )
        return self.add(lidar, stamp_ns, points, times, intensities)

    def add_image(self, stamp_ns: int, pixels: ArrayLike, camera: str = "camera") -> list[Estimate]:
        """uint8 pixels, (H, W, 3) RGB or (H, W) grey. The one nearest each scan's end is used.

        `camera` names the camera's section of the configuration, such as "camera2".
        """
        self._check_camera(camera)
        return self.add(camera, stamp_ns, pixels)

    def add_mask(self, stamp_ns: int, pixels: ArrayLike, camera: str = "camera") -> list[Estimate]:
        """(H, W) of any size, non-zero on what to ignore in that camera's image of that stamp."""
        self._check_camera(camera)
        return self.add(camera.replace("camera", "mask"), stamp_ns, pixels)

    def add_wheel(
        self, stamp_ns: int, velocity: ArrayLike, angular_velocity: ArrayLike
    ) -> list[Estimate]:
        """The wheels' twist in m/s and rad/s, in the frame of `wheel.T_imu_base`."""
        return self.add("wheel", stamp_ns, velocity, angular_velocity)

    def add_fix(self, stamp_ns: int, place: ArrayLike, sigmas: ArrayLike) -> list[Estimate]:
        """Latitude and longitude in degrees and ellipsoid height, and the standard deviations in
        metres to east, north and up. It needs `gnss.topic`, with any name."""
        return self.add("gnss", stamp_ns, place, sigmas)

    def finish(self) -> list[Estimate]:
        """Use all data that still waits. Call it when the input has ended."""
        return self._pipeline.finish()

    def predict(self) -> Estimate | None:
        """The estimate at the newest IMU sample, or None before the start-up."""
        return self._sequencer.predict()

    def trajectory(self) -> Trajectory:
        """The best poses so far: refined by the images, levelled, and corrected by SLAM."""
        return self._pipeline.snapshot_result()().trajectory

    def coloured_map(self) -> ColouredCloud:
        """The whole map, in the frame of `trajectory`."""
        return ColouredCloud(*self._pipeline.cleaned_map()[:2])

    def save(self, output: PathLike) -> Result:
        """Write the folder that `mvlivo run` writes, and add the run to its atlas if it has one.

        A second save to the same folder brings it up to date. Another run's result is never
        replaced: the next free folder is taken, and the result names it.
        """
        path, last = Path(output).absolute(), self._pipeline.folder
        folder = self._folders[path] = self._folders.get(path) or ResultFolder(path)
        if last and last is not folder and (earlier := last.path / "odometry.tum").is_file():
            folder.start_over()
            folder.append_odometry(earlier.read_text())
        self._pipeline.write_to(folder)
        return Result(self._pipeline.snapshot()())

    def close(self) -> None:
        """Release the atlas now, and not only when this object goes."""
        self._close()

    def calibration(self, camera: str = "camera") -> CameraCalibration | None:
        """The refined camera, or None until an image has been used."""
        self._check_camera(camera)
        return results.camera_calibration(self._sequencer, camera)

    def lidar_calibrations(self) -> dict[str, LidarCalibration]:
        """The refined LiDARs, by their sections of the configuration. Empty in mode lo."""
        return results.lidar_calibrations(self._sequencer)

    def warnings(self) -> list[str]:
        """What has gone wrong with the data so far. Each is also sent to the logger `mvlivo`."""
        return self._sequencer.journal.warnings

    def _checked(self, scan: Scan) -> Scan:
        """The kernels take it for granted that a scan's arrays are of one length."""
        self._sensors[scan.lidar].from_values(scan.stamp_ns, scan.points, scan.times)
        if len(scan.intensities) in (0, len(scan.times)):
            return scan
        self._sequencer.journal.notice(
            "intensity_count",
            f"A scan has {len(scan.times)} points but {len(scan.intensities)} intensities, so "
            "those are left out. `Scan.taken` chooses points together with their intensities.",
        )
        return scan._replace(intensities=scan.intensities[:0])

    def _check_camera(self, camera: str) -> None:
        config = self._sequencer.config
        if camera not in (known := config.cameras or config.named_cameras):
            raise InputError(
                f"The configuration has no calibrated camera {camera!r}, only {', '.join(known)}. "
                "To add one, set T_imu_camera and K in one of the sections camera, "
                f"{', '.join(FURTHER_CAMERAS)}."
            )

    def _check(self, sensor: str) -> None:
        config = self._sequencer.config
        if sensor not in self._sensors:
            raise InputError(
                f"There is no sensor {sensor!r} in this configuration. Name one of "
                f"{', '.join(self._sensors)}."
            )
        if sensor == "wheel" and not config.wheel.T_imu_base:
            raise InputError("The wheels' place on the rig is unknown. Set wheel.T_imu_base.")
        if sensor == "gnss" and not config.gnss.topic:
            raise InputError("Fixes need the back end. Set gnss.topic to any name.")
