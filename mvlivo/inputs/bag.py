"""A recording from bags."""

from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.inputs import topics
from mvlivo.inputs.bag_files import BagFiles
from mvlivo.inputs.camera import CAMERA, MASK
from mvlivo.inputs.decoder import Decoder
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.lidar import silent_lidars
from mvlivo.inputs.messages import CAMERA_INFO, RawMessage
from mvlivo.inputs.recording import Recording, Stream, replay_window, without_camera
from mvlivo.inputs.sensor import Sensor
from mvlivo.inputs.sensors import sensors_in_use
from mvlivo.journal import Journal

_MESSAGES_TO_TRY = 100  # of each topic, before it counts as unusable
TF_MESSAGES = 1000  # over which a link on /tf must not change
_SAME_CLOCK_S = 2.0  # how much two sensors' delays may differ
_SAME_RECORDING_S = 3600.0  # how much their first stamps may
_LATEST_MASK_NS = 2 * 10**9  # how long after its image a mask may have been recorded

_Messages = Iterator[tuple[int, RawMessage]]


def bag_recording(bags: BagFiles, config: Config, journal: Journal) -> Recording:
    config, chosen, faults = choose_topics(bags, config, journal)
    for text in bags.damages:
        journal.notice(text, text)
    start_ns, stop_ns = replay_window(bags.start_ns, bags.end_ns, config.replay)
    first, delays = _first_messages(bags, chosen, journal)
    config, lacking = first.complete(config, sensors_in_use(config))
    faults = faults or lacking  # or they would repeat the missing topic
    silent = silent_lidars(config, first)
    for lidar in silent:
        if lidar in chosen and not faults:
            _note_absence(lidar, first.lack(lidar, config), journal)
    for sensor in delays:
        if fault := _clock_fault(sensor, config, first, delays):
            if sensor.essential:
                faults.append(fault)
            else:
                journal.notice(f"{sensor.name}_clock", fault)  # the run can do without it
    if config.mode == "livo" and not first.samples[CAMERA] and not faults:
        journal.notice(
            "camera_unusable", f"None of the first images on {config.camera.topic} can be read."
        )
    decoder = Decoder(config, first, live=False)
    readable = {
        topic: sensor
        for sensor, topic in chosen.items()
        if sensor not in silent and sensor.can_decode(config)
    }

    def read() -> Stream:
        messages = bags.messages(readable, start_ns, stop_ns + 1)
        for time_ns, raw in _masks_first(messages, chosen[MASK]) if MASK in chosen else messages:
            if (measurement := decoder.decode(readable[raw.topic], raw)) is not None:
                yield (time_ns - start_ns) / 1e9, measurement

    contents = {
        topic: f"{bags.counts[topic]} x {name}" for topic, name in sorted(bags.types.items())
    }
    return Recording(decoder.config, (stop_ns - start_ns) / 1e9, read, faults, contents)


def choose_topics(
    bags: BagFiles, config: Config, journal: Journal
) -> tuple[Config, dict[Sensor, str], list[str]]:
    """The configuration with its topics, each sensor's topic, and the faults in choosing them."""
    if not bags.types:
        raise InputError("The bag holds no messages. Record it again.")
    if config.mode == "livo" and not topics.candidates(CAMERA, config, bags.types):
        config = without_camera(config, journal)
    chosen, errors, faults = {}, {}, []
    for sensor in sensors_in_use(config):
        try:
            chosen[sensor] = topics.choose_topic(sensor, config, bags.types)
        except InputError as error:
            errors[sensor] = str(error)
    for sensor, text in errors.items():
        if topics.is_ambiguous(sensor, config, bags.types):
            faults.append(text)
        elif sensor.is_optional(config):
            continue
        elif sensor.is_dispensable(chosen):
            _note_absence(sensor, text, journal)
        else:
            faults.append(text)
    named = config.updated({sensor.topic_key: topic for sensor, topic in chosen.items()})
    return named, chosen, faults


def _note_absence(sensor: Sensor, cause: str, journal: Journal) -> None:
    journal.notice(f"no_{sensor.name}", f"{cause} The run goes on without it.")


def _masks_first(messages: _Messages, mask_topic: str) -> _Messages:
    """Hold the other messages back, so that a mask that was recorded late precedes its image."""
    held: deque[tuple[int, RawMessage]] = deque()
    try:
        for time_ns, raw in messages:
            if raw.topic == mask_topic:
                yield held[0][0] if held else time_ns, raw
            else:
                held.append((time_ns, raw))
            while held and held[0][0] < time_ns - _LATEST_MASK_NS:
                yield held.popleft()
    except InputError:  # what came before the damage is still good
        yield from held
        raise
    yield from held


def _first_messages(
    bags: BagFiles, chosen: dict[Sensor, str], journal: Journal
) -> tuple[FirstMessages, dict[Sensor, float]]:
    """Also how long after its stamp each sensor's message was recorded."""
    first, delays = FirstMessages(journal), {}
    for sensor, topic in chosen.items():
        if first.has_enough(sensor):
            continue
        # One of several LiDARs may see nothing for long, and be needed later.
        limit = None if sensor.is_dispensable(chosen) else _MESSAGES_TO_TRY
        samples, seen = first.samples[sensor], list[int]()
        for time_ns, raw in islice(bags.messages([topic]), limit):
            first.observe(raw, sensor)
            seen += [time_ns - sample.stamp_ns for sample in samples[len(seen) :]]
            if first.has_enough(sensor):
                delays[sensor] = float(np.median(seen)) / 1e9
                if len(samples) >= sensor.samples_kept:
                    break
    for topic in topics.calibration_topics(bags.types):
        for _, raw in islice(bags.messages([topic]), TF_MESSAGES):
            first.observe(raw)
            if raw.type_name == CAMERA_INFO:
                break
    return first, delays


def _clock_fault(
    sensor: Sensor, config: Config, first: FirstMessages, delays: dict[Sensor, float]
) -> str:
    """Against the IMU's clock, or in mode lo the first LiDAR's."""
    reference = next(iter(delays)) if config.mode == "lo" else IMU
    if reference not in delays or sensor == reference:
        return ""
    own, other = (
        float(np.median([sample.stamp_ns for sample in first.samples[one]])) / 1e9
        for one in (sensor, reference)
    )
    offset, base = sensor.time_offset_s(config), reference.time_offset_s(config)
    by_delay, by_stamp = base + delays[sensor] - delays[reference], base + other - own
    if abs(by_delay - offset) < _SAME_CLOCK_S and abs(by_stamp - offset) < _SAME_RECORDING_S:
        return ""
    gap = by_delay if abs(by_delay - offset) >= _SAME_CLOCK_S else by_stamp
    return (
        f"The clocks are far apart: the {sensor.name} starts at {own:.3f} s and the "
        f"{'IMU' if reference == IMU else reference.name} at {other:.3f} s. Synchronise the "
        f"sensors, or set {sensor.name}.time_offset_s to about {gap:.2f} and refine it with "
        "`mvlivo calibrate`."
    )
