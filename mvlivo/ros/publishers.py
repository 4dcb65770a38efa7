"""The node's output topics. What is costly is built only for a subscriber."""

import math
import time

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry, Path
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import Image, PointCloud2

from mvlivo.config.schema import RosConfig
from mvlivo.measurements import Estimate
from mvlivo.odometry.lio.plane_view import plane_patches
from mvlivo.results.overlays import track_overlay
from mvlivo.ros import conversions
from mvlivo.ros.interop import float_cloud, transform_sender
from mvlivo.runtime.pipeline import Pipeline

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_MAP_POINTS = 300_000
_PATH_POSES = 500
_PERIODS_S = {"map": 2.0, "planes": 2.0, "path": 0.5, "scan": 0.0, "tracks": 0.0}


class Publishers:
    def __init__(self, node: Node, config: RosConfig) -> None:
        self._config = config
        self._odometry = node.create_publisher(Odometry, "~/odometry", 100)
        self._odometry_imu = node.create_publisher(Odometry, "~/odometry_imu", 100)
        self._pose = node.create_publisher(PoseStamped, "~/pose", 100)
        self._send_tf = transform_sender(node) if config.publish_tf else None
        self._views = {
            "scan": (node.create_publisher(PointCloud2, "~/scan", 2), self._scan),
            "tracks": (node.create_publisher(Image, "~/tracks", 2), self._tracks),
            "path": (node.create_publisher(Path, "~/path", 1), self._path),
            "map": (node.create_publisher(PointCloud2, "~/map", LATCHED), self._map),
            "planes": (node.create_publisher(PointCloud2, "~/planes", 1), self._planes),
        }
        self.begin("", np.eye(4), "")

    def begin(self, base_frame: str, T_imu_base: np.ndarray, camera_frame: str) -> None:
        """Forget the last run."""
        self._base_frame, self._T_imu_base, self._camera_frame = (
            base_frame,
            T_imu_base,
            camera_frame,
        )
        self._stamp_ns = self._imu_stamp_ns = -1
        self._poses: list[PoseStamped] = []
        self._pose_count, self._pose_stride = 0, 1
        self._shown = dict.fromkeys(self._views, (-1, -math.inf))  # for which scan, and when

    def send_estimate(self, estimate: Estimate, T_map_odom: np.ndarray | None) -> None:
        """`T_map_odom` is None while the place in a stored map is unknown."""
        message = self._message(estimate)
        self._odometry.publish(message)
        links = [conversions.transform(message.header, self._base_frame, message.pose.pose)]
        if self._config.map_frame and T_map_odom is not None:
            head = conversions.header(estimate.stamp_ns, self._config.map_frame)
            links.append(
                conversions.transform(head, self._config.odom_frame, conversions.pose(T_map_odom))
            )
            if self._pose.get_subscription_count():
                pose = conversions.pose(T_map_odom @ estimate.T_world_imu @ self._T_imu_base)
                self._pose.publish(PoseStamped(header=head, pose=pose))
        if self._send_tf is not None:
            self._send_tf(links)
        self._stamp_ns, self._newest_pose = estimate.stamp_ns, conversions.pose_stamped(message)
        if self._pose_count % self._pose_stride == 0:
            self._poses.append(self._newest_pose)
        self._pose_count += 1
        if len(self._poses) >= _PATH_POSES:  # the path keeps its whole length, ever more coarsely
            self._poses, self._pose_stride = self._poses[::2], 2 * self._pose_stride

    def send_prediction(self, pipeline: Pipeline) -> None:
        if self._odometry_imu.get_subscription_count():
            estimate = pipeline.sequencer.predict()
            if estimate is not None and estimate.stamp_ns > self._imu_stamp_ns:
                self._imu_stamp_ns = estimate.stamp_ns
                self._odometry_imu.publish(self._message(estimate))

    def send_views(self, pipeline: Pipeline) -> None:
        """Those that are wanted, out of date and due."""
        for name, (publisher, build) in self._views.items():
            stamp_ns, when = self._shown[name]
            due = stamp_ns != self._stamp_ns and time.monotonic() - when >= _PERIODS_S[name]
            if due and publisher.get_subscription_count():
                self._shown[name] = self._stamp_ns, time.monotonic()
                if (message := build(pipeline)) is not None:
                    publisher.publish(message)

    def _message(self, estimate: Estimate) -> Odometry:
        return conversions.odometry(
            estimate, self._T_imu_base, self._config.odom_frame, self._base_frame
        )

    def _header(self) -> conversions.Header:
        return conversions.header(self._stamp_ns, self._config.odom_frame)

    def _scan(self, pipeline: Pipeline) -> PointCloud2:
        return float_cloud(self._header(), ("x", "y", "z"), pipeline.sequencer.colour_map.last_scan)

    def _path(self, _: Pipeline) -> Path:
        tail = [] if self._poses[-1] is self._newest_pose else [self._newest_pose]
        return Path(header=self._header(), poses=self._poses + tail)

    def _map(self, pipeline: Pipeline) -> PointCloud2:
        return conversions.coloured_cloud(self._header(), pipeline.overview(_MAP_POINTS, np.eye(4)))

    def _planes(self, pipeline: Pipeline) -> PointCloud2 | None:
        estimator = pipeline.sequencer.estimator
        cloud = plane_patches(estimator.plane_map, estimator.belief.state.position)
        return conversions.coloured_cloud(self._header(), cloud) if len(cloud.points) else None

    def _tracks(self, pipeline: Pipeline) -> Image | None:
        if (image := pipeline.sequencer.estimator.camera.last_tracked) is None:
            return None
        tracks = image.tracks
        picture = track_overlay(image.frame.rgb, tracks["pixel"], tracks["depth_source"])
        return conversions.image(
            conversions.header(image.frame.stamp_ns, self._camera_frame), picture
        )
