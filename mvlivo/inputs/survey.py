"""Completing a configuration from the first messages: extrinsics, intrinsics, units and times."""

import math
from collections import defaultdict
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import InputError, MvlivoError
from mvlivo.inputs import point_times
from mvlivo.inputs.camera_info import intrinsics
from mvlivo.inputs.clouds import Cloud, read_cloud
from mvlivo.inputs.decoder import pixels_of
from mvlivo.inputs.frames import FrameTree
from mvlivo.inputs.messages import RawMessage, Role, deserialise, stamp_ns
from mvlivo.inputs.topics import configured_topic, sensors_in_use
from mvlivo.journal import Journal

_WANTED = {Role.LIDAR: 3, Role.IMU: 5, Role.CAMERA: 1}  # good messages of each sensor
_G_OR_SI = 3.0  # between a norm of 1 and one of 9.81
_FEWEST_RETURNS = 20

_Found = dict[str, Any]


class Survey:
    def __init__(self, journal: Journal) -> None:
        self.frames: dict[Role, str] = {}  # of the sensors that have sent a good message
        self.stamps_ns: defaultdict[Role, list[int]] = defaultdict(list)
        self.tree = FrameTree()
        self.journal = journal
        self._camera_infos: dict[str, Any] = {}
        self._accel_norms: list[float] = []
        self._cloud: Cloud | None = None
        self._image_size: tuple[int, ...] = ()
        self._errors: dict[Role, str] = {}

    def has_enough(self, role: Role) -> bool:
        return len(self.stamps_ns[role]) >= _WANTED[role]

    def observe(self, raw: RawMessage) -> None:
        try:
            if raw.role is Role.TF:
                self.tree.add(deserialise(raw))
            elif raw.role is Role.CAMERA_INFO:
                self._camera_infos[raw.topic] = deserialise(raw)
            elif raw.role in _WANTED and not self.has_enough(raw.role):
                stamp, self.frames[raw.role] = self._observe_sensor(raw)
                self.stamps_ns[raw.role].append(stamp)
        except InputError as error:
            self._errors[raw.role] = f" The last message was refused. {error}"

    def complete(self, config: Config) -> tuple[Config, list[str]]:
        """`config` with all that could be found, and a text for each thing that stops a run."""
        steps: list[Callable[[Config], _Found]] = [self._point_times]
        if Role.IMU in sensors_in_use(config):
            steps += [self._accel_unit, lambda config: self._extrinsic(config, Role.LIDAR)]
        if Role.CAMERA in sensors_in_use(config):
            steps += [
                lambda config: self._extrinsic(config, Role.CAMERA),
                self._intrinsics,
                self._size,
            ]
        faults = []
        for step in steps:
            try:
                config = config.updated(step(config))
            except MvlivoError as error:
                faults.append(str(error))
        return config, list(dict.fromkeys(faults))

    def _observe_sensor(self, raw: RawMessage) -> tuple[int, str]:
        if raw.role is Role.LIDAR:
            cloud = read_cloud(raw)
            if (count := np.count_nonzero(point_times.returns(cloud.points()))) < _FEWEST_RETURNS:
                raise InputError(f"It holds {count} returns.")
            self._cloud = cloud
            return cloud.stamp_ns, cloud.frame
        message = deserialise(raw)
        if raw.role is Role.CAMERA:
            self._image_size = pixels_of(message).shape[1::-1]
        else:
            accel = message.linear_acceleration
            if not 0 < (norm := math.hypot(accel.x, accel.y, accel.z)) < math.inf:
                raise InputError(f"Its acceleration has the norm {norm}.")
            self._accel_norms.append(norm)
        return stamp_ns(message), message.header.frame_id

    def _frame(self, config: Config, role: Role) -> str:
        if role not in self.frames:
            remedy = {
                Role.IMU: " Mode lo runs without an IMU.",
                Role.CAMERA: " Mode lio runs without a camera.",
            }
            raise InputError(
                f"There is no usable {role.value} data on "
                f"{configured_topic(config, role) or 'any topic'}."
                f"{self._errors.get(role, '')}{remedy.get(role, '')}"
            )
        return self.frames[role]

    def _point_times(self, config: Config) -> _Found:
        self._frame(config, Role.LIDAR)
        assert self._cloud is not None
        steps = np.diff(self.stamps_ns[Role.LIDAR]) * 1e-9
        period = float(min(steps[steps > 0], default=0.1))
        return point_times.detect(self._cloud, period, config.lidar, self.journal)

    def _accel_unit(self, config: Config) -> _Found:
        self._frame(config, Role.IMU)
        if config.imu.accel_unit != "auto":
            return {}
        return {"imu.accel_unit": "g" if median(self._accel_norms) < _G_OR_SI else "m/s^2"}

    def _extrinsic(self, config: Config, role: Role) -> _Found:
        name = f"T_imu_{role.value}"
        if getattr(getattr(config, role.value), name):
            return {}
        imu_frame, frame, key = (
            self._frame(config, Role.IMU),
            self._frame(config, role),
            f"{role.value}.{name}",
        )
        T = self.tree.transform(imu_frame, frame)
        if T is None:
            raise InputError(
                f"/tf_static does not link the IMU's frame {imu_frame!r} to the {role.value}'s "
                f"frame {frame!r}. Set {key}, or use a preset that holds it."
            )
        if frame == imu_frame:
            self.journal.notice(
                key,
                f"The IMU and the {role.value} both name the frame {frame!r}, which puts them at "
                f"one pose. If they are not, set {key}.",
            )
        return {key: T}

    def _intrinsics(self, config: Config) -> _Found:
        camera = config.camera
        found: _Found = {
            "camera.model": "rational_polynomial" if camera.distortion[5:] else "plumb_bob"
        }
        if not camera.K:
            found = intrinsics(self._camera_infos, camera.topic, self._frame(config, Role.CAMERA))
        return {
            key: value for key, value in found.items() if getattr(camera, key[7:]) in ((), "auto")
        }

    def _size(self, config: Config) -> _Found:
        """A camera whose calibration is all there need not have sent an image yet."""
        size = tuple(map(int, config.camera.size)) or self._image_size
        if self._image_size not in (size, ()):
            raise InputError(
                "The images on {} are {}x{}, but the calibration is for {}x{}. Set camera.K and "
                "camera.size for these images.".format(
                    config.camera.topic, *self._image_size, *size
                )
            )
        return {"camera.size": size}
