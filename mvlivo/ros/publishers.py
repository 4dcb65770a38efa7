"""The node's output topics. What is costly is built only for a subscriber."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry, Path
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import Image, NavSatFix, PointCloud2

from mvlivo.config.schema import Config
from mvlivo.geometry import se3
from mvlivo.journal import Journal
from mvlivo.measurements import Estimate
from mvlivo.odometry.lio.plane_view import plane_patches
from mvlivo.odometry.status import OdometryStatus
from mvlivo.results.overlays import track_overlay
from mvlivo.ros import conversions
from mvlivo.ros.interop import float_cloud, transform_sender
from mvlivo.ros.other_odometry import OtherOdometry
from mvlivo.runtime.pipeline import Pipeline
from mvlivo.slam.corrections import Status

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_MAP_POINTS = 300_000
_PATH_POSES = 500
_PERIODS_S = {"map": 2.0, "planes": 2.0, "path": 0.5, "tracks": 0.0}
_POSES_TO_MISS_ODOM = 20


class Frames(NamedTuple):
    """How a run's estimates become messages."""

    base: str
    T_imu_base: np.ndarray
    camera: str
    on_clock: Callable[[int], int]  # the stamp to give out for one of the estimator's
    other_odometry: OtherOdometry | None


class Publishers:
    frames: Frames

    def __init__(self, node: Node, config: Config) -> None:
        self._config, self._has_stored_map = (
            config.ros,
            bool(config.slam.atlas or config.slam.localize),
        )
        self._odometry = node.create_publisher(Odometry, "~/odometry", 100)
        self._odometry_imu = node.create_publisher(Odometry, "~/odometry_imu", 100)
        self._pose = node.create_publisher(PoseStamped, "~/pose", 100)
        self._scan = node.create_publisher(PointCloud2, "~/scan", 20)
        self._fix = node.create_publisher(NavSatFix, "~/fix", 100)
        has_tf = config.ros.publish_tf or config.ros.publish_map_tf
        self._send_tf = transform_sender(node) if has_tf else None
        self._views: dict[str, tuple[Any, Callable[[Pipeline], Any]]] = {
            "tracks": (node.create_publisher(Image, "~/tracks", 2), self._tracks),
            "path": (node.create_publisher(Path, "~/path", 1), self._path),
            "map": (node.create_publisher(PointCloud2, "~/map", LATCHED), self._map),
            "planes": (node.create_publisher(PointCloud2, "~/planes", 1), self._planes),
        }

    def begin(self, frames: Frames, journal: Journal) -> None:
        """Forget the last run."""
        self.frames, self._journal = frames, journal
        self._stamp_ns = self._imu_stamp_ns = -1
        # The frame of the odometry's messages, and the one that TF calls odom, which may be
        # another node's.
        self._T_own_world = self._T_odom_world = np.eye(4)
        self._position = np.zeros(3)  # the IMU's, in the estimator's world
        self._poses: list[PoseStamped] = []
        self._pose_count, self._pose_stride = 0, 1
        self._shown = dict.fromkeys(self._views, (-1, -math.inf))  # for which scan, and when

    def map_frame(self, T_backend_world: np.ndarray) -> np.ndarray:
        """T_map_world. Without a stored map, `map` starts where `odom` does."""
        return T_backend_world if self._has_stored_map else self._T_own_world @ T_backend_world

    def send_estimate(
        self, estimate: Estimate, status: OdometryStatus, T_backend_world: np.ndarray | None
    ) -> None:
        """The back end's correction is None while the place in a stored map is unknown."""
        config, T_world_base = self._config, estimate.T_world_imu @ self.frames.T_imu_base
        if self._stamp_ns < 0 and config.base_frame:
            self._T_own_world = self._T_odom_world = se3.inverse(se3.levelled(T_world_base))
        self._stamp_ns, message = estimate.stamp_ns, self._message(estimate)
        self._position = estimate.T_world_imu[:3, 3]
        self._odometry.publish(message)
        self._follow_other_odometry(T_world_base)
        links = [conversions.transform(message.header, self.frames.base, message.pose.pose)]
        links *= config.publish_tf
        if config.map_frame and T_backend_world is not None:
            head, T_map_world = self._header(config.map_frame), self.map_frame(T_backend_world)
            T_map_odom = T_map_world @ se3.inverse(self._T_odom_world)
            links.append(
                conversions.transform(head, config.odom_frame, conversions.pose(T_map_odom))
            )
            if self._pose.get_subscription_count():
                pose = conversions.pose(T_map_world @ T_world_base)
                self._pose.publish(PoseStamped(header=head, pose=pose))
        if self._send_tf is not None and links:
            self._send_tf(links)
        if self._scan.get_subscription_count():  # a costmap lives on it, so it is never skipped
            table = status.last_returns(self._T_odom_world @ estimate.T_world_imu)
            if len(table):
                self._scan.publish(float_cloud(self._header(), ("x", "y", "z", "intensity"), table))
        self._extend_path(message)

    def send_fix(self, estimate: Estimate, status: Status) -> None:
        """The base's place on Earth, once the back end knows that."""
        if (
            status.georeference
            and status.T_map_odom is not None
            and self._fix.get_subscription_count()
        ):
            position = (status.T_map_odom @ estimate.T_world_imu @ self.frames.T_imu_base)[:3, 3]
            head = self._header(self.frames.base)
            self._fix.publish(conversions.fix(head, status.georeference, position))

    def send_prediction(self, pipeline: Pipeline) -> None:
        if self._odometry_imu.get_subscription_count():
            estimate = pipeline.sequencer.predict()
            if estimate is not None and estimate.stamp_ns > self._imu_stamp_ns:
                self._imu_stamp_ns = estimate.stamp_ns
                self._odometry_imu.publish(self._message(estimate))

    def send_view(self, pipeline: Pipeline) -> None:
        """One of those that are wanted, out of date and due, so that no pose waits for several."""
        for name, (publisher, build) in self._views.items():
            stamp_ns, when = self._shown[name]
            due = stamp_ns != self._stamp_ns and time.monotonic() - when >= _PERIODS_S[name]
            if due and publisher.get_subscription_count():
                self._shown[name] = self._stamp_ns, time.monotonic()
                if (message := build(pipeline)) is not None:
                    publisher.publish(message)
                    return

    def _follow_other_odometry(self, T_world_base: np.ndarray) -> None:
        if (other := self.frames.other_odometry) is None:
            return
        if (T_odom_base := other.at(self.frames.on_clock(self._stamp_ns))) is not None:
            self._T_odom_world = T_odom_base @ se3.inverse(T_world_base)
        elif self._pose_count == _POSES_TO_MISS_ODOM:
            self._journal.notice(
                "no_other_odometry",
                f"No other node sends {self._config.odom_frame} -> {self.frames.base} on /tf, so "
                "map -> odom fits mvlivo's own odometry until one does.",
            )

    def _extend_path(self, message: Odometry) -> None:
        self._newest_pose = PoseStamped(header=message.header, pose=message.pose.pose)
        if self._pose_count % self._pose_stride == 0:
            self._poses.append(self._newest_pose)
        self._pose_count += 1
        if len(self._poses) >= _PATH_POSES:  # the path keeps its whole length, ever more coarsely
            self._poses, self._pose_stride = self._poses[::2], 2 * self._pose_stride

    def _message(self, estimate: Estimate) -> Odometry:
        frames, turn = self.frames, np.zeros((6, 6))
        turn[:3, :3] = turn[3:, 3:] = self._T_own_world[:3, :3]
        estimate = estimate._replace(
            stamp_ns=frames.on_clock(estimate.stamp_ns),
            T_world_imu=self._T_own_world @ estimate.T_world_imu,
            pose_covariance=turn @ estimate.pose_covariance @ turn.T,
        )
        return conversions.odometry(
            estimate, frames.T_imu_base, self._config.odom_frame, frames.base
        )

    def _header(self, frame: str = "") -> conversions.Header:
        stamp_ns = self.frames.on_clock(self._stamp_ns)
        return conversions.header(stamp_ns, frame or self._config.odom_frame)

    def _path(self, _: Pipeline) -> Path:
        poses = self._poses + [self._newest_pose] * (self._poses[-1] is not self._newest_pose)
        return Path(header=self._header(), poses=poses)

    def _map(self, pipeline: Pipeline) -> PointCloud2:
        cloud = pipeline.overview(_MAP_POINTS, self._T_odom_world)
        return conversions.coloured_cloud(self._header(), cloud.points, cloud.colours)

    def _planes(self, pipeline: Pipeline) -> PointCloud2 | None:
        points, colours = plane_patches(pipeline.sequencer.plane_map, self._position)
        points = se3.apply(self._T_odom_world, points)
        return conversions.coloured_cloud(self._header(), points, colours) if len(points) else None

    def _tracks(self, pipeline: Pipeline) -> Image | None:
        if (image := pipeline.sequencer.status.last_image) is None:
            return None
        picture = track_overlay(
            image.frame.rgb, image.tracks["pixel"], image.tracks["depth_source"]
        )
        head = conversions.header(self.frames.on_clock(image.frame.stamp_ns), self.frames.camera)
        return conversions.image(head, picture)
