"""The types of sensor. The bag reader, the node, `check` and the library know only this table."""

from mvlivo.config.schema import Config
from mvlivo.inputs.camera import CameraInput, MaskInput
from mvlivo.inputs.gnss import GnssInput
from mvlivo.inputs.imu import ImuInput
from mvlivo.inputs.lidar import LidarInput
from mvlivo.inputs.sensor import Sensor
from mvlivo.inputs.wheel import WheelInput

SENSOR_TYPES: tuple[type[Sensor], ...] = (
    LidarInput,
    ImuInput,
    CameraInput,
    MaskInput,
    WheelInput,
    GnssInput,
)


def sensors_on_rig(config: Config) -> list[Sensor]:
    return [sensor for sensor_type in SENSOR_TYPES for sensor in sensor_type.on_rig(config)]


def sensors_in_use(config: Config) -> list[Sensor]:
    return [sensor for sensor in sensors_on_rig(config) if sensor.in_use(config)]
