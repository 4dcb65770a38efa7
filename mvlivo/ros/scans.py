"""`~/scan` and `~/obstacles`. A costmap lives on them, so none is skipped."""

from collections import deque

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from mvlivo.config.schema import Config
from mvlivo.geometry import se3
from mvlivo.maps.obstacles import are_obstacles
from mvlivo.odometry.status import OdometryStatus
from mvlivo.ros.interop import float_cloud
from mvlivo.ros.pose_status import Pose

_FIELDS = "x", "y", "z", "intensity"
_RECENT_SCANS, _RECENT_STRIDE = 20, 11


class ScanPublisher:
    def __init__(self, node: Node, config: Config) -> None:
        self._scan = node.create_publisher(PointCloud2, "~/scan", 20)
        self._obstacles = node.create_publisher(PointCloud2, "~/obstacles", 20)
        self._grid, self._has_base = config.grid, bool(config.ros.base_frame)
        self._recent: deque[np.ndarray] = deque(maxlen=_RECENT_SCANS)  # in the estimator's world

    def begin(self) -> None:
        self._recent.clear()

    def send(self, pose: Pose, status: OdometryStatus) -> None:
        wants_scan, wants_obstacles = (
            p.get_subscription_count() for p in (self._scan, self._obstacles)
        )
        if not (wants_scan or wants_obstacles):
            return
        T_odom_world, head = pose.placement.T_odom_world, pose.frames.header(pose.estimate.stamp_ns)
        if not len(table := status.last_returns(T_odom_world @ pose.estimate.T_world_imu)):
            return
        if wants_scan:
            self._scan.publish(float_cloud(head, _FIELDS, table))
        if wants_obstacles:
            points = se3.apply(se3.inverse(T_odom_world), table[:, :3])
            T_world_base = pose.estimate.T_world_imu @ pose.frames.T_imu_base
            # The IMU may be mounted any way up, and a base frame stands upright on the ground.
            T = se3.inverse(T_world_base if self._has_base else se3.levelled(T_world_base))
            self._recent.append(points[::_RECENT_STRIDE])
            recent = se3.apply(T, np.concatenate(self._recent))
            kept = are_obstacles(se3.apply(T, points), recent, self._grid)
            self._obstacles.publish(float_cloud(head, _FIELDS, table[kept]))
