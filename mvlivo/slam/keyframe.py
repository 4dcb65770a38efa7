"""A second of scans as one rigid body, in a level frame at the middle scan's position."""

from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3, so3
from mvlivo.measurements import STANDARD_GRAVITY
from mvlivo.slam import tuning
from mvlivo.slam.ba.association import planar_parts
from mvlivo.slam.ba.clusters import (
    merged_by_cell,
    normals,
    transformed,
    with_weight_limit,
)
from mvlivo.slam.ba.plane_factor import Surfaces
from mvlivo.slam.ba.window import WindowFrame, placed_clusters, plane_thickness
from mvlivo.slam.loops.appearance import Thumbnail
from mvlivo.slam.loops.btc import find_keypoints
from mvlivo.slam.loops.scan_context import scan_context


class Keyframe(NamedTuple):
    stamp_ns: int
    planes: np.ndarray  # CLUSTER records
    degenerate: np.ndarray  # 6x6: projects onto motions that the LiDAR cannot see
    cloud: np.ndarray  # (N, 3) float32, one point a voxel
    keypoints: np.ndarray  # KEYPOINT records
    context: np.ndarray  # all zero for a LiDAR that does not see all round
    thumbnail: Thumbnail | None
    tilt_sigma: float  # rad; infinite without an IMU

    @property
    def is_distorted(self) -> bool:
        """Made before the LiDAR's calibration was corrected: good for a loop, but not to the mm."""
        return bool(self.degenerate.trace() > 5.5)

    def raised(self, elevation: float) -> "Keyframe":
        """As if the beams of a level LiDAR had pointed higher by this angle."""
        planes, cloud = self.planes.copy(), self.cloud.copy()
        for points in (planes["mean"], cloud):
            points[:, 2] += elevation * np.hypot(points[:, 0], points[:, 1])
        return self._replace(planes=planes, cloud=cloud)

    @property
    def surfaces(self) -> Surfaces:
        return Surfaces(self.planes[: 0 if self.is_distorted else None], self.degenerate)


def middle(scans: list[WindowFrame]) -> WindowFrame:
    return scans[len(scans) // 2]


def make_keyframe(scans: list[WindowFrame], config: Config) -> tuple[Keyframe, np.ndarray]:
    """The keyframe, and its pose in the scans' frame."""
    centre, last, voxel_size = middle(scans), scans[-1], config.map.voxel_size_m
    clusters = merged_by_cell(placed_clusters(scans), voxel_size)[0]
    planes = with_weight_limit(
        planar_parts(clusters, voxel_size, plane_thickness(config)), tuning.KEYFRAME_PLANE_WEIGHT
    )
    up, tilt_sigma = _ground_normal(planes), np.inf
    if config.mode != "lo":
        up = -last.gravity
        tilt_sigma = float(np.sqrt(last.frame.covariance[6:8, 6:8].trace())) / STANDARD_GRAVITY
    pose = se3.pose(so3.from_roll_pitch(up).T, centre.pose[:3, 3])
    back = se3.inverse(pose)

    cloud = se3.apply(back, clusters["mean"].copy())
    if len(cloud) > tuning.KEYFRAME_POINTS:
        nearest = np.argpartition(np.einsum("ij,ij->i", cloud, cloud), tuning.KEYFRAME_POINTS)
        cloud = cloud.take(np.sort(nearest[: tuning.KEYFRAME_POINTS]), 0)
    cloud = cloud.astype(np.float32)
    points = [s.frame.points(back @ s.pose, back[:3, :3] @ s.velocity) for s in scans]
    typical = middle(sorted(scans, key=lambda scan: scan.surfaces.degenerate.trace()))
    axes = np.kron(np.eye(2), (back @ typical.pose)[:3, :3])
    pictured = middle([scan for scan in scans if scan.frame.thumbnail] or scans)
    if thumbnail := pictured.frame.thumbnail:
        thumbnail = thumbnail._replace(T_body_camera=back @ pictured.pose @ thumbnail.T_body_camera)
    return Keyframe(
        centre.frame.stamp_ns,
        transformed(planes, back),
        axes @ typical.surfaces.degenerate @ axes.T,
        cloud,
        find_keypoints(np.concatenate(points), voxel_size),
        scan_context(cloud),
        thumbnail,
        tilt_sigma,
    ), pose


def _ground_normal(planes: np.ndarray) -> np.ndarray:
    """Without gravity, the planes that are nearly level say where up is."""
    directions = normals(planes)
    level = directions[np.abs(directions[:, 2]) > tuning.GROUND_COSINE]
    return np.median(level / level[:, 2:], axis=0) if len(level) else np.array([0.0, 0, 1])
