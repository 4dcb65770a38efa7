"""Reprojection of the odometry's tracks. Each point moves with the pose that first saw it.

That pose is the point's host. These are LVI-Fusion's Eqs. 15 to 17, with the depth held, and the
residual on the image plane in place of the unit sphere.
"""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.geometry.camera import focal_lengths
from mvlivo.odometry.esikf.state import State
from mvlivo.odometry.vio.tracks import UNKNOWN, select
from mvlivo.odometry.vio.updater import CameraFrame
from mvlivo.slam.ba.solver import Bundle, add_blocks, pose_columns


class Observations(NamedTuple):
    """The tracks in one image. Positions are in the odometry's world."""

    T_imu_camera: np.ndarray  # from the exposure to the scan's end
    points: np.ndarray  # (N, 3)
    first_origins: np.ndarray  # (N, 3): where the camera was when it first saw each
    axes: np.ndarray  # (N, 3, 3) in the camera's frame: its own, or for a fisheye each ray's
    rays: np.ndarray  # (N, 2), on the plane z = 1 of those axes, freed of the rolling shutter
    whiteners: np.ndarray  # (N, 2, 2)


def observe(image: CameraFrame, state: State) -> Observations:
    tracks = select(image.tracks, image.tracks["depth_source"] != UNKNOWN)
    kept = np.isfinite(tracks["ray"]).all(1) & np.isfinite(tracks["whitener"]).all(axis=(1, 2))
    rays = tracks["ray"][kept]
    axes = np.tile(np.eye(3), (len(rays), 1, 1))
    if image.lens.is_fisheye:  # by the shortest turn from the axis to the ray
        turns = so3.hat(np.cross((0, 0, 1), rays))
        axes, rays = axes + turns + turns @ turns / (1 + rays[:, 2, None, None]), 0 * rays
    return Observations(
        se3.inverse(state.T_world_imu) @ image.T_world_camera,
        tracks["point"][kept],
        tracks["first_origin"][kept],
        axes,
        rays[:, :2],
        tracks["whitener"][kept] * focal_lengths(image.lens, image.K) * image.weight**0.5,
    )


class VisualFactor:
    def __init__(self, seen: dict[int, Observations], T_odom_imu: np.ndarray) -> None:
        """`seen` is by the index of a pose, and `T_odom_imu` holds the odometry's poses."""
        indices = np.array(list(seen))
        mounts = np.array([each.T_imu_camera for each in seen.values()])
        points, origins, axes, self._rays, self._whiteners = (
            np.concatenate(column) for column in list(zip(*seen.values(), strict=True))[1:]
        )
        counts = [len(each.points) for each in seen.values()]
        self._targets, self._mounts = np.repeat(indices, counts), np.repeat(mounts, counts, 0)
        self._mounts[:, :3, :3] = self._mounts[:, :3, :3] @ axes
        # A track that is older than the window moves with its first pose, which is held.
        centres = (T_odom_imu[indices] @ mounts)[:, :3, 3]
        gaps = np.linalg.norm(origins[:, None] - centres, axis=2)
        self._hosts = np.where(gaps.min(1, initial=1) < 1e-6, indices[gaps.argmin(1)], 0)
        host = T_odom_imu[self._hosts]
        self._points = np.einsum("nji,nj->ni", host[:, :3, :3], points - host[:, :3, 3])

    def __call__(self, bundle: Bundle, information: np.ndarray, gradient: np.ndarray) -> None:
        residuals, jacobians = self.linearise(bundle)
        weights = 1 / np.sqrt(1 + (residuals**2).sum(1, keepdims=True))  # Cauchy
        columns = np.hstack([pose_columns(self._hosts), pose_columns(self._targets)])
        add_blocks(
            information, gradient, columns, jacobians * weights[..., None], residuals * weights
        )

    def linearise(self, bundle: Bundle) -> tuple[np.ndarray, np.ndarray]:
        """Whitened residuals (N, 2), and their Jacobians by the host's pose and the target's."""
        host, target = bundle.poses[self._hosts], bundle.poses[self._targets]
        camera = target @ self._mounts
        host_arm = np.einsum("nij,nj->ni", host[:, :3, :3], self._points)
        point, R_camera_world = host_arm + host[:, :3, 3], camera[:, :3, :3].swapaxes(1, 2)
        local = np.einsum("nij,nj->ni", R_camera_world, point - camera[:, :3, 3])
        depth = np.maximum(local[:, 2:], 0.1)
        ray = local[:, :2] / depth
        by_ray = R_camera_world[:, :2] - ray[..., None] * R_camera_world[:, 2:]
        by_point = self._whiteners @ by_ray / depth[..., None]
        by_rotations = -by_point @ so3.hat(host_arm), by_point @ so3.hat(point - target[:, :3, 3])
        return (
            np.einsum("nij,nj->ni", self._whiteners, ray - self._rays),
            np.concatenate([by_rotations[0], by_point, by_rotations[1], -by_point], axis=2),
        )
