"""A recording from bags."""

from collections import deque
from collections.abc import Collection, Iterator
from functools import partial
from itertools import islice

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.inputs import topics
from mvlivo.inputs.bag_clocks import clock_fault, survey_clocks
from mvlivo.inputs.bag_files import BagFiles
from mvlivo.inputs.camera import CAMERA, CameraInput, MaskInput
from mvlivo.inputs.decoder import Decoder
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.lidar import silent_lidars
from mvlivo.inputs.messages import CAMERA_INFO, RawMessage
from mvlivo.inputs.recording import Recording, Stream, replay_window, without_camera
from mvlivo.inputs.sensor import Sensor
from mvlivo.inputs.sensors import sensors_in_use
from mvlivo.journal import Journal

_MESSAGES_TO_TRY = 300  # of each topic, before it counts as unusable; a key frame may take so long
TF_MESSAGES, _TF_LOOKS = 1000, 20  # over which a link on /tf must not change
_LATEST_MASK_NS = 2 * 10**9  # how long after its image a mask may have been recorded

_Messages = Iterator[tuple[int, RawMessage]]


def bag_recording(bags: BagFiles, config: Config, journal: Journal) -> Recording:
    config, chosen, faults = choose_topics(bags, config, journal)
    for text in bags.damages:
        journal.notice(text, text)
    start_ns, stop_ns = replay_window(bags.start_ns, bags.end_ns, config.replay)
    first = _first_messages(bags, chosen, journal)
    shifts_ns, starts = survey_clocks(bags, chosen, start_ns, stop_ns)
    config, lacking = first.complete(config, sensors_in_use(config))
    faults = faults or lacking  # or they would repeat the missing topic
    if config.ros.base_frame and not (config.base.T_imu_base or faults):
        journal.notice(
            "no_base",
            f"/tf_static does not place ros.base_frame, {config.ros.base_frame!r}, so the world "
            "starts at the IMU. For it to start where the node's does, set base.T_imu_base.",
        )
    silent = silent_lidars(config, first)
    for lidar in silent:
        if lidar in chosen and not faults:
            _note_absence(lidar, first.lack(lidar, config), journal)
    starts = {sensor: start for sensor, start in starts.items() if first.has_enough(sensor)}
    for sensor in starts:
        if fault := clock_fault(sensor, config, starts):
            if sensor.essential:
                faults.append(fault)
            else:  # the run can do without it
                journal.fault(f"{sensor.name}_clock", sensor.name, fault)
    for camera in CameraInput.on_rig(config) if config.mode == "livo" and not faults else ():
        if not first.samples[camera] and (camera in chosen or not camera.is_dispensable(chosen)):
            journal.fault(f"{camera.name}_unusable", camera.name, first.lack(camera, config))
    new_decoder = partial(Decoder, config, first, live=False, shifts_ns=shifts_ns)
    readable = {
        topic: sensor
        for sensor, topic in chosen.items()
        if sensor not in silent and sensor.can_decode(config)
    }

    def read() -> Stream:
        decoder, messages = new_decoder(), bags.messages(readable, start_ns, stop_ns + 1)
        masks = [topic for sensor, topic in chosen.items() if isinstance(sensor, MaskInput)]
        for time_ns, raw in _masks_first(messages, masks) if masks else messages:
            for measurement in decoder.decode(readable[raw.topic], raw, time_ns):
                yield (time_ns - start_ns) / 1e9, measurement

    contents = {
        topic: f"{bags.counts[topic]} x {name}" for topic, name in sorted(bags.types.items())
    }
    return Recording(new_decoder().config, (stop_ns - start_ns) / 1e9, read, faults, contents)


def choose_topics(
    bags: BagFiles, config: Config, journal: Journal
) -> tuple[Config, dict[Sensor, str], list[str]]:
    """The configuration with its topics, each sensor's topic, and the faults in choosing them."""
    if not bags.types:
        raise InputError("The bag holds no messages. Record it again.")
    types = dict(bags.types)
    if config.mode == "livo":
        for topic in () if config.camera.topic else topics.candidates(CAMERA, config, types):
            if any(CAMERA.shows_scan(raw) for _, raw in islice(bags.messages([topic]), 1)):
                del types[topic]
        if all(_is_absent(each, config, types) for each in CameraInput.on_rig(config)):
            config = without_camera(config, journal)
    chosen, errors, faults = {}, {}, []
    for sensor in sensors_in_use(config):
        try:
            chosen[sensor] = topics.choose_topic(sensor, config, types)
        except InputError as error:
            errors[sensor] = str(error)
    for sensor, text in errors.items():
        if topics.is_ambiguous(sensor, config, types):
            faults.append(text)
        elif sensor.is_optional(config):
            continue
        elif sensor.is_dispensable(chosen):
            _note_absence(sensor, text, journal)
        else:
            faults.append(text)
    named = config.updated({sensor.topic_key: topic for sensor, topic in chosen.items()})
    return named, chosen, faults


def _is_absent(camera: Sensor, config: Config, types: dict[str, str]) -> bool:
    """Whether it is not there, and no other topic can have been meant."""
    is_spared = camera.is_optional(config) and topics.lacks_named(camera, config, types)
    return is_spared or not topics.candidates(camera, config, types)


def _note_absence(sensor: Sensor, cause: str, journal: Journal) -> None:
    journal.notice(f"no_{sensor.name}", f"{cause} The run goes on without it.")


def _masks_first(messages: _Messages, mask_topics: Collection[str]) -> _Messages:
    """Hold the other messages back, so that a mask that was recorded late precedes its image."""
    held: deque[tuple[int, RawMessage]] = deque()
    try:
        for time_ns, raw in messages:
            if raw.topic in mask_topics:
                yield held[0][0] if held else time_ns, raw
            else:
                held.append((time_ns, raw))
            while held and held[0][0] < time_ns - _LATEST_MASK_NS:
                yield held.popleft()
    except InputError:  # what came before the damage is still good
        yield from held
        raise
    yield from held


def _first_messages(bags: BagFiles, chosen: dict[Sensor, str], journal: Journal) -> FirstMessages:
    first = FirstMessages(journal)
    for sensor, topic in chosen.items():
        # One of several LiDARs may see nothing for long, and be needed later.
        limit = None if sensor.essential and sensor.is_dispensable(chosen) else _MESSAGES_TO_TRY
        for _, raw in islice(bags.messages([topic]), limit if sensor.samples_wanted else 0):
            first.observe(raw, sensor)
            if len(first.samples[sensor]) >= max(sensor.samples_kept, sensor.samples_wanted):
                break
    for topic in topics.calibration_topics(bags.types):
        for _, raw in islice(bags.messages([topic]), TF_MESSAGES):
            first.observe(raw)
            if raw.type_name == CAMERA_INFO:
                break
        if first.tree.from_tf and topic.endswith("/tf"):  # a joint may start to move later
            for time_ns in np.linspace(bags.start_ns, bags.end_ns, _TF_LOOKS, False).tolist():
                for _, raw in islice(
                    bags.messages([topic], int(time_ns)), TF_MESSAGES // _TF_LOOKS
                ):
                    first.observe(raw)
    return first
