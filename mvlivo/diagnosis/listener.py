"""Runs the tests beside the odometry, and tells the journal."""

from itertools import takewhile

import numpy as np

from mvlivo.diagnosis import accelerometer, calibration, tuning
from mvlivo.diagnosis.imu_readings import ReadingTests
from mvlivo.measurements import Estimate
from mvlivo.odometry import results
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.odometry.status import OdometryStatus


class Diagnosis:
    def __init__(self, sequencer: Sequencer) -> None:
        self.is_accelerometer_confirmed = False
        self._sequencer, self._journal = sequencer, sequencer.journal
        self._readings = ReadingTests(sequencer.journal)
        self._read_ns = self._tested_ns = self._now_ns = 0
        if sequencer.config.mode != "lo":
            sequencer.pose_listeners.append(self._add)
        sequencer.end_listeners.append(self._finish)

    def _add(self, estimate: Estimate, _: OdometryStatus) -> None:
        self._now_ns = now_ns = estimate.stamp_ns
        readings = self._sequencer.queue.imu.readings_between(self._read_ns, now_ns)
        if len(readings) >= tuning.STRETCH_SAMPLES:
            self._readings.add(readings)
            self._read_ns = now_ns
        self._tested_ns = self._tested_ns or now_ns
        if now_ns - self._tested_ns > tuning.ACCEL_TEST_EVERY_S * 1e9:
            self._test_accelerometer()

    def _finish(self) -> None:
        sequencer = self._sequencer
        if self._now_ns:
            self._readings.add(sequencer.queue.imu.readings_between(self._read_ns, self._now_ns))
            self._test_accelerometer()
        for sensor in (*sequencer.config.lidars, "camera"):
            verdicts = calibration.verdicts(results.calibrator(sequencer), sensor)
            if wrong := [calibration.described(v) for v in verdicts if v.outcome == "wrong"]:
                self._journal.notice(
                    f"{sensor}_calibration",
                    f"The data contradict the {sensor}'s calibration: its {'; its '.join(wrong)}. "
                    "Run `mvlivo calibrate`, or copy calibration.json's values into the settings.",
                )
        if abs((scale := results.wheel_scale(sequencer)) - 1) > tuning.FAR_WHEEL_SCALE:
            self._journal.notice(
                "wheel_calibration",
                f"The rig moves {scale:.2f} times as fast as its wheels say. Check their radius.",
            )

    def _test_accelerometer(self) -> None:
        sequencer, self._tested_ns = self._sequencer, self._now_ns
        if self.is_accelerometer_confirmed or self._journal.text("accelerometer"):
            return
        first_ns = self._now_ns - round(tuning.ACCEL_TEST_S * 1e9)
        stamps_ns = sorted(
            takewhile(lambda stamp: first_ns < stamp <= self._now_ns, reversed(sequencer.poses))
        )
        times = (np.array(stamps_ns) - first_ns) * 1e-9
        poses = np.array([sequencer.poses[stamp] for stamp in stamps_ns])
        found = accelerometer.accelerations(
            times, poses, *sequencer.queue.imu.forces_since(first_ns)
        )
        if found is not None:
            ways = accelerometer.readings(found)
            if (better := accelerometer.better_reading(ways)) is not None:
                text = accelerometer.complaint(better, sequencer.config.imu)
                self._journal.warn("accelerometer", text)
            self.is_accelerometer_confirmed = not better and accelerometer.is_confirmed(ways)
