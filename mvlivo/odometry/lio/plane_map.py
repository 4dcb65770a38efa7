"""Hashed voxels of several sizes, each with a probabilistic plane, within a fixed budget."""

from collections.abc import Iterator

import numpy as np

from mvlivo.geometry.voxel_table import ABSENT, cell_keys, claim_all, find_all, new_table
from mvlivo.jit import kernel
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.merging import LINKS, join, make_root
from mvlivo.odometry.lio.plane import PLANE, SUMS, fit
from mvlivo.odometry.lio.point_to_plane import PosePrior, match
from mvlivo.odometry.lio.voxels import UNUSED, VOXEL, Grid, Pools, gather, review, staggered_grids

_NOWHERE = np.full(3, np.nan)  # an origin that no plane faces or passes


class PlaneMap:
    def __init__(self, voxel_size: float, budget: int = tuning.MAP_BUDGET) -> None:
        self.voxel_size, self.grids = voxel_size, staggered_grids(voxel_size)
        self.count = self.scans = self._forgot_at = 0
        self._budget = budget
        # Pages of zeros cost nothing until they are written.
        arrays = (np.zeros(budget, dtype) for dtype in (VOXEL, LINKS, SUMS, PLANE))
        self.pools = Pools(new_table(budget), *arrays)

    def locate(self, points: np.ndarray, origin: np.ndarray | None = None) -> np.ndarray:
        """(grids, N): each world point's voxel in each of its grids, or ABSENT.

        Points near the LiDAR's `origin` have finer grids in place of the coarser ones.
        """
        keys = np.empty((tuning.GRIDS, len(points)), np.int64)
        for place, grid, chosen in self._members(points, origin):
            keys[place, chosen] = cell_keys(points.take(chosen, 0), *grid)
        return np.stack([find_all(self.pools.table, row) for row in keys])

    def insert(
        self,
        points: np.ndarray,
        covariances: np.ndarray,
        origin: np.ndarray | None = None,
        by_elevation: np.ndarray | None = None,
    ) -> None:
        """Add world points, refit the voxels that they fall in, and merge those that converge."""
        nodes_a_point = 2 * tuning.GRIDS  # at worst, a voxel and a merged plane in each grid
        stride = 4 * nodes_a_point * len(points) // self._budget + 1
        by_elevation = np.zeros_like(points) if by_elevation is None else by_elevation
        points, covariances, by_elevation = (
            np.ascontiguousarray(a[::stride]) for a in (points, covariances, by_elevation)
        )
        if self.count + nodes_a_point * len(points) > self._budget:
            self._evict(self._budget // 2)
        self.scans += 1
        seen_from = tuple(_NOWHERE if origin is None else origin)
        for _, grid, chosen in self._members(points, origin):
            keys = cell_keys(points.take(chosen, 0), *grid)
            indices, self.count = claim_all(self.pools.table, keys, self.count)
            touched = gather(
                self.pools,
                keys,
                indices,
                chosen,
                points,
                covariances,
                by_elevation,
                self.scans,
                grid.number,
            )
            self.count = review(self.pools, touched, grid, seen_from, self.count)

    def surfaces(
        self, points: np.ndarray, tolerance: float = 0.02, origin: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The normals of the planes that world points lie on, or zero, and the points' heights.

        Given the `origin` from which the points are seen, thick surfaces count too.
        """
        noise = np.empty((len(points), 3, 3))
        noise[:] = tolerance**2 * np.eye(3)
        exact = PosePrior(
            _NOWHERE if origin is None else origin, np.zeros(len(points)), np.zeros((0, 6, 6))
        )
        indices = match(self.pools, self.locate(points), points, noise, exact).planes
        planes = self.pools.planes
        normals = planes["normal"][indices] * (indices != ABSENT)[:, None]
        return normals, np.einsum("ij,ij->i", normals, points - planes["centre"][indices])

    def shift(self, translation: np.ndarray, elevation: float) -> None:
        """Move the planes a little, and as if their beams had been higher. The voxels stay."""
        sums, planes = self.pools.sums[: self.count], self.pools.planes[: self.count]
        shifts = (
            translation + elevation * sums["by_elevation"] / np.maximum(sums["count"], 1)[:, None]
        )
        sums["mean"] += shifts
        planes["centre"] += shifts

    def forget_stale(self) -> None:
        """For when the pose has drifted so far that old planes would lead it astray."""
        if self.scans - self._forgot_at >= tuning.STALE_SCANS // 3:
            ages = self.scans - self.pools.voxels["last_scan"][: self.count]
            self._forgot_at = self.scans
            if self.scans > tuning.STALE_SCANS:
                self._evict(int(np.count_nonzero(ages <= tuning.STALE_SCANS)))

    def clear(self) -> None:
        self.pools.table[:] = 0
        for pool in self.pools[1:]:
            pool[: self.count].view(np.uint8)[:] = 0
        self.count = 0

    def _members(
        self, points: np.ndarray, origin: np.ndarray | None
    ) -> Iterator[tuple[int, Grid, np.ndarray]]:
        """Each grid, with its place among a point's grids and the points that it serves."""
        rays = points - (_NOWHERE if origin is None else origin)
        ranges2, everyone = np.einsum("ij,ij->i", rays, rays), np.arange(len(points))
        for place, grid in enumerate(self.grids[: tuning.GRIDS]):
            finer = self.grids[-place]  # the coarsest gives way first
            is_near = ranges2 < (tuning.FINE_GRID_REACH * finer.edge) ** 2
            if place and is_near.any():
                yield place, finer, everyone[is_near]
                yield place, grid, everyone[~is_near]
            else:
                yield place, grid, everyone

    def _evict(self, most: int) -> None:
        """Keep the voxels that were seen last, and merge anew those that were merged."""
        table, voxels, links, sums, planes = self.pools
        in_use = np.flatnonzero(voxels["status"][: self.count] != UNUSED)
        by_age = in_use[np.argsort(-voxels["last_scan"][in_use], kind="stable")]
        kept = np.sort(by_age[:most])
        _, groups, sizes = np.unique(links["root"][kept], return_inverse=True, return_counts=True)
        shared = sizes > 1
        roots = np.where(shared, len(kept) + np.cumsum(shared) - 1, ABSENT)[groups]
        _compact(self.pools, kept)
        for pool in (voxels, links, sums, planes):
            pool[len(kept) : self.count].view(np.uint8)[:] = 0
        table[:] = 0
        claim_all(table, voxels["key"][: len(kept)].copy(), 0)
        self.count = len(kept) + int(shared.sum())
        _relink(self.pools, roots, self.count)


@kernel
def _compact(pools: Pools, kept: np.ndarray) -> None:
    _, voxels, _, sums, planes = pools
    for new, old in enumerate(kept):
        voxels[new], sums[new], planes[new] = voxels[old], sums[old], planes[old]


@kernel
def _relink(pools: Pools, roots: np.ndarray, count: int) -> None:
    _, _, links, sums, planes = pools
    for node in range(count):
        make_root(links, node)
    for voxel in range(len(roots)):
        if roots[voxel] != ABSENT:
            join(links, sums, roots[voxel], voxel)
    for root in range(len(roots), count):
        fit(sums[root], planes[root])
