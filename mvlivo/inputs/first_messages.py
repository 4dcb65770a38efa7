"""An input's first messages, /tf_static and CameraInfo: what open settings are detected from."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import InputError, MvlivoError
from mvlivo.inputs.frames import FrameTree, is_world
from mvlivo.inputs.messages import CAMERA_INFO, TF_MESSAGE, RawMessage, deserialise
from mvlivo.inputs.sensor import Sample, Sensor
from mvlivo.journal import Journal

MOVING_JOINT = "moves on /tf"


class FirstMessages:
    def __init__(self, journal: Journal) -> None:
        self.samples: defaultdict[Sensor, list[Sample]] = defaultdict(list)
        self.camera_infos: dict[str, Any] = {}  # by topic
        self.tree = FrameTree()
        self.journal, self.lacks_gravity = journal, False
        self._refusals: dict[Sensor | None, str] = {}

    def observe(self, raw: RawMessage, sensor: Sensor | None = None) -> None:
        """Take a sensor's message, or one of calibration."""
        try:
            if raw.type_name == TF_MESSAGE:
                self.tree.add(deserialise(raw), raw.topic.endswith("tf_static"))
            elif raw.type_name == CAMERA_INFO:
                self.camera_infos[raw.topic] = deserialise(raw)
            elif sensor is not None and (sensor.samples_kept or not self.has_enough(sensor)):
                samples, sample = self.samples[sensor], sensor.sample(raw)
                if samples and sample.frame != samples[0].frame:  # another sensor on its topic
                    sample = sample._replace(frame=samples[0].frame)
                samples.append(sample)
                del samples[: -max(sensor.samples_kept, sensor.samples_wanted)]
        except InputError as error:
            self._refusals[sensor] = f" The last message was refused. {error}"

    def complete(self, config: Config, sensors: Iterable[Sensor]) -> tuple[Config, list[str]]:
        """`config` with all that could be detected, and a text for each thing that stops a run."""
        faults = []
        for sensor in sensors:
            for detect in sensor.finders(config, self):
                try:
                    config = config.updated(detect(config, self))
                except MvlivoError as error:
                    faults.append(str(error))
        return config, list(dict.fromkeys(faults))

    def has_enough(self, sensor: Sensor) -> bool:
        return len(self.samples[sensor]) >= sensor.samples_wanted

    def frame(self, sensor: Sensor) -> str:
        """Empty until the sensor has sent a good message."""
        return self.samples[sensor][-1].frame if self.samples[sensor] else ""

    def lack(self, sensor: Sensor, config: Config) -> str:
        """What to say of a sensor without good messages."""
        return (
            f"There is no usable {sensor.name} data on {sensor.topic(config) or 'any topic'}."
            f"{self._refusals.get(sensor, '')} {sensor.without_it}"
        ).rstrip()

    def required(self, sensor: Sensor, config: Config) -> list[Sample]:
        if not self.samples[sensor]:
            raise InputError(self.lack(sensor, config))
        return self.samples[sensor]

    def moving_joint(self, target: Sensor, source: Sensor) -> str:
        """What to say if a link between the two sensors changes on /tf."""
        link = self.tree.bridge(self.frame(source), self.frame(target), self.tree.moving)
        if link is None or is_world(self.frame(source)):
            return ""
        return (
            f"The link {link[0]!r} -> {link[1]!r} {MOVING_JOINT}, so the {source.name} is not "
            f"fixed to the {target.title}, as it must be. Lock that joint, or use sensors on one "
            "side of it; mode lo needs only the LiDAR."
        )

    def link(self, target: Sensor, source: Sensor, config: Config, key: str) -> np.ndarray:
        """T_target_source from /tf_static. `key` is the setting that could stand in for it."""
        target_frame, frame = (self.required(end, config)[-1].frame for end in (target, source))
        target_name, tree = target.title, self.tree
        if (T := tree.transform(target_frame, frame)) is None:
            if joint := self.moving_joint(target, source):
                raise InputError(joint)
            if link := tree.bridge(frame, target_frame, tree.malformed):
                raise InputError(
                    "The transform {!r} -> {!r} holds NaN, or a quaternion whose length is not 1. "
                    "Fix its publisher, or set {}.".format(*link, key)
                )
            is_found = source.kind in ("lidar", "camera")
            raise InputError(
                f"/tf_static does not link the {target_name}'s frame {target_frame!r} to the "
                f"{source.name}'s frame {frame!r}. Set {key}, or use a preset that holds it."
                + " `mvlivo calibrate` finds it from half a minute of turning the rig."
                * is_found
            )
        twins = (other for other in list(self.samples) if other.kind == source.kind)
        for other in (target, *twins):
            if other != source and self.frame(other) == frame:
                self.journal.notice(
                    key,
                    f"The {target_name if other == target else other.name} and the {source.name} "
                    f"both name the frame {frame!r}, which puts them at one pose. If they are "
                    f"not, set {key}.",
                )
        return T
