"""A second of scans as one rigid body, in a level frame at the middle scan's position."""

from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3, so3
from mvlivo.measurements import STANDARD_GRAVITY
from mvlivo.slam.ba.association import planar_parts
from mvlivo.slam.ba.clusters import joined, moved, normals, number_cells, pooled, saturated
from mvlivo.slam.ba.window import WindowFrame, plane_thickness
from mvlivo.slam.loops.appearance import Picture
from mvlivo.slam.loops.btc import find_keypoints
from mvlivo.slam.loops.scan_context import scan_context

SCANS = 10
_CLOUD_POINTS = 16_000  # the nearest are kept
_MOST_WEIGHT = 100.0
_GROUND_COSINE = 0.85


class Keyframe(NamedTuple):
    stamp_ns: int
    planes: np.ndarray  # CLUSTER records
    blind: np.ndarray  # 6x6: projects onto motions that the LiDAR cannot see
    cloud: np.ndarray  # (N, 3) float32, one point a voxel
    keypoints: np.ndarray  # KEYPOINT records
    context: np.ndarray  # all zero for a LiDAR that does not see all round
    picture: Picture | None
    tilt_doubt: float  # rad; infinite without an IMU


def middle(members: list[WindowFrame]) -> WindowFrame:
    return members[len(members) // 2]


def make_keyframe(members: list[WindowFrame], config: Config) -> tuple[Keyframe, np.ndarray]:
    """The keyframe, and its pose in the members' frame."""
    centre, last, edge = middle(members), members[-1], config.map.voxel_size_m
    clusters = joined([moved(member.surfaces.clusters, member.pose) for member in members])
    planes = saturated(planar_parts(clusters, edge, plane_thickness(config)), _MOST_WEIGHT)
    up, tilt_doubt = _ground_normal(planes), np.inf
    if last.gravity.any():
        up = -last.gravity
        tilt_doubt = float(np.sqrt(last.sample.covariance[6:8, 6:8].trace())) / STANDARD_GRAVITY
    pose = se3.pose(so3.from_roll_pitch(up).T, centre.pose[:3, 3])
    back = se3.inverse(pose)

    cloud = se3.apply(back, pooled(clusters, *number_cells(clusters["mean"], edge))["mean"])
    ranges = np.linalg.norm(cloud, axis=1)
    cloud = cloud[np.sort(np.argsort(ranges)[:_CLOUD_POINTS])].astype(np.float32)
    points = [m.sample.points(back @ m.pose, back[:3, :3] @ m.velocity) for m in members]
    typical = middle(sorted(members, key=lambda member: member.surfaces.blind.trace()))
    axes = np.kron(np.eye(2), (back @ typical.pose)[:3, :3])
    picture = centre.sample.picture
    return Keyframe(
        centre.sample.stamp_ns,
        moved(planes, back),
        axes @ typical.surfaces.blind @ axes.T,
        cloud,
        find_keypoints(np.concatenate(points), edge),
        scan_context(cloud),
        picture and picture._replace(T_body_camera=back @ centre.pose @ picture.T_body_camera),
        tilt_doubt,
    ), pose


def _ground_normal(planes: np.ndarray) -> np.ndarray:
    """Without gravity, the planes that are nearly level say where up is."""
    directions = normals(planes)
    level = directions[np.abs(directions[:, 2]) > _GROUND_COSINE]
    return np.median(level / level[:, 2:], axis=0) if len(level) else np.array([0.0, 0, 1])
