"""The topics that go out with each pose."""

import time

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix

from mvlivo.config.schema import Config
from mvlivo.geometry import se3, so3
from mvlivo.journal import Journal
from mvlivo.measurements import Estimate
from mvlivo.odometry.status import OdometryStatus
from mvlivo.ros import conversions
from mvlivo.ros.frames import Frames, Placement, TfSender
from mvlivo.ros.imu_odometry import ImuOdometry
from mvlivo.ros.pose_status import Pose, status_message
from mvlivo.ros.px4 import Px4Publisher
from mvlivo.ros.scans import ScanPublisher
from mvlivo.slam.corrections import Status

_POSES_TO_MISS_ODOM = 20
_MAP_JUMP_M, _MAP_JUMP_RAD = 0.1, 0.02
_MAP_FIT_SIGMAS = np.repeat([0.03, 0.003], 3)  # m and rad: of a keyframe's fit to a stored map
_FAR_FROM_ROS_CLOCK_S = 5.0
_NO_BACK_END = Status(np.eye(4), "")


class Publishers:
    frames: Frames

    def __init__(self, node: Node, config: Config) -> None:
        self._node, self._config = node, config.ros
        self._odometry = node.create_publisher(Odometry, "~/odometry", 100)
        self._status = node.create_publisher(DiagnosticStatus, "~/status", 100)
        self._pose = node.create_publisher(PoseStamped, "~/pose", 100)
        self._uncertain_pose = node.create_publisher(
            PoseWithCovarianceStamped, "~/pose_with_covariance", 100
        )
        self._fix = node.create_publisher(NavSatFix, "~/fix", 100)
        self._scans, self._tf = ScanPublisher(node, config), TfSender(node, config.ros)
        self._px4 = Px4Publisher(node, config.ros.px4_topic) if config.ros.px4_topic else None
        self._has_imu = config.mode != "lo"
        self.imu_odometry = ImuOdometry(node, config, self._tf, self._px4)
        self.latest: Pose | None = None
        self._earlier = -1, 0  # the resets and jumps before this run

    def begin(self, frames: Frames, journal: Journal) -> None:
        """A new run. Its poses start at the origin again, which counts as a reset."""
        self.frames, self._journal, self._count = frames, journal, 0
        self._earlier = (self.latest.resets + 1, self.latest.jumps) if self.latest else (0, 0)
        self._T_odom_world, self._covariance_at_fit = np.eye(4), np.zeros((6, 6))
        self._scans.begin()

    def send(
        self, estimate: Estimate, status: OdometryStatus, backend: Status | None, arrival: float
    ) -> Pose:
        """`arrival` is when the pose's last input came."""
        message, backend = self.frames.odometry(estimate), backend or _NO_BACK_END
        self._odometry.publish(message)
        self._follow_other_odometry(estimate)
        placement = Placement(self._T_odom_world, backend.T_map_odom)
        self.latest = pose = Pose(
            estimate,
            status.belief,
            self.frames,
            placement,
            status.lost or "the pose only coasts" * estimate.lost,
            backend.text * backend.lost,
            self._earlier[0] + status.restarts,
            self._earlier[1] + status.jumps,
            self._map_jumps(estimate, placement),
            time.monotonic() - arrival,
            backend.fit,
        )
        self.imu_odometry.follow(pose)
        if not (self._has_imu and self._config.tf_at_imu_rate):
            self._tf.send(message, placement, estimate.lost, backend.lost)
        if self._px4 is not None and not self._has_imu:
            self._px4.send(message, estimate.lost, pose)
        self._status.publish(status_message(self._node.get_name(), pose.verdict, pose.values))
        if self._config.map_frame and backend.T_map_odom is not None:
            self._send_in_map(estimate, backend, backend.T_map_odom)
        self._scans.send(pose, status)
        self._count += 1
        if self._count % _POSES_TO_MISS_ODOM == 0:
            self._compare_clocks(pose)
        return pose

    def _map_jumps(self, estimate: Estimate, placement: Placement) -> int:
        if self.latest is None:
            return 0
        before, now = self.latest.placement.T_map_world, placement.T_map_world
        if before is None or now is None or before is now:
            return self.latest.map_jumps + (before is None and now is not None)
        step = se3.inverse(before @ estimate.T_world_imu) @ now @ estimate.T_world_imu
        sizes = np.linalg.norm([step[:3, 3], so3.log(step[:3, :3])], axis=1)
        return self.latest.map_jumps + bool((sizes > (_MAP_JUMP_M, _MAP_JUMP_RAD)).any())

    def _send_in_map(self, estimate: Estimate, backend: Status, T_map_world: np.ndarray) -> None:
        frames, covariance = self.frames, estimate.pose_covariance
        if backend.fit is not None:  # a stored map bounds the drift, for as long as it fits
            self._covariance_at_fit = self._covariance_at_fit if backend.lost else covariance
            variances, axes = np.linalg.eigh(covariance - self._covariance_at_fit)
            covariance = axes * variances.clip(0) @ axes.T + np.diag(_MAP_FIT_SIGMAS**2)
        has_fix = backend.georeference and not (backend.lost or estimate.lost)
        if backend.georeference and has_fix and self._fix.get_subscription_count():
            position = (T_map_world @ estimate.T_world_imu @ frames.T_imu_base)[:3, 3]
            head = frames.header(estimate.stamp_ns, frames.base)
            self._fix.publish(conversions.fix(head, backend.georeference, position))
        if self._pose.get_subscription_count() or self._uncertain_pose.get_subscription_count():
            turn = np.kron(np.eye(2), T_map_world[:3, :3])
            in_map = estimate._replace(
                T_world_imu=T_map_world @ estimate.T_world_imu,
                pose_covariance=turn @ covariance @ turn.T,
            )
            message = frames._replace(odom=self._config.map_frame).odometry(in_map)
            self._pose.publish(PoseStamped(header=message.header, pose=message.pose.pose))
            self._uncertain_pose.publish(
                PoseWithCovarianceStamped(header=message.header, pose=message.pose)
            )

    def _follow_other_odometry(self, estimate: Estimate) -> None:
        if (other := self.frames.other_odometry) is None:
            return
        if (T_odom_base := other.at(self.frames.on_clock(estimate.stamp_ns))) is not None:
            T_world_base = estimate.T_world_imu @ self.frames.T_imu_base
            self._T_odom_world = T_odom_base @ se3.inverse(T_world_base)
        elif self._count == _POSES_TO_MISS_ODOM:
            self._journal.notice(
                "no_other_odometry",
                f"No other node sends {self._config.odom_frame} -> {self.frames.base} on /tf, so "
                "map -> odom fits mvlivo's own odometry until one does.",
            )

    def _compare_clocks(self, pose: Pose) -> None:
        """Only those who use TF or fly by the pose compare its stamp with the time."""
        now_ns, stamp_ns = self._node.get_clock().now().nanoseconds, pose.estimate.stamp_ns
        ahead = (self.frames.on_clock(stamp_ns) - now_ns) / 1e9 + pose.latency_s
        is_used = self._px4 is not None or self._node.count_subscribers("/tf") > bool(
            self.frames.other_odometry
        )
        if now_ns and is_used and abs(ahead) > _FAR_FROM_ROS_CLOCK_S:
            self._journal.notice(
                "ros_clock",
                f"The sensors' stamps are {abs(ahead):.0f} s "
                f"{'ahead of' if ahead > 0 else 'behind'} the ROS clock, so Nav2 and others will "
                "refuse this TF. Have the drivers stamp with ROS time or PTP, and not with their "
                "uptime; with a bag, set use_sim_time.",
            )
