"""Where a cloud's point times are in doubt, short runs choose among the ways to read them."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.inputs.decoder import Decoder
from mvlivo.inputs.first_messages import FirstMessages
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.lidar import LIDAR
from mvlivo.inputs.messages import RawMessage
from mvlivo.inputs.point_times import GUESSES
from mvlivo.inputs.recording import Recording, Stream
from mvlivo.inputs.sensor import Sensor
from mvlivo.journal import Journal, log
from mvlivo.measurements import Estimate
from mvlivo.odometry.status import OdometryStatus
from mvlivo.tools.trial import Trial, alone

MOVING_POSES, _MOST_POSES = 40, 600
_LEAST_SPEED, _LEAST_RATE = 0.2, 0.1  # m/s and rad/s; at rest, all ways are right
# A rival wins with this share of the first way's misfit: of a guess, or of the driver's own times.
# On a straight road, real scans fit almost twice as well if they are wrongly left skewed.
_BEATS_GUESS, _BEATS_DRIVER = 0.85, 0.35
_SUSPECT_MISFIT = 1.5

Settings = dict[str, object]


class MotionWatch:
    """A pose listener that keeps each LiDAR's misfit over the first poses in motion."""

    def __init__(self) -> None:
        self.poses, self._misfits = 0, list[dict[str, float]]()

    def __call__(self, estimate: Estimate, status: OdometryStatus) -> None:
        self.poses += 1
        speed, rate = math.hypot(*estimate.velocity), math.hypot(*estimate.angular_velocity)
        if not self.is_full and (speed > _LEAST_SPEED or rate > _LEAST_RATE):
            self._misfits.append({name: each.misfit for name, each in status.sensors.items()})

    @property
    def is_full(self) -> bool:
        return len(self._misfits) == MOVING_POSES

    def misfit(self, lidar: str) -> float:
        """Infinite if the rig has hardly moved."""
        roots = [each[lidar] ** 0.5 for each in self._misfits]
        return float(np.mean(roots)) if len(roots) > MOVING_POSES / 4 else math.inf

    def suspects(self, config: Config) -> list[str]:
        """The LiDARs whose scans fit so badly that they may be deskewed twice."""
        return [name for name in config.lidars if _SUSPECT_MISFIT < self.misfit(name) < math.inf]


def is_guessed(lidar: str, journal: Journal) -> bool:
    return bool(journal.text(f"{lidar}_no_point_times"))


def with_tested_point_times(
    recording: Recording, given: Config, journal: Journal, tests_all: bool = False
) -> Recording:
    """`given` is the configuration before anything was detected. Times that the driver gives are
    tested only with `tests_all`."""
    changes: Settings = {}
    for name in () if recording.faults else recording.config.lidars:
        if tests_all or is_guessed(name, journal):
            changes |= better_point_times(recording, name, given, journal)
    return recording.reopened(recording.config.updated(changes), journal) if changes else recording


def suspect_point_times(recording: Recording, watch: MotionWatch, journal: Journal) -> Settings:
    """Better settings for the LiDARs whose own times have fitted badly in a run."""
    found = Settings()
    for name in watch.suspects(recording.config):
        if not is_guessed(name, journal):  # a guess has been tested already
            found |= better_point_times(recording, name, recording.config, journal)
    return found


def better_point_times(
    recording: Recording, name: str, given: Config, journal: Journal
) -> Settings:
    """Empty if the present way stands."""
    config = alone(recording.config, name, "lo" if recording.config.mode == "lo" else "lio")
    if not (rivals := _rivals(config, getattr(given, name).time_origin, is_guessed(name, journal))):
        return {}
    log.info("Testing the %s's point times.", name)
    ways = [{f"lidar.{key}": value for key, value in way.items()} for way in [{}, *rivals]]
    # A guess is judged as it stands. The driver's times must lose even with their offset refined.
    fixed = {"lidar.refine_calibration": False} if is_guessed(name, journal) else {}
    if (first := _misfit(recording, config.updated(fixed))) < _SUSPECT_MISFIT and not fixed:
        return {}
    misfits = [_misfit(recording, config.updated(way | fixed)) for way in ways[1:]]
    log.debug("The ways misfit by %s.", np.round([first, *misfits], 2))
    if not min(misfits) < (_BEATS_GUESS if fixed else _BEATS_DRIVER) * first:
        return {}
    best = rivals[int(np.argmin(misfits))]
    finding = f"The {name}'s clouds fit far better as they are, so its driver seems to deskew them"
    if "time_field" in best:
        finding = f"Another guess at the {name}'s point times fits the data better. "
        finding += GUESSES[best["time_field"]]
    journal.notice(
        f"{name}_point_times_tested",
        f"{finding}. To save this test, set "
        + " and ".join(f"{name}.{key} to {value}" for key, value in best.items())
        + ".",
    )
    settled = recording.reopened(config.updated(ways[1 + rivals.index(best)]), Journal(True)).config
    return {f"{name}.{key}": getattr(settled.lidar, key) for key in (*best, "scan_period_s")}


def held_recording(messages: Sequence[tuple[Sensor, RawMessage, int]], config: Config) -> Recording:
    """Messages in memory with their arrivals, as a live node has them."""

    def opened(config: Config, journal: Journal) -> Recording:
        own = [
            (LIDAR if sensor != IMU else IMU, raw, arrival_ns)
            for sensor, raw, arrival_ns in messages
            if raw.topic == config.lidar.topic or (sensor == IMU and config.mode != "lo")
        ]
        first = FirstMessages(journal)
        for sensor, raw, _ in own:
            if not first.has_enough(sensor):
                first.observe(raw, sensor)
        if not first.has_enough(LIDAR):
            raise InputError(f"No scans on {config.lidar.topic} are at hand to test their times.")
        config = config.updated(LIDAR.detect_point_times(config, first))

        def read() -> Stream:
            decoder = Decoder(config, first, live=False)
            return ((0.0, item) for message in own for item in decoder.decode(*message))

        return Recording(config, 0.0, read, [], {}, opened)

    return Recording(config, 0.0, partial(iter, ()), [], {}, opened)


def _rivals(config: Config, given_origin: str, is_guess: bool) -> list[dict[str, str]]:
    first = config.lidar.time_field
    if not is_guess:
        is_open = config.lidar.deskewed_to == "auto" and first != "none" and config.mode != "lo"
        return [{"deskewed_to": "start"}, {"deskewed_to": "end"}] * is_open
    swept = "azimuth" if first == "none" else first
    rivals = [{"time_field": "none" if first == swept else swept}]
    if given_origin == "auto" and swept != "kitti" and config.mode != "lo":
        rivals.append({"time_field": swept, "time_origin": "end"})
    return rivals


def _misfit(recording: Recording, config: Config) -> float:
    trial, watch = Trial(recording, config), MotionWatch()
    trial.sequencer.pose_listeners.append(watch)
    trial.run(until=lambda: watch.is_full or watch.poses >= _MOST_POSES)
    return watch.misfit("lidar")
