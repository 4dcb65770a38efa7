"""RViz's 2D pose estimate, for localisation."""

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from mvlivo.config.schema import Config
from mvlivo.geometry import so3
from mvlivo.journal import log
from mvlivo.ros import conversions
from mvlivo.ros.interop import LATCHED, float_cloud


class InitialPose:
    """Shows the map to localise in, and keeps the last pose that was picked on it in RViz."""

    def __init__(self, node: Node, config: Config, prior_cloud: np.ndarray) -> None:
        self._frame = config.ros.map_frame.lstrip("/")
        self._picked: list[tuple[np.ndarray, float]] = []
        if config.slam.localize:
            node.create_subscription(PoseWithCovarianceStamped, "initialpose", self._hear, 1)
            head = conversions.header(0, self._frame)
            self._publisher = node.create_publisher(PointCloud2, "~/prior_map", LATCHED)
            self._publisher.publish(float_cloud(head, ("x", "y", "z"), prior_cloud.astype("f4")))

    def take(self) -> tuple[np.ndarray, float] | None:
        """The base frame's position and yaw, once."""
        return self._picked.pop() if self._picked else None

    def _hear(self, message: PoseWithCovarianceStamped) -> None:
        position, turn = message.pose.pose.position, message.pose.pose.orientation
        values = np.array([position.x, position.y, position.z, turn.x, turn.y, turn.z, turn.w])
        if message.header.frame_id.lstrip("/") not in ("", self._frame):
            log.warning(
                "An initial pose in the frame %r is ignored. Set RViz's fixed frame to %r.",
                message.header.frame_id,
                self._frame,
            )
        elif not (np.isfinite(values).all() and values[3:].any()):
            log.warning(
                "The initial pose %s is ignored: it must be finite, with a rotation.", values
            )
        else:
            R = so3.from_quaternion_xyzw(values[3:])
            self._picked[:] = [(values[:3], float(np.arctan2(R[1, 0], R[0, 0])))]
