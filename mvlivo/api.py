"""The library's front door."""

from numpy.typing import ArrayLike

from mvlivo.config.schema import FURTHER_LIDARS, Config
from mvlivo.diagnosis.listener import Diagnosis
from mvlivo.errors import InputError
from mvlivo.inputs.masking import Masking
from mvlivo.inputs.sensors import sensors_on_rig
from mvlivo.journal import Journal
from mvlivo.maps.store import MapStore
from mvlivo.measurements import (
    CameraCalibration,
    ColouredCloud,
    Estimate,
    LidarCalibration,
    MapCloud,
    Trajectory,
)
from mvlivo.odometry import results
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.painting.listener import painted_map


class Odometry:
    """LiDAR-inertial-visual odometry. Feed each sensor's data in its own order of time.

    Each `add_` method returns the estimates that its data completed, one for each scan. A scan
    waits until the IMU has passed its end, and the first ones wait for the start-up.
    """

    def __init__(self, config: Config) -> None:
        self._sensors = {sensor.name: sensor for sensor in sensors_on_rig(config)}
        self._lidars = tuple(config.lidars)
        self._store = MapStore(config.map.point_spacing_m)
        self._sequencer = Sequencer(config, Journal())
        self._colour_map = painted_map(self._sequencer, self._store.spill)
        Diagnosis(self._sequencer)
        self._masking = Masking(config, self._sequencer.journal)
        for mask in self._masking.fixed:
            self._sequencer.add(mask)

    def add(self, sensor: str, stamp_ns: int, *values: ArrayLike) -> list[Estimate]:
        """Any sensor's data, by its name: `add("imu", ...)` is `add_imu(...)`, and so on."""
        if sensor not in self._sensors:
            raise InputError(
                f"There is no sensor {sensor!r} in this configuration. Name one of "
                f"{', '.join(self._sensors)}."
            )
        if sensor == "wheel" and not self._sequencer.config.wheel.T_imu_base:
            raise InputError("The wheels' place on the rig is unknown. Set wheel.T_imu_base.")
        measurement = self._sensors[sensor].from_values(int(stamp_ns), *values)
        for mask in self._masking.detected(measurement):
            self._sequencer.add(mask)
        return self._sequencer.add(measurement)

    def add_imu(self, stamp_ns: int, gyro: ArrayLike, accel: ArrayLike) -> list[Estimate]:
        """Angular velocity in rad/s and specific force in m/s^2."""
        return self.add("imu", stamp_ns, gyro, accel)

    def add_scan(
        self,
        stamp_ns: int,
        points: ArrayLike,
        times: ArrayLike,
        lidar: str = "lidar",
    ) -> list[Estimate]:
        """(N, 3) points in the LiDAR frame, and each one's time in seconds after the stamp.

        `lidar` names the LiDAR's section of the configuration, such as "lidar2".
        """
        if lidar not in self._lidars:
            raise InputError(
                f"The scan is for {lidar!r}, but the configuration has no such LiDAR, only "
                f"{', '.join(self._lidars)}. To add one, set T_imu_lidar in one of the sections "
                f"{', '.join(FURTHER_LIDARS)}."
            )
        return self.add(lidar, stamp_ns, points, times)

    def add_image(self, stamp_ns: int, pixels: ArrayLike) -> list[Estimate]:
        """uint8 pixels, (H, W, 3) RGB or (H, W) grey. The one nearest each scan's end is used."""
        return self.add("camera", stamp_ns, pixels)

    def add_mask(self, stamp_ns: int, pixels: ArrayLike) -> list[Estimate]:
        """(H, W) of any size, non-zero on what to ignore in the image of that stamp."""
        return self.add("mask", stamp_ns, pixels)

    def add_wheel(
        self, stamp_ns: int, velocity: ArrayLike, angular_velocity: ArrayLike
    ) -> list[Estimate]:
        """The wheels' twist in m/s and rad/s, in the frame of `wheel.T_imu_base`."""
        return self.add("wheel", stamp_ns, velocity, angular_velocity)

    def finish(self) -> list[Estimate]:
        """Use all data that still waits. Call it when the input has ended."""
        return self._sequencer.finish()

    def predict(self) -> Estimate | None:
        """The estimate at the newest IMU sample, or None before the start-up."""
        return self._sequencer.predict()

    def trajectory(self) -> Trajectory:
        """The best poses so far: refined by the images, and levelled by the latest gravity."""
        return results.trajectory(self._sequencer)

    def coloured_map(self) -> ColouredCloud:
        """The whole map, in the frame of `trajectory`."""
        pieces = self._store.pieces(self._colour_map.points, results.levelling(self._sequencer))
        return ColouredCloud(*MapCloud.joined(pieces)[:2])

    def calibration(self) -> CameraCalibration | None:
        """The refined camera, or None until an image has been used."""
        return results.camera_calibration(self._sequencer)

    def lidar_calibrations(self) -> dict[str, LidarCalibration]:
        """The refined LiDARs, by their sections of the configuration. Empty in mode lo."""
        return results.lidar_calibrations(self._sequencer)

    def warnings(self) -> list[str]:
        """What has gone wrong with the data so far. Each is also sent to the logger `mvlivo`."""
        return self._sequencer.journal.warnings
