"""The trajectory of another of the rig's frames, and KITTI's form of it."""

import json
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from itertools import islice
from pathlib import Path

import numpy as np

from mvlivo.config.schema import CAMERAS, Config
from mvlivo.errors import InputError
from mvlivo.geometry import se3
from mvlivo.inputs import topics
from mvlivo.inputs.bag_files import BagFiles
from mvlivo.inputs.camera import CameraInput
from mvlivo.inputs.frames import FrameTree
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.kitti import is_kitti_drive, kitti_recording
from mvlivo.inputs.lidar import LIDAR
from mvlivo.inputs.messages import deserialise, read_header
from mvlivo.inputs.opening import open_bags
from mvlivo.journal import Journal, log
from mvlivo.measurements import Trajectory
from mvlivo.results.export.result import Result

_SENSORS = {sensor.name: sensor for sensor in (LIDAR, IMU, *map(CameraInput, CAMERAS))}
_USUAL_BASES = ("base_link", "base", "base_footprint")
_MESSAGES_TO_READ = 100


def own_frame(config: Config) -> str:
    """Whose poses trajectory.tum holds."""
    return "lidar" if config.mode == "lo" else "imu"


def trajectory_of(frame: str, result: Result, inputs: Sequence[Path]) -> Trajectory:
    """`frame` is imu, lidar, camera, base, or a name in the /tf_static of `inputs`."""
    stamps_ns, T_world_own = result.trajectory
    return Trajectory(stamps_ns, T_world_own @ _mount(frame, result.config, inputs))


def kitti_text(trajectory: Trajectory) -> str:
    """A line for each pose, with the top three rows of its matrix."""
    rows = trajectory.T_world_imu[:, :3].reshape(-1, 12)
    return "".join(" ".join(f"{value:.9e}" for value in row) + "\n" for row in rows)


def _mount(frame: str, config: Config, inputs: Sequence[Path]) -> np.ndarray:
    """T_own_frame. The run's calibration comes first, and the recording fills in what it lacks."""
    if len(inputs) == 1 and is_kitti_drive(inputs[0]):
        with_camera = config.updated({"mode": "livo"})
        completed = kitti_recording(inputs[0], with_camera, Journal(quiet=True)).config
        config, inputs = completed.updated({"mode": config.mode}), []
    mounts = _calibrated_mounts(config)
    if frame in mounts:
        return mounts[frame]
    if not inputs:
        raise InputError(
            f"The result does not say where the frame {frame!r} is on the rig; it knows "
            f"{', '.join(mounts)}. After the format, name a bag whose /tf_static links that frame."
        )
    with ExitStack() as stack:
        return _static_mount(frame, mounts, config, open_bags(inputs, stack))


def _calibrated_mounts(config: Config) -> dict[str, np.ndarray]:
    """T_own_sensor for each sensor that the configuration places, the own frame first."""
    extrinsics = {"lidar": config.lidar.T_imu_lidar}
    extrinsics |= {name: each.T_imu_camera for name, each in config.named_cameras.items()}
    on_imu = {"imu": np.eye(4)} | {name: se3.from_values(T) for name, T in extrinsics.items() if T}
    own = own_frame(config)
    if own not in on_imu:
        return {own: np.eye(4)}
    return {name: se3.inverse(on_imu[own]) @ on_imu[name] for name in (own, *on_imu)}


def _static_mount(
    frame: str, mounts: dict[str, np.ndarray], config: Config, bags: BagFiles
) -> np.ndarray:
    if frame in _SENSORS:
        names = [_frame_id(frame, config, bags)]
    elif frame == "base":
        names = [config.ros.base_frame] if config.ros.base_frame else list(_USUAL_BASES)
    else:
        names = [frame]
    tree, roots = _static_tree(bags), []
    for sensor, T_own_sensor in mounts.items():
        with suppress(InputError):  # the bag need not hold every sensor
            anchor = _frame_id(sensor, config, bags)
            roots.append(f"the {sensor}'s frame {anchor!r} has the root {tree.root(anchor)!r}")
            for name in names:
                if (T_sensor_frame := tree.transform(anchor, name)) is not None:
                    log.info("Took the link from %r to %r in /tf_static.", anchor, name)
                    return T_own_sensor @ T_sensor_frame
    raise InputError(
        f"/tf_static links no sensor to {' or '.join(map(repr, names))}: "
        f"{'; '.join(roots) or 'the bag holds none of the sensors'}. Give --frame a name that it "
        "links, and the bag that the result was made from."
    )


def _frame_id(sensor: str, config: Config, bags: BagFiles) -> str:
    topic = topics.choose_topic(_SENSORS[sensor], config, bags.types)
    for _, raw in islice(bags.messages([topic]), _MESSAGES_TO_READ):
        with suppress(InputError):
            return read_header(raw).frame
    raise InputError(f"None of the first messages on {topic} can be read. Is the bag damaged?")


def _static_tree(bags: BagFiles) -> FrameTree:
    tree, static = FrameTree(), topics.static_tf_topics(bags.types)
    if not static:
        raise InputError(
            "The recording has no /tf_static, which says where that frame is. Name a bag that "
            "holds it too, or choose a frame that config.yaml places."
        )
    for topic in static:
        for _, raw in islice(bags.messages([topic]), _MESSAGES_TO_READ):
            with suppress(InputError):
                tree.add(deserialise(raw))
    return tree


def geojson_text(result: Result) -> str:
    """The path as one line (RFC 7946), which needs two places at least."""
    if result.georeference is None:
        raise InputError(
            f"{result.folder} has no place and heading on Earth. Run it with gnss.topic, on a "
            "route of some tens of metres under open sky."
        )
    places = result.georeference.places(result.path)[:, [1, 0, 2]].round(9).tolist()
    first, last = (result.trajectory.stamps_ns[[0, -1]] / 1e9).tolist()
    line = {"type": "LineString", "coordinates": places if places[1:] else 2 * places}
    feature = {"type": "Feature", "geometry": line, "properties": {"start": first, "end": last}}
    return json.dumps({"type": "FeatureCollection", "features": [feature]}) + "\n"
