"""The one table of tests, which `run`, `check` and the node share."""

from collections.abc import Callable, Iterable, Iterator
from fnmatch import filter as matching
from functools import partial
from typing import NamedTuple

from mvlivo.config.schema import CAMERAS
from mvlivo.diagnosis import inertial, tuning
from mvlivo.diagnosis.calibration import calibration_findings
from mvlivo.diagnosis.evidence import Evidence
from mvlivo.diagnosis.finding import Finding
from mvlivo.journal import Journal
from mvlivo.odometry import results


class Test(NamedTuple):
    kind: str  # of the warning that its fault gives; {} is the sensor
    title: str
    judge: Callable[[Evidence], Iterable[Finding]]
    relies_on: tuple[str, ...] = ()  # patterns of the kinds of warnings that would spoil it
    needs: str = "lio"  # the least mode
    is_repeated: bool = False  # after it has passed, since more data make it stricter
    camera: str = ""  # that must take part


def _lidar_calibrations(evidence: Evidence) -> Iterator[Finding]:
    for name in evidence.config.lidars:
        yield from calibration_findings(evidence, name)


def _camera_flow(evidence: Evidence, camera: str) -> Iterator[Finding]:
    if camera in evidence.flows:
        text = (
            f"The {camera}'s images against the motion: too few corners moved, or it hardly turned."
        )
        yield evidence.flows[camera].verdict or Finding("skipped", text, camera)


def _wheel_scale(evidence: Evidence) -> Iterator[Finding]:
    scale = results.wheel_scale(evidence.run) if evidence.run and evidence.is_final else 1.0
    if abs(scale - 1) > tuning.FAR_WHEEL_SCALE:
        text = f"The rig moves {scale:.2f} times as fast as its wheels say. Check their radius."
        yield Finding("fault", text, "wheel")


# The readers and the timing stage find the plain facts about the messages.
_STREAMS = ("two_imus", "imu_frozen", "IMU_gap", "clock_leap", "lidar*_drift", "lidar*_frame")
_GYRO = (*_STREAMS, "gyro_unit", "gyro_scale")
_MOTION = (*_GYRO, "gravity", "lidar*_gross", "accelerometer")
_RUN = (*_MOTION, "diverged")


def _camera_tests(camera: str) -> Iterator[Test]:
    sound = (*_RUN, f"{camera}_clock", f"{camera}_drift", f"{camera}_unusable")
    judge = partial(_camera_flow, camera=camera)
    title = f"The {camera}'s images against the motion"
    yield Test(f"{camera}_misfit", title, judge, sound, camera=camera)
    judge = partial(calibration_findings, sensor=camera)
    relies_on = (*sound, f"{camera}_misfit", "times_*")
    yield Test("{}_calibration", f"The {camera}'s calibration", judge, relies_on, camera=camera)


TESTS = (
    Test(
        "gravity",
        "The strength of gravity",
        inertial.gravity_strength,
        ("two_imus",),
        is_repeated=True,
    ),
    Test("gyro_scale", "The gyro's scale", inertial.gyro_scale, (*_STREAMS, "gyro_clipped")),
    Test("{}_gross", "The LiDAR against the gyro", inertial.gross_calibration, _GYRO),
    Test(
        "accelerometer",
        "The accelerometer's signs and axes",
        inertial.accelerometer_axes,
        (*_GYRO, "gravity"),
    ),
    Test("{}_calibration", "The LiDAR's calibration", _lidar_calibrations, (*_RUN, "times_*")),
    *(test for camera in CAMERAS for test in _camera_tests(camera)),
    Test("wheel_calibration", "The wheels' scale", _wheel_scale, _RUN, "lo"),
)
_MODES = ("lo", "lio", "livo")


class Review:
    """The tests' findings so far. A test ends with a fault or a pass."""

    def __init__(self, journal: Journal) -> None:
        self.by_test: dict[Test, list[Finding]] = {}
        self._journal = journal

    @property
    def findings(self) -> list[Finding]:
        return [each for findings in self.by_test.values() for each in findings]

    def update(self, evidence: Evidence) -> None:
        cameras = ("", *evidence.config.cameras)
        for test in (each for each in TESTS if each.camera in cameras):
            outcomes = {each.outcome for each in self.by_test.get(test, ())}
            is_settled = "fault" in outcomes or (outcomes == {"passed"} and not test.is_repeated)
            if is_settled or _MODES.index(evidence.config.mode) < _MODES.index(test.needs):
                continue
            if any(matching(self._journal.texts, pattern) for pattern in test.relies_on):
                is_used = test.needs != "lo" or evidence.config.wheel.topic
                text = f"{test.title}: that test relies on what is faulty."
                self.by_test[test] = [Finding("skipped", text)] * bool(is_used)
                continue
            self.by_test[test] = list(test.judge(evidence))
            for each in self.by_test[test]:
                if each.outcome == "fault":
                    advice = " `mvlivo check` tries a setting for it." * bool(each.settings)
                    self._journal.fault(
                        test.kind.format(each.sensor), each.sensor, each.text + advice
                    )
