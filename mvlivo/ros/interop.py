"""tf2_ros and sensor_msgs_py, or the same messages without them: ROS 2 from PyPI lacks both."""

import array
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header

from mvlivo.errors import InputError
from mvlivo.journal import log

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def message_class(type_name: str, topic: str) -> Any:
    package, _, name = type_name.split("/")
    try:
        return getattr(importlib.import_module(f"{package}.msg"), name)
    except ImportError:
        remedy = ", or set the driver to publish PointCloud2" if "livox" in package else ""
        raise InputError(
            f"{topic} has the type {type_name}, which is not installed. Source the workspace that "
            f"holds {package}{remedy}."
        ) from None


def transform_sender(node: Node) -> Callable[[list[TransformStamped]], None]:
    try:
        from tf2_ros import TransformBroadcaster
    except ImportError:
        try:
            from tf2_msgs.msg import TFMessage
        except ImportError:
            log.warning(
                "tf2_msgs is not installed, so there is no TF. Install ros-$ROS_DISTRO-tf2-ros-py."
            )
            return lambda _: None
        publisher = node.create_publisher(TFMessage, "/tf", 100)
        return lambda transforms: publisher.publish(TFMessage(transforms=transforms))
    return TransformBroadcaster(node).sendTransform


def float_cloud(header: Header, names: tuple[str, ...], table: np.ndarray) -> PointCloud2:
    """`table` is float32, with a column for each name."""
    fields = [
        PointField(name=name, offset=4 * k, datatype=PointField.FLOAT32, count=1)
        for k, name in enumerate(names)
    ]
    try:
        from sensor_msgs_py.point_cloud2 import create_cloud
    except ImportError:
        step = 4 * len(names)
        cloud = PointCloud2(
            header=header,
            height=1,
            width=len(table),
            fields=fields,
            point_step=step,
            row_step=step * len(table),
        )
        cloud.data = array.array("B", table.tobytes())
        return cloud
    return create_cloud(header, fields, table.view([(name, "f4") for name in names])[:, 0])
