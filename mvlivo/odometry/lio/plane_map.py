"""Hashed voxels of several sizes, each with a probabilistic plane, within a fixed budget."""

import numpy as np

from mvlivo.geometry.vectors import Vector, dot, row, scale, store, subtract
from mvlivo.geometry.voxel_table import ABSENT, claim_all, find_all, new_table
from mvlivo.jit import kernel
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.merging import Pools
from mvlivo.odometry.lio.plane import PLANE, SUMS, distance
from mvlivo.odometry.lio.point_to_plane import PosePrior, match
from mvlivo.odometry.lio.voxels import (
    CONVERGED,
    DISTRIBUTION,
    UNUSED,
    VOXEL,
    gather,
    refit,
    release_stale,
    staggered_grids,
    voxel_keys,
)

_NOWHERE = np.full(3, np.nan)  # an origin that no plane faces or passes


class PlaneMap:
    def __init__(
        self, voxel_size: float, budget: int = tuning.MAP_BUDGET, merges: bool = True
    ) -> None:
        self.voxel_size, self.grids = voxel_size, staggered_grids(voxel_size)
        self.scans = self._forgot_at = 0
        self._budget, self._merges = budget, merges
        self.clear()

    def clear(self) -> None:
        # Pages of zeros cost nothing until they are written.
        arrays = (np.zeros(self._budget, dtype) for dtype in (VOXEL, SUMS, PLANE))
        self.pools = Pools(new_table(self._budget), *arrays, np.array([0, ABSENT]))  # type: ignore[call-arg]
        self.count = 0

    @property
    def plane_count(self) -> int:
        return int(self.pools.places[0])

    def roots(self, voxels: np.ndarray) -> np.ndarray:
        """The planes of these voxels, none of which may be unused."""
        planes, parents = self.pools.voxels["plane"][voxels], self.pools.planes["parent"]
        while (parents[planes] != planes).any():
            planes = parents[planes]
        return planes

    def locate(self, points: np.ndarray, origin: np.ndarray = _NOWHERE) -> np.ndarray:
        """(grids, N): each world point's voxel in each of its grids, or ABSENT."""
        keys = voxel_keys(points, tuple(origin.tolist()), self.grids)
        return find_all(self.pools.table, keys).reshape(tuning.GRIDS, -1)

    def insert(
        self,
        points: np.ndarray,
        covariances: np.ndarray,
        origin: np.ndarray = _NOWHERE,
        by_elevation: np.ndarray | None = None,
    ) -> None:
        """Add world points, refit the voxels that they fall in, and merge those that converge."""
        stride = 4 * tuning.GRIDS * len(points) // self._budget + 1
        by_elevation = np.zeros_like(points) if by_elevation is None else by_elevation
        points, covariances, by_elevation = (
            np.ascontiguousarray(a[::stride]) for a in (points, covariances, by_elevation)
        )
        if max(self.count, self.plane_count) + tuning.GRIDS * len(points) > self._budget:
            self._evict(self._budget // 2)
        self.scans += 1
        seen_from = tuple(origin.tolist())
        keys = voxel_keys(points, seen_from, self.grids)
        indices, self.count = claim_all(self.pools.table, keys, self.count)
        due = gather(self.pools, keys, indices, points, covariances, by_elevation, self.scans)
        refit(self.pools, due, self.grids, seen_from, self._merges)
        release_stale(self.pools, self.count, self.scans)

    def surfaces(
        self, points: np.ndarray, tolerance: float = 0.02, origin: np.ndarray = _NOWHERE
    ) -> tuple[np.ndarray, np.ndarray]:
        """The normals of the planes that world points lie on, or zero, and the points' heights.

        Given the `origin` from which the points are seen, distributions count too.
        """
        noise = np.empty((len(points), 3, 3))
        noise[:] = tolerance**2 * np.eye(3)
        exact = PosePrior(origin, np.zeros(len(points)), np.zeros((0, 6, 6)))
        indices = match(self.pools, self.locate(points), points, noise, exact, DISTRIBUTION).planes
        return _normals_and_heights(self.pools.planes, indices, points)

    def shift(self, translation: np.ndarray, elevation: float) -> None:
        """Move the planes a little, and as if their beams had been higher. The voxels stay."""
        sums, planes = self.pools.sums[: self.plane_count], self.pools.planes
        _shift(sums, planes, tuple(translation.tolist()), float(elevation))

    def part_merged(self) -> None:
        """Their voxels start over when they are next seen."""
        voxels, members = self.pools.voxels[: self.count], self.pools.planes["members"]
        converged = np.flatnonzero(voxels["status"] == CONVERGED)
        voxels["offset"][converged[members[self.roots(converged)] > 1]] = 1.0

    def forget_stale(self) -> None:
        """For when the pose has drifted so far that old planes would lead it astray."""
        if self.scans - self._forgot_at >= tuning.STALE_SCANS // 3:
            ages = self.scans - self.pools.voxels["last_scan"][: self.count]
            self._forgot_at = self.scans
            if self.scans > tuning.STALE_SCANS:
                self._evict(int(np.count_nonzero(ages <= tuning.STALE_SCANS)))

    def _evict(self, most: int) -> None:
        """Keep the voxels that were seen last, and their planes."""
        table, voxels, sums, planes, places = self.pools
        kept = np.sort(np.argsort(-voxels["last_scan"][: self.count], kind="stable")[:most])
        kept = kept[voxels["status"][kept] != UNUSED]
        kept_planes, renumbered = np.unique(self.roots(kept), return_inverse=True)
        for pool, chosen in ((voxels, kept), (sums, kept_planes), (planes, kept_planes)):
            _compact(pool.view(np.int64).reshape(len(pool), -1), chosen.astype(np.int64))
        voxels[len(kept) : self.count].view(np.uint8)[:] = 0
        voxels["plane"][: len(kept)] = renumbered
        planes["parent"][: len(kept_planes)] = np.arange(len(kept_planes))
        table[:], places[:] = 0, (len(kept_planes), ABSENT)
        _, self.count = claim_all(table, voxels["key"][: len(kept)].copy(), 0)


@kernel
def _normals_and_heights(
    planes: np.ndarray, indices: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    normals, heights = np.zeros((len(points), 3)), np.zeros(len(points))
    for i, index in enumerate(indices):
        if index != ABSENT:
            store(normals[i], scale(planes[index].normal, 1.0))
            heights[i] = distance(planes[index], row(points, i))[0]
    return normals, heights


@kernel
def _shift(sums: np.ndarray, planes: np.ndarray, translation: Vector, elevation: float) -> None:
    for k in range(len(sums)):
        own, plane = sums[k], planes[k]
        tilted = subtract(scale(plane.normal, 1.0), scale(plane.elevation_slope, elevation))
        for a in range(3):
            shift = translation[a] + elevation * own.by_elevation[a] / max(own.count, 1.0)
            own.mean[a] += shift
            plane.centre[a] += shift
            plane.normal[a] = tilted[a] / (dot(tilted, tilted) ** 0.5 + 1e-30)
            for b in range(3):
                turn = own.elevation_scatter[a, b] + own.elevation_scatter[b, a]
                own.scatter[a, b] += elevation * turn


@kernel
def _compact(rows: np.ndarray, kept: np.ndarray) -> None:
    for new, old in enumerate(kept):
        for column in range(rows.shape[1]):
            rows[new, column] = rows[old, column]
