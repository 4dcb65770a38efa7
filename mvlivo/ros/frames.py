"""How the estimator's poses and stamps become those of the robot's frames and clock."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node

from mvlivo.config.sections import RosConfig
from mvlivo.geometry import se3
from mvlivo.inputs.messages import stamp_ns as stamp_of
from mvlivo.measurements import Estimate
from mvlivo.ros import conversions
from mvlivo.ros.interop import transform_sender
from mvlivo.ros.other_odometry import OtherOdometry


class Frames(NamedTuple):
    """One run's. The estimator's world is the frame of the odometry's messages."""

    odom: str
    base: str
    T_imu_base: np.ndarray
    cameras: dict[str, str]  # by their sections
    on_clock: Callable[[int], int]  # the stamp to give out for one of the estimator's
    other_odometry: OtherOdometry | None

    def header(self, stamp_ns: int, frame: str = "") -> conversions.Header:
        return conversions.header(self.on_clock(stamp_ns), frame or self.odom)

    def odometry(self, estimate: Estimate) -> Odometry:
        estimate = estimate._replace(stamp_ns=self.on_clock(estimate.stamp_ns))
        return conversions.odometry(estimate, self.T_imu_base, self.odom, self.base)


class Placement(NamedTuple):
    """Where the estimator's world lies in TF's frames."""

    T_odom_world: np.ndarray  # not the identity if another node owns odom
    T_map_world: np.ndarray | None  # None while the place in a stored map is unknown


class TfSender:
    def __init__(self, node: Node, config: RosConfig) -> None:
        self._config = config
        self._send = transform_sender(node) if config.publish_tf or config.publish_map_tf else None

    def send(
        self, message: Odometry, placement: Placement, is_lost: bool, is_map_lost: bool
    ) -> None:
        config, links = self._config, []
        if self._send is None or (is_lost and not config.tf_while_lost):
            return
        if config.publish_tf:
            links.append(
                conversions.transform(message.header, message.child_frame_id, message.pose.pose)
            )
        is_placed = config.map_frame and (config.tf_while_lost or not is_map_lost)
        if is_placed and placement.T_map_world is not None:
            stamp_ns = stamp_of(message) + round(config.transform_tolerance_s * 1e9)
            head = conversions.header(stamp_ns, config.map_frame)
            pose = conversions.pose(placement.T_map_world @ se3.inverse(placement.T_odom_world))
            links.append(conversions.transform(head, config.odom_frame, pose))
        if config.view_frame:
            links.append(
                conversions.transform(message.header, config.view_frame, message.pose.pose)
            )
        if links:
            self._send(links)
