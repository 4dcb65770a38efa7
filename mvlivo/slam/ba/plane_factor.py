"""The thickness of planes that several poses see, with the planes themselves eliminated.

This is the least-eigenvalue term of Voxel-SLAM's Eq. 2. A Schur complement over each plane's three
parameters takes the place of the exact Hessian in its Eq. 10.
"""

import math
from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import (
    Record,
    Vector,
    add,
    cross,
    dot,
    principal_axes,
    scale,
    store,
    subtract,
    transform,
)
from mvlivo.geometry.voxel_table import ABSENT, numbered
from mvlivo.jit import inlined, kernel
from mvlivo.slam import tuning
from mvlivo.slam.ba.association import FixedClusters, find_planes
from mvlivo.slam.ba.clusters import (
    CLUSTER,
    concatenated,
    merge,
    merged_by_group,
    normals,
    transform_into,
    transformed,
)
from mvlivo.slam.ba.solver import Bundle


class Surfaces(NamedTuple):
    """What one pose sees."""

    clusters: np.ndarray  # in its own frame
    degenerate: np.ndarray  # 6x6, in its own axes: projects onto motions that the LiDAR cannot see


class PlaneFactor:
    def __init__(
        self,
        surfaces: list[Surfaces],
        poses: np.ndarray,
        voxel_size: float,
        thickness: float,
        fixed: FixedClusters | None = None,
    ) -> None:
        """Associate the clusters as `poses` place them."""
        parts = [seen.clusters for seen in surfaces]
        placed = concatenated(
            [transformed(part, pose) for part, pose in zip(parts, poses, strict=True)]
        )
        planes, self._fixed = find_planes(placed, voxel_size, thickness, fixed)
        owners = np.repeat(np.arange(len(parts)), list(map(len, parts)))

        # One cluster for each pair of a plane and a pose, in the order of the planes.
        used = planes != ABSENT
        pairs = planes[used] * len(parts) + owners[used]
        groups, count = numbered(pairs.copy())
        pair_of_group = np.empty(count, np.int64)
        pair_of_group[groups] = pairs
        order = np.argsort(pair_of_group)
        ranks, places = np.empty_like(order), np.full(len(used), ABSENT)
        ranks[order] = np.arange(count)
        places[used] = ranks[groups]
        self._clusters = merged_by_group(concatenated(parts), places, count)
        planes, self._owners = np.divmod(pair_of_group[order], len(parts))
        self._starts = np.searchsorted(planes, np.arange(len(self._fixed) + 1))
        self._thickness, self._degenerate = (
            thickness,
            np.array([seen.degenerate for seen in surfaces]),
        )

    def __call__(self, bundle: Bundle, information: np.ndarray, gradient: np.ndarray) -> None:
        count = len(bundle.poses)
        blocks, part = np.zeros((count, count, 6, 6)), np.zeros((count, 6))
        problem = self._clusters, self._owners, self._starts, self._fixed
        _accumulate(*problem, bundle.poses, self._thickness, blocks, part)
        above = np.triu_indices(count, 1)
        blocks[above] = blocks[above[::-1]].swapaxes(1, 2)
        for i in np.flatnonzero(
            self._degenerate.any(axis=(1, 2))
        ):  # there, noise fakes information
            axes = np.kron(np.eye(2), bundle.poses[i, :3, :3])
            keep = np.eye(6) - axes @ self._degenerate[i] @ axes.T
            blocks[i] = keep @ blocks[i]
            blocks[:, i], part[i] = blocks[:, i] @ keep, keep @ part[i]
        information[: 6 * count, : 6 * count] += blocks.swapaxes(1, 2).reshape(6 * count, -1)
        gradient[: 6 * count] += part.ravel()


def weakest_constraint(planes: np.ndarray) -> float:
    """How many of these planes face the direction that the fewest face.

    It is the least eigenvalue of M in Voxel-SLAM's Eq. 11.
    """
    directions = normals(planes)
    return float(np.linalg.eigvalsh(directions.T @ directions)[0])


@kernel
def _accumulate(
    clusters: np.ndarray,
    owners: np.ndarray,
    starts: np.ndarray,
    fixed: np.ndarray,
    poses: np.ndarray,
    thickness: float,
    blocks: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Fills the blocks on and below the diagonal."""
    placed, totals = np.zeros(len(poses), CLUSTER), np.zeros(1, CLUSTER)
    couplings, covariance = np.empty((len(poses), 3, 6)), np.empty((3, 3))
    for plane in range(len(fixed)):
        first, count = starts[plane], starts[plane + 1] - starts[plane]
        if count < 2 and fixed[plane].weight == 0:
            continue
        for k in range(count):
            transform_into(clusters[first + k], poses[owners[first + k]], placed[k])
        total = totals[0]
        variances, normal, u, v = _fit(fixed[plane], placed[:count], total, covariance)
        for k in range(count):  # Cauchy weights, against what has moved or does not belong
            misfit = dot(normal, subtract(placed[k].mean, total.mean)) ** 2
            placed[k].weight /= 1 + misfit / (
                (tuning.PLANE_CAUCHY_WIDTH * thickness) ** 2 + 4 * variances[0] / placed[k].weight
            )
        variances, normal, u, v = _fit(fixed[plane], placed[:count], total, covariance)

        precision = 1 / (variances[0] + (tuning.PLANE_NOISE_FLOOR * thickness) ** 2)
        stiffness = scale((variances[1], variances[2], 1.0), precision * total.weight)
        for k in range(count):
            i = owners[first + k]
            _linearise(
                placed[k], poses[i], total, (u, v, normal), precision, blocks[i, i], gradient[i],
                couplings[k],
            )  # fmt: skip
            for axis in range(3):
                for column in range(6):
                    couplings[k, axis, column] /= math.sqrt(stiffness[axis] + 1e-12)
            for earlier in range(k + 1):  # the Schur complement of the plane
                _subtract_product(
                    blocks[i, owners[first + earlier]], couplings[k], couplings[earlier]
                )


@inlined
def _fit(
    fixed: Record, placed: np.ndarray, total: Record, covariance: np.ndarray
) -> tuple[Vector, Vector, Vector, Vector]:
    total.weight = 0.0
    merge(total, fixed, fixed.weight)
    for k in range(len(placed)):
        merge(total, placed[k], placed[k].weight)
    for j in range(9):
        covariance[j // 3, j % 3] = total.covariance[j // 3, j % 3]
    return principal_axes(covariance)


@inlined
def _linearise(
    cluster: Record,
    pose: np.ndarray,
    plane: Record,
    axes: tuple[Vector, Vector, Vector],
    precision: float,
    block: np.ndarray,
    gradient: np.ndarray,
    coupling: np.ndarray,
) -> None:
    """Sum, over a cluster's points, the products of their heights' Jacobians.

    `coupling` gets those between the plane's two tilts and its offset, and the pose.
    """
    u, v, normal = axes
    weight, offset = precision * cluster.weight, subtract(cluster.mean, plane.mean)
    arm = subtract(cluster.mean, (pose[0, 3], pose[1, 3], pose[2, 3]))
    at_mean = cross(arm, normal) + normal
    store(coupling[2, :3], scale(cross(arm, normal), weight))
    store(coupling[2, 3:], scale(normal, weight))
    for i in range(6):
        gradient[i] += coupling[2, i] * dot(normal, offset)
        coupling[0, i] = coupling[2, i] * dot(u, offset)
        coupling[1, i] = coupling[2, i] * dot(v, offset)
        for j in range(6):
            block[i, j] += coupling[2, i] * at_mean[j]
    # The points' spread about their mean acts on the rotation alone.
    by_height = scale(cross(transform(cluster.covariance, normal), normal), weight)
    store(gradient[:3], add(gradient[:3], by_height))
    for axis, along in enumerate((u, v)):
        by_tilt = scale(cross(transform(cluster.covariance, along), normal), weight)
        store(coupling[axis, :3], add(coupling[axis, :3], by_tilt))
        lever = cross(along, normal)
        for i in range(3):
            for j in range(3):
                block[i, j] += by_tilt[i] * lever[j]


@inlined
def _subtract_product(block: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for i in range(6):
        for j in range(6):
            block[i, j] -= (
                left[0, i] * right[0, j] + left[1, i] * right[1, j] + left[2, i] * right[2, j]
            )
