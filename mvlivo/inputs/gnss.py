"""Satellite fixes as an input. They go to the back end, and never to the odometry."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import InputError, MvlivoError
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.lidar import link_to_imu
from mvlivo.inputs.messages import RawMessage, deserialise, stamp_ns
from mvlivo.inputs.sensor import Found, Sensor, SettingsFinder
from mvlivo.measurements import GnssFix

_HIGHEST_M = 1e5


class GnssInput(Sensor):
    kind, measurement_type = "gnss", GnssFix
    message_types = ("sensor_msgs/msg/NavSatFix",)

    def in_use(self, config: Config) -> bool:
        return bool(config.gnss.topic) and not config.slam.localize

    def decode(self, raw: RawMessage, config: Config) -> GnssFix:
        message = deserialise(raw)
        place = np.array([message.latitude, message.longitude, message.altitude])
        is_on_earth = (np.abs(place[:2]) <= (90, 360)).all() and place[:2].any()
        if message.status.status < 0 or not is_on_earth:  # some drivers send zeros for no fix
            place[:] = np.nan
        elif not abs(place[2]) < _HIGHEST_M:
            place[2] = np.nan
        variances = np.nan_to_num(message.position_covariance[::4], posinf=1e12).clip(0)
        sigmas = np.sqrt(variances) * (message.position_covariance_type != 0)
        return GnssFix(stamp_ns(message) + round(config.gnss.time_offset_s * 1e9), place, sigmas)

    def from_values(self, stamp_ns: int, *values: Any) -> GnssFix:
        vectors = [np.array(vector, float) for vector in values]
        if [each.shape for each in vectors] != [(3,)] * 2 or (
            abs(vectors[0][:2]) > (90, 360)
        ).any():
            raise InputError(
                f"The fix is {values!r:.200}, but must be latitude, longitude and height, and "
                "three standard deviations."
            )
        return GnssFix(stamp_ns, vectors[0], np.nan_to_num(vectors[1], posinf=1e6).clip(0))

    @property
    def is_guessed(self) -> bool:
        return False

    def is_dispensable(self, present: Collection[Sensor]) -> bool:
        return True

    def finders(self, config: Config, first: FirstMessages) -> list[SettingsFinder]:
        return [] if config.gnss.antenna_m else [self._detect_antenna]

    def describe(self, measurements: Sequence[GnssFix]) -> str:
        return f"{sum(bool(np.isfinite(each.place[0])) for each in measurements)} with a fix"

    def _detect_antenna(self, config: Config, first: FirstMessages) -> Found:
        """A receiver may take minutes to start, and few trees hold it, so no run waits for it."""
        try:
            if first.samples[self]:
                return {"gnss.antenna_m": link_to_imu(self, config, first, "gnss.antenna_m")[:3, 3]}
            cause = "No fix came before the start, so the antenna's frame is unknown."
        except MvlivoError:
            cause = f"/tf_static does not place the antenna's frame {first.frame(self)!r}."
        first.journal.notice(
            "gnss_antenna", f"{cause} It is taken to be at the IMU; set gnss.antenna_m."
        )
        return {"gnss.antenna_m": (0, 0, 0)}


GNSS = GnssInput("gnss")
