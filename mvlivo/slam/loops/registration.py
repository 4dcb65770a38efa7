"""GICP of a keyframe against a cloud (Yu et al., Eqs. 19 to 21), and how well the two then fit."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from mvlivo.extras import require
from mvlivo.geometry import se3
from mvlivo.slam import tuning
from mvlivo.slam.ba.clusters import normals
from mvlivo.slam.keyframe import Keyframe


class Registration(NamedTuple):
    T_target_source: np.ndarray
    overlap: float  # the share of the source's points that have a target point near them
    support: float  # how many of the planes that fit face the direction that the fewest face
    share: float  # the least, over all directions, of the share of its planes that fit

    @property
    def is_close(self) -> bool:
        return min(self.overlap, self.share) >= tuning.MIN_FITTING_SHARE


class RegistrationTarget:
    def __init__(self, cloud: np.ndarray, voxel_size: float) -> None:
        self._gicp, self._voxel_size = require("small_gicp", "slam", "SLAM"), voxel_size
        self._points = np.array(cloud, float)
        self._cloud, self._tree = self._prepare(self._points)

    def align(self, source: Keyframe, guess: np.ndarray) -> Registration:
        """Coarse to fine, from a guess that may be a few voxels off."""
        if min(len(source.cloud), len(self._points), len(source.planes)) < 20:
            return Registration(guess, 0.0, 0.0, 0.0)
        points = source.cloud[:: len(source.cloud) // tuning.GICP_POINTS + 1].astype(float)
        pose = guess
        for reach, stride in tuning.GICP_STAGES:
            pose = self._gicp.align(
                self._cloud,
                self._prepare(points[::stride])[0],
                self._tree,
                pose,
                max_correspondence_distance=reach * self._voxel_size,
                max_iterations=10,
                rotation_epsilon=1e-3 * reach,
                translation_epsilon=1e-2 * reach,
            ).T_target_source
        return self._judge(source, points, se3.from_values(pose))

    def _judge(self, source: Keyframe, points: np.ndarray, pose: np.ndarray) -> Registration:
        gaps = np.linalg.norm(self._offsets(se3.apply(pose, points)), axis=1)
        facing = normals(source.planes) @ pose[:3, :3].T
        offsets = self._offsets(se3.apply(pose, source.planes["mean"]))
        fits = np.linalg.norm(offsets, axis=1) < tuning.PLANE_FIT_REACH_VOXELS * self._voxel_size
        fits &= (
            np.abs((offsets * facing).sum(1)) < tuning.PLANE_FIT_OFFSET_VOXELS * self._voxel_size
        )
        fitting, every = facing[fits].T @ facing[fits], facing.T @ facing + 1e-6 * np.eye(3)
        return Registration(
            pose,
            float((gaps < tuning.OVERLAP_REACH_VOXELS * self._voxel_size).mean()),
            float(np.linalg.eigvalsh(fitting)[0]),
            float(eigh(fitting, every, eigvals_only=True)[0]),
        )

    def _offsets(self, points: np.ndarray) -> np.ndarray:
        """From each point to the nearest of the target."""
        return self._points[self._tree.batch_nearest_neighbor_search(points)[0]] - points

    def _prepare(self, points: np.ndarray) -> tuple:
        cloud = self._gicp.PointCloud(points)
        tree = self._gicp.KdTree(cloud)
        self._gicp.estimate_covariances(cloud, tree, num_neighbors=10)
        return cloud, tree
