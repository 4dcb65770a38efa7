"""A recording from bags."""

from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.inputs import topics
from mvlivo.inputs.bag_files import BagFiles
from mvlivo.inputs.decoder import decode
from mvlivo.inputs.messages import RawMessage, Role
from mvlivo.inputs.recording import Recording, Stream, replay_window, without_camera
from mvlivo.inputs.survey import Survey
from mvlivo.journal import Journal

_MESSAGES_TO_SURVEY = 100  # of each topic, before it counts as unusable
_SAME_CLOCK_S = 2.0  # how much two sensors' delays may differ
_SAME_RECORDING_S = 3600.0  # how much their first stamps may
_LATEST_MASK_NS = 2 * 10**9  # how long after its image a mask may have been recorded

_Messages = Iterator[tuple[int, RawMessage]]


def bag_recording(bags: BagFiles, config: Config, journal: Journal) -> Recording:
    config, chosen, faults = choose_topics(bags, config, journal)
    start_ns, stop_ns = replay_window(bags.start_ns, bags.end_ns, config.replay)
    mask_topic = chosen.pop(Role.MASK, None)
    survey, delays = _survey(bags, chosen, journal)
    config, lacking = survey.complete(config)
    if len(chosen) == len(topics.sensors_in_use(config)):  # or they would repeat the missing topic
        faults += lacking
    if fault := _clock_fault(Role.LIDAR, config.lidar.time_offset_s, survey, delays):
        faults.append(fault)
    if fault := _clock_fault(Role.CAMERA, config.camera.time_offset_s, survey, delays):
        journal.notice("camera_clock", fault)  # the run can do without images
    if config.mode == "livo" and Role.CAMERA not in survey.frames and not faults:
        journal.notice(
            "camera_unusable", f"None of the first images on {config.camera.topic} can be read."
        )
    readable = [
        topic
        for role, topic in chosen.items()
        if role is not Role.LIDAR or config.lidar.time_origin != "auto"
    ]

    def read() -> Stream:
        if mask_topic is None:
            messages = bags.messages(readable, start_ns, stop_ns + 1)
        else:
            messages = _masks_first(
                bags.messages([*readable, mask_topic], start_ns, stop_ns + 1), mask_topic
            )
        for time_ns, raw in messages:
            measurement = decode(raw, config, journal)
            if measurement is not None:
                yield (time_ns - start_ns) / 1e9, measurement

    contents = {
        topic: f"{bags.counts[topic]} x {name}" for topic, name in sorted(bags.types.items())
    }
    return Recording(config, (stop_ns - start_ns) / 1e9, read, faults, contents)


def choose_topics(
    bags: BagFiles, config: Config, journal: Journal
) -> tuple[Config, dict[Role, str], list[str]]:
    """The configuration with its topics, each sensor's topic, and the faults in choosing them."""
    if not bags.types:
        raise InputError("The bag holds no messages. Record it again.")
    if config.mode == "livo" and not topics.candidates(Role.CAMERA, config, bags.types):
        config = without_camera(config, journal)
    chosen, faults = {}, []
    for role in topics.roles_in_use(config):
        try:
            chosen[role] = topics.choose_topic(role, config, bags.types)
        except InputError as error:
            if role is Role.MASK:
                journal.notice("no_masks", f"{error} The run goes on without its masks.")
            else:
                faults.append(str(error))
    return (
        config.updated({topics.topic_key(role): topic for role, topic in chosen.items()}),
        chosen,
        faults,
    )


def _masks_first(messages: _Messages, mask_topic: str) -> _Messages:
    """Hold the other messages back, so that a mask that was recorded late precedes its image."""
    held: deque[tuple[int, RawMessage]] = deque()
    try:
        for time_ns, raw in messages:
            if raw.topic == mask_topic:
                yield held[0][0] if held else time_ns, raw._replace(is_mask=True)
            else:
                held.append((time_ns, raw))
            while held and held[0][0] < time_ns - _LATEST_MASK_NS:
                yield held.popleft()
    except InputError:  # what came before the damage is still good
        yield from held
        raise
    yield from held


def _survey(
    bags: BagFiles, chosen: dict[Role, str], journal: Journal
) -> tuple[Survey, dict[Role, float]]:
    """Also how long after its stamp each sensor's message was recorded."""
    survey, delays = Survey(journal), {}
    for role, topic in chosen.items():
        for time_ns, raw in islice(bags.messages([topic]), _MESSAGES_TO_SURVEY):
            survey.observe(raw)
            if survey.has_enough(role):
                delays[role] = (time_ns - float(np.median(survey.stamps_ns[role]))) / 1e9
                break
    for topic in topics.calibration_topics(bags.types):
        for _, raw in islice(bags.messages([topic]), _MESSAGES_TO_SURVEY):
            survey.observe(raw)
            if raw.role is Role.CAMERA_INFO:
                break
    return survey, delays


def _clock_fault(role: Role, offset: float, survey: Survey, delays: dict[Role, float]) -> str:
    if role not in delays or Role.IMU not in delays:
        return ""
    own, imu = (float(np.median(survey.stamps_ns[sensor])) / 1e9 for sensor in (role, Role.IMU))
    by_delay, by_stamp = delays[role] - delays[Role.IMU], imu - own
    if abs(by_delay - offset) < _SAME_CLOCK_S and abs(by_stamp - offset) < _SAME_RECORDING_S:
        return ""
    gap = by_delay if abs(by_delay - offset) >= _SAME_CLOCK_S else by_stamp
    return (
        f"The clocks are far apart: the {role.value} starts at {own:.3f} s and the IMU at "
        f"{imu:.3f} s. "
        f"Synchronise the sensors, or set {role.value}.time_offset_s to about {gap:.2f} and refine "
        "it with `mvlivo check`."
    )
