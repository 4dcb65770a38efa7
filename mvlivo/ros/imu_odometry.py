"""`~/odometry_imu`. It runs where the IMU's messages arrive, so it never waits for the
estimator."""

from collections import deque

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.inputs.clocks import Clocks
from mvlivo.inputs.imu import IMU
from mvlivo.inputs.messages import RawMessage
from mvlivo.inputs.sensor import Reader
from mvlivo.journal import Journal
from mvlivo.measurements import Estimate, ImuSample
from mvlivo.odometry.prediction import ImuPredictor
from mvlivo.ros.frames import Frames, TfSender
from mvlivo.ros.pose_status import Pose
from mvlivo.ros.px4 import Px4Publisher

_HELD_MESSAGES = 4000


class ImuOdometry:
    def __init__(self, node: Node, config: Config, tf: TfSender, px4: Px4Publisher | None) -> None:
        self._publisher = node.create_publisher(Odometry, "~/odometry_imu", 100)
        self._tf, self._px4 = tf if config.ros.tf_at_imu_rate else None, px4
        self._period_ns = round(1e9 / config.ros.imu_rate_hz) if config.ros.imu_rate_hz else 0
        self._held: deque[RawMessage] = deque(maxlen=_HELD_MESSAGES)  # decoded only when needed
        self._read: Reader = IMU.reader(Journal(quiet=True))
        self._predictor = ImuPredictor(config.imu)
        self._run: tuple[Config, Frames, Clocks] | None = None
        self._pose: Pose | None = None
        self._sent_ns = 0

    def begin(self, config: Config, frames: Frames, clocks: Clocks) -> None:
        """The last run's pose is carried on until this one has its own."""
        self._run = config, frames, clocks

    def follow(self, pose: Pose) -> None:
        self._pose = pose

    def hear(self, raw: RawMessage) -> None:
        self._held.append(raw)
        is_wanted = self._tf or self._px4 or self._publisher.get_subscription_count()
        if self._run is None or not is_wanted:
            return
        (config, frames, clocks), pose = self._run, self._pose
        while self._held:
            for sample in self._samples(self._held.popleft(), config):
                self._predictor.add(
                    sample._replace(stamp_ns=sample.stamp_ns + clocks.shift_ns(IMU))
                )
        if not (stamps_ns := self._predictor.imu.stamps_ns) or not self._is_due(stamps_ns[-1]):
            return
        if pose is None:
            self._publisher.publish(frames.odometry(self._predictor.before_start(config)))
        elif (estimate := self._predictor.predict(pose.estimate, pose.belief)) is not None:
            self._send(estimate, pose)

    def _samples(self, raw: RawMessage, config: Config) -> list[ImuSample]:
        try:
            return [each for each in self._read(raw, config) if isinstance(each, ImuSample)]
        except InputError:  # the estimator counts it
            return []

    def _is_due(self, stamp_ns: int) -> bool:
        """Slots of the period's length keep the mean rate, whatever the IMU's is."""
        period_ns, last_ns = self._period_ns or 1, self._sent_ns
        if stamp_ns // period_ns == last_ns // period_ns:
            return False
        self._sent_ns = stamp_ns
        return True

    def _send(self, estimate: Estimate, pose: Pose) -> None:
        if not np.isfinite(estimate.T_world_imu).all():
            return
        self._publisher.publish(message := pose.frames.odometry(estimate))
        if self._tf is not None:
            self._tf.send(message, pose.placement, estimate.lost, bool(pose.map_lost))
        if self._px4 is not None:
            self._px4.send(message, estimate.lost, pose)
