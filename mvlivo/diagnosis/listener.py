"""Gathers the evidence beside the odometry, and has the table of tests review it."""

from collections.abc import Mapping
from itertools import takewhile

import numpy as np

from mvlivo.config.schema import CAMERAS
from mvlivo.diagnosis import tuning
from mvlivo.diagnosis.camera import FlowTest
from mvlivo.diagnosis.evidence import Evidence
from mvlivo.diagnosis.hand_eye import Readings
from mvlivo.diagnosis.imu_readings import ReadingTests
from mvlivo.diagnosis.table import Review
from mvlivo.geometry import se3
from mvlivo.measurements import Estimate, Trajectory
from mvlivo.odometry.frames import OdometryFrame
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.odometry.status import OdometryStatus
from mvlivo.odometry.vio.calibration import camera_state


class Diagnosis:
    def __init__(self, sequencer: Sequencer, own_paths: Mapping[str, Trajectory] = {}) -> None:
        """With `own_paths` (see `Evidence`), there is one review, at the end."""
        self.review, self._sequencer, self._own_paths = (
            Review(sequencer.journal),
            sequencer,
            own_paths,
        )
        self._readings = ReadingTests(sequencer.journal)
        self._flows = {name: FlowTest(name) for name in CAMERAS}
        self._read_ns = self._reviewed_ns = self._now_ns = 0
        sequencer.pose_listeners.append(self._add_pose)
        sequencer.listeners.append(self._add_frame)
        sequencer.end_listeners.append(self._finish)

    def _add_pose(self, estimate: Estimate, _: OdometryStatus) -> None:
        self._now_ns = now_ns = estimate.stamp_ns
        if self._sequencer.config.mode == "lo":
            return
        readings = self._sequencer.queue.imu.readings_between(self._read_ns, now_ns)
        if len(readings) >= tuning.STRETCH_SAMPLES:
            self._readings.add(readings)
            self._read_ns = now_ns
        if now_ns - self._reviewed_ns > tuning.REVIEW_EVERY_S * 1e9:
            self._review(is_final=False)

    def _add_frame(self, frame: OdometryFrame) -> None:
        sequencer, estimator = self._sequencer, self._sequencer.estimator
        for name, image in frame.images.items():
            if (flows := self._flows[name]).verdict or sequencer.status.lost:
                continue
            camera = camera_state(estimator.belief.state, name)
            T_world_imu = image.T_world_camera @ se3.inverse(camera.T_imu_camera)
            flows.add(image, T_world_imu, estimator.cameras[name].images.given_camera)
            if flows.verdict and flows.verdict.outcome == "fault":
                self._review(is_final=False)

    def _finish(self) -> None:
        if self._now_ns and self._sequencer.config.mode != "lo":
            imu = self._sequencer.queue.imu
            self._readings.add(imu.readings_between(self._read_ns, self._now_ns))
        self._review(is_final=True)

    def _review(self, is_final: bool) -> None:
        sequencer, self._reviewed_ns = self._sequencer, self._now_ns
        if self._own_paths and not is_final:
            return
        first_ns = self._now_ns - round(tuning.EVIDENCE_S * 1e9)
        stamps_ns = sorted(
            takewhile(lambda stamp: first_ns < stamp <= self._now_ns, reversed(sequencer.poses))
        )
        poses = np.array([sequencer.poses[stamp] for stamp in stamps_ns]).reshape(-1, 4, 4)
        imu_ns, gyro, accel = sequencer.queue.imu.since(0 if self._own_paths else first_ns)
        imu = Readings(imu_ns[0], (imu_ns - imu_ns[0]) * 1e-9, gyro, accel) if len(imu_ns) else None
        path = Trajectory(np.array(stamps_ns, np.int64), poses)
        parts = imu, self._own_paths, sequencer, path, self._flows, is_final
        self.review.update(Evidence(sequencer.config, *parts))
