"""The topics that are for watching. Each is built only for a subscriber."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import Image, PointCloud2
from visualization_msgs.msg import Marker

from mvlivo.config.schema import Config
from mvlivo.geometry import se3
from mvlivo.maps import rebuilding
from mvlivo.measurements import MapCloud
from mvlivo.odometry.lio.plane_view import plane_patches
from mvlivo.results.overlays import track_overlay
from mvlivo.ros import conversions
from mvlivo.ros.interop import LATCHED
from mvlivo.ros.pose_status import Pose
from mvlivo.runtime.pipeline import Pipeline

if TYPE_CHECKING:
    from mvlivo.slam.corrections import Corrections

_MAP_POINTS = 300_000
_PATH_POSES = 500
_PERIODS_S = {"map": 2.0, "planes": 2.0, "loops": 2.0, "path": 0.5, "tracks": 0.0}
_GREYS = 90, 235  # of the points that no camera saw, by their intensity


class Views:
    """Once a loop is closed, the map and the path are corrected, and come in the map's frame."""

    _pose: Pose

    def __init__(self, node: Node, config: Config, pool: Executor) -> None:
        self._map_frame, self._pool = config.ros.map_frame, pool
        self._map_job: Future[None] | None = None
        self._views: dict[str, tuple[Any, Callable[[Pipeline], Any]]] = {
            "tracks": (node.create_publisher(Image, "~/tracks", 2), self._tracks),
            "path": (node.create_publisher(Path, "~/path", 1), self._path),
            "map": (node.create_publisher(PointCloud2, "~/map", LATCHED), self._map),
            "loops": (node.create_publisher(Marker, "~/loops", LATCHED), self._loops),
            "planes": (node.create_publisher(PointCloud2, "~/planes", 1), self._planes),
        }
        self.begin()

    def begin(self) -> None:
        """Forget the last run."""
        self._poses: list[tuple[int, np.ndarray]] = []  # of the base
        self._count, self._stride = 0, 1
        self._closed: tuple[Corrections, np.ndarray] | None = None
        self._shown_at = dict.fromkeys(self._views, -math.inf)
        self._outdated: set[str] = set()

    def add(self, pose: Pose) -> None:
        self._pose, self._outdated = pose, set(self._views)
        if self._count % self._stride == 0:
            self._poses.append(self._newest)
        self._count += 1
        if len(self._poses) >= _PATH_POSES:  # the path keeps its whole length, ever more coarsely
            self._poses, self._stride = self._poses[::2], 2 * self._stride

    def send_one(self, pipeline: Pipeline) -> None:
        """One of those that are wanted, out of date and due, so that no pose waits for several."""
        wanted = [name for name, (each, _) in self._views.items() if each.get_subscription_count()]
        follows_loops = self._map_frame and self._count and {"map", "path", "loops"} & {*wanted}
        if (
            follows_loops
            and pipeline.backend
            and (closed := pipeline.backend.view()) is not self._closed
        ):
            self._closed, self._outdated = closed, set(self._views)
        for name in wanted:
            if (
                name in self._outdated
                and time.monotonic() - self._shown_at[name] >= _PERIODS_S[name]
            ):
                self._shown_at[name], (publisher, build) = time.monotonic(), self._views[name]
                self._outdated.remove(name)
                if (message := build(pipeline)) is not None:
                    publisher.publish(message)
                    return

    @property
    def _newest(self) -> tuple[int, np.ndarray]:
        estimate = self._pose.estimate
        return estimate.stamp_ns, estimate.T_world_imu @ self._pose.frames.T_imu_base

    def _header(self, is_corrected: bool) -> conversions.Header:
        return self._pose.frames.header(
            self._pose.estimate.stamp_ns, self._map_frame * is_corrected
        )

    def _path(self, _: Pipeline) -> Path:
        stamps_ns, poses = map(
            np.array, zip(*dict([*self._poses, self._newest]).items(), strict=True)
        )
        T = (
            self._closed[0].at_stamps(stamps_ns)
            if self._closed
            else self._pose.placement.T_odom_world
        )
        head, header = self._header(bool(self._closed)), self._pose.frames.header
        stamped = [
            PoseStamped(header=header(stamp_ns, head.frame_id), pose=conversions.pose(pose))
            for stamp_ns, pose in zip(stamps_ns.tolist(), T @ poses, strict=True)
        ]
        return Path(header=head, poses=stamped)

    def _map(self, pipeline: Pipeline) -> None:
        """This one is so large that a pose would wait for it, so the pool sends it."""
        if self._map_job is not None:
            if not self._map_job.done():
                self._outdated.add("map")
                return
            job, self._map_job = self._map_job, None
            job.result()
        if self._closed:
            move = partial(rebuilding.corrected, corrections=self._closed[0])
            overview = pipeline.snapshot_overview(_MAP_POINTS, np.eye(4), move)
        else:
            overview = pipeline.snapshot_overview(_MAP_POINTS, self._pose.placement.T_odom_world)
        head = self._header(bool(self._closed))

        def send() -> None:
            cloud = overview()
            message = conversions.coloured_cloud(head, cloud.points, _with_intensities(cloud))
            self._views["map"][0].publish(message)

        self._map_job = self._pool.submit(send)

    def _loops(self, _: Pipeline) -> Marker:
        ends = self._closed[1].reshape(-1, 3) if self._closed else np.zeros((0, 3))
        return conversions.lines(self._header(True), ends)

    def _planes(self, pipeline: Pipeline) -> PointCloud2 | None:
        position = self._pose.estimate.T_world_imu[:3, 3]
        points, colours = plane_patches(pipeline.sequencer.plane_map, position)
        points = se3.apply(self._pose.placement.T_odom_world, points)
        head = self._header(False)
        return conversions.coloured_cloud(head, points, colours) if len(points) else None

    def _tracks(self, pipeline: Pipeline) -> Image | None:
        if (image := pipeline.sequencer.status.last_image) is None:
            return None
        frames, tracks = self._pose.frames, image.tracks
        picture = track_overlay(image.frame.rgb, tracks["pixel"], tracks["depth_source"])
        return conversions.image(
            frames.header(image.frame.stamp_ns, frames.cameras[image.camera]), picture
        )


def _with_intensities(cloud: MapCloud) -> np.ndarray:
    """Drivers' scales differ, so the greys span what the map holds."""
    is_unseen = ~cloud.colours.any(1)
    if not is_unseen.any():
        return cloud.colours
    intensities = np.nan_to_num(cloud.intensities[is_unseen])
    low, high = np.percentile(intensities[:: len(intensities) // 5000 + 1], (2, 98))
    greys = np.interp(intensities, (low, high), _GREYS) if high > low else np.mean(_GREYS)
    cloud.colours[is_unseen] = np.reshape(greys, (-1, 1))
    return cloud.colours
