"""Estimates, clouds and images as ROS messages."""

import array

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, Quaternion, TransformStamped, Vector3
from nav_msgs.msg import OccupancyGrid, Odometry
from sensor_msgs.msg import Image, NavSatFix, NavSatStatus, PointCloud2
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker

from mvlivo.geometry import se3, so3
from mvlivo.geometry.earth import Georeference
from mvlivo.maps.grid import Grid
from mvlivo.measurements import Estimate
from mvlivo.ros.interop import float_cloud


def time(stamp_ns: int) -> Time:
    seconds, nanoseconds = divmod(stamp_ns, 10**9)
    return Time(sec=seconds, nanosec=nanoseconds)


def header(stamp_ns: int, frame: str) -> Header:
    return Header(stamp=time(stamp_ns), frame_id=frame)


def odometry(estimate: Estimate, T_imu_base: np.ndarray, frame: str, base_frame: str) -> Odometry:
    """The pose of the base frame, and its twist in that frame."""
    R_base_imu, arm = T_imu_base[:3, :3].T, T_imu_base[:3, 3]
    pose_jacobian, twist_jacobian = np.eye(6), np.zeros((6, 6))
    pose_jacobian[:3, 3:] = -so3.hat(estimate.T_world_imu[:3, :3] @ arm)
    twist_jacobian[:3, :3] = twist_jacobian[3:, 3:] = R_base_imu
    twist_jacobian[:3, 3:] = -R_base_imu @ so3.hat(arm)
    twist = twist_jacobian @ np.concatenate([estimate.velocity, estimate.angular_velocity])

    message = Odometry(header=header(estimate.stamp_ns, frame), child_frame_id=base_frame)
    message.pose.pose = pose(estimate.T_world_imu @ T_imu_base)
    message.pose.covariance = (pose_jacobian @ estimate.pose_covariance @ pose_jacobian.T).ravel()
    message.twist.twist.linear, message.twist.twist.angular = _vector(twist[:3]), _vector(twist[3:])
    message.twist.covariance = (
        twist_jacobian @ estimate.twist_covariance @ twist_jacobian.T
    ).ravel()
    return message


def transform(head: Header, child: str, pose: Pose) -> TransformStamped:
    message = TransformStamped(header=head, child_frame_id=child)
    message.transform.translation = Vector3(x=pose.position.x, y=pose.position.y, z=pose.position.z)
    message.transform.rotation = pose.orientation
    return message


def coloured_cloud(head: Header, points: np.ndarray, colours: np.ndarray) -> PointCloud2:
    """The field `rgb` holds the bytes blue, green, red and 0, as RViz reads it."""
    table = np.zeros((len(points), 4), np.float32)
    table[:, :3] = points
    table.view(np.uint8)[:, 12:15] = colours[:, ::-1]
    return float_cloud(head, ("x", "y", "z", "rgb"), table)


def lines(head: Header, ends: np.ndarray) -> Marker:
    """One for each two points. Without any, the marker deletes the last one."""
    action = Marker.ADD if len(ends) else Marker.DELETE
    message = Marker(header=head, ns="loops", type=Marker.LINE_LIST, action=action)
    message.pose.orientation.w, message.scale.x = 1.0, 0.12
    message.color = ColorRGBA(r=0.3, g=1.0, b=0.4, a=1.0)
    message.points = [Point(x=x, y=y, z=z) for x, y, z in ends.tolist()]
    return message


def occupancy_grid(head: Header, grid: Grid) -> OccupancyGrid:
    message = OccupancyGrid(header=head)
    message.info.map_load_time, message.info.resolution = head.stamp, grid.resolution
    message.info.height, message.info.width = grid.cells.shape
    message.info.origin = pose(se3.pose(np.eye(3), grid.origin))
    message.data = array.array("b", grid.cells.tobytes())
    return message


def fix(head: Header, georeference: Georeference, position: np.ndarray) -> NavSatFix:
    message = NavSatFix(
        header=head, position_covariance_type=NavSatFix.COVARIANCE_TYPE_APPROXIMATED
    )
    message.status.status = NavSatStatus.STATUS_FIX
    place = georeference.places(position[None])[0]
    message.latitude, message.longitude, message.altitude = place.tolist()
    message.position_covariance = georeference.covariance_at(position).ravel()
    return message


def image(head: Header, rgb: np.ndarray) -> Image:
    message = Image(
        header=head, height=rgb.shape[0], width=rgb.shape[1], encoding="rgb8", step=3 * rgb.shape[1]
    )
    message.data = array.array("B", rgb.tobytes())  # any other type is checked byte by byte
    return message


def pose(T: np.ndarray) -> Pose:
    message = Pose()
    message.position.x, message.position.y, message.position.z = T[:3, 3].tolist()
    x, y, z, w = so3.to_quaternion_xyzw(T[:3, :3]).tolist()
    message.orientation = Quaternion(x=x, y=y, z=z, w=w)
    return message


def _vector(values: np.ndarray) -> Vector3:
    x, y, z = values.tolist()
    return Vector3(x=x, y=y, z=z)
