"""PX4's VehicleOdometry, for its EKF2 to fuse as external vision."""

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from mvlivo.geometry import so3
from mvlivo.inputs.messages import stamp_ns
from mvlivo.ros.interop import message_class
from mvlivo.ros.pose_status import Pose

_R_NED_ENU = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
_R_FRD_FLU = np.diag([1.0, -1, -1])
_PERIOD_US = 20_000  # EKF2 wants 30 to 50 Hz, and a serial link carries little more
_DEGENERATE_QUALITY, _LOST_QUALITY = 50, -1


class Px4Publisher:
    def __init__(self, node: Node, topic: str) -> None:
        self._type = message_class("px4_msgs/msg/VehicleOdometry", topic)
        qos = QoSProfile(depth=5, reliability=ReliabilityPolicy.BEST_EFFORT)
        self._publisher, self._slot = node.create_publisher(self._type, topic, qos), -1

    def send(self, odometry: Odometry, is_lost: bool, pose: Pose) -> None:
        """A lost pose goes out as NaN, which EKF2 takes for no measurement."""
        time_us = stamp_ns(odometry) // 1000
        if time_us // _PERIOD_US == self._slot:
            return
        self._slot, place, twist = time_us // _PERIOD_US, odometry.pose.pose, odometry.twist.twist
        turn = place.orientation
        R = so3.from_quaternion_xyzw(np.array([turn.x, turn.y, turn.z, turn.w]))
        R_frd_enu, covariance = _R_FRD_FLU @ R.T, np.reshape(odometry.pose.covariance, (6, 6))
        position, velocity, rate = (
            np.array([each.x, each.y, each.z])
            for each in (place.position, twist.linear, twist.angular)
        )
        vectors = {
            "position": _R_NED_ENU @ position,
            "q": np.roll(so3.to_quaternion_xyzw(_R_NED_ENU @ R_frd_enu.T), 1),
            "velocity": _R_FRD_FLU @ velocity,
            "angular_velocity": _R_FRD_FLU @ rate,
            "position_variance": covariance.diagonal()[[1, 0, 2]],
            "orientation_variance": (R_frd_enu @ covariance[3:, 3:] @ R_frd_enu.T).diagonal(),
            "velocity_variance": odometry.twist.covariance[[0, 7, 14]],
        }
        quality = _DEGENERATE_QUALITY if len(pose.estimate.weak_directions) else 100
        # The axes are NED's, but north is not known. PX4 calls such a frame FRD.
        message = self._type(
            timestamp=time_us,
            timestamp_sample=time_us,
            pose_frame=self._type.POSE_FRAME_FRD,
            velocity_frame=self._type.VELOCITY_FRAME_BODY_FRD,
            reset_counter=(pose.resets + pose.jumps) % 256,
            quality=_LOST_QUALITY if is_lost else quality,
        )
        for name, values in vectors.items():
            setattr(message, name, np.float32(values * np.nan if is_lost else values))
        self._publisher.publish(message)
