"""A voxel's life: it gathers points, finds a plane, converges, merges, and starts over on change.

A voxel never stores a point. Each is folded into running sums and freed at once, and after
convergence the sums stand still too.
"""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import Record, Vector, add, dot, row, scale, unit
from mvlivo.geometry.voxel_table import ABSENT, LOOKAHEAD, cell_key, find
from mvlivo.jit import kernel, prefetch
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.merging import leave, make_root, try_merge
from mvlivo.odometry.lio.plane import add_point, chi_square, clear, distance, fit

# THICK points are no plane, but are thin in some direction: a post, a trunk, a bush's face.
# Merged planes have no voxel, so stay UNUSED.
UNUSED, NO_PLANE, THICK, PLANAR, CONVERGED = range(5)

VOXEL = np.dtype(
    [
        ("key", "i8"),
        ("last_scan", "i4"),
        ("points_to_fit", "i4"),  # still to come before the next fit
        ("status", "u1"),
        ("grid", "u1"),
        ("misses", "i2"),  # recent points off the converged plane, less twice those on it
    ],
    align=True,
)

_AROUND = ((1.0, 0.0), (-1.0, 0.0), (0.5, 0.87), (-0.5, 0.87), (0.5, -0.87), (-0.5, -0.87))


class Pools(NamedTuple):
    """The map as kernels see it. The table's indices serve all four arrays."""

    table: np.ndarray
    voxels: np.ndarray
    links: np.ndarray
    sums: np.ndarray
    planes: np.ndarray


class Grid(NamedTuple):
    edge: float
    shift: float
    number: int


def staggered_grids(edge: float) -> list[Grid]:
    """Grids of this edge and ever twice that, and then ever finer ones for points near the LiDAR.

    No two share a face, so a surface that one grid slices is whole in the others.
    """
    grids = [Grid(edge * 2**k, edge * (0.29 + 0.37 * k), k) for k in range(tuning.GRIDS)]
    finer = range(1, tuning.GRIDS)
    return grids + [Grid(edge / 2**k, edge * 0.11 / k, tuning.GRIDS + k - 1) for k in finer]


@kernel
def gather(
    pools: Pools,
    keys: np.ndarray,
    indices: np.ndarray,
    chosen: np.ndarray,
    points: np.ndarray,
    covariances: np.ndarray,
    by_elevation: np.ndarray,
    scan: int,
    grid: int,
) -> np.ndarray:
    """Give the chosen points to their voxels. Returns those that are due for a review."""
    _, voxels, links, sums, planes = pools
    touched, count = np.empty(len(chosen), np.int64), 0
    for i in range(len(chosen)):
        prefetch(voxels, indices[min(i + 2 * LOOKAHEAD, len(chosen) - 1)])
        coming = indices[min(i + LOOKAHEAD, len(chosen) - 1)]
        if voxels[coming].status == CONVERGED:
            prefetch(planes, coming)
        else:
            prefetch(sums, coming)
        index = indices[i]
        voxel = voxels[index]
        if voxel.status == UNUSED:
            voxel.key, voxel.status, voxel.grid = keys[i], NO_PLANE, grid
            voxel.points_to_fit = tuning.POINTS_TO_FIT
            make_root(links, index)
        elif is_stale(voxel, scan):  # the pose may have drifted, so a few misses end its plane
            voxel.misses = tuning.MISSES_TO_REBUILD - tuning.MISSES_TO_REBUILD_STALE
            if voxel.status != CONVERGED:
                _start_over(voxel, sums[index])
        if voxel.status == CONVERGED:
            height, variance = distance(planes[index], row(points, chosen[i]))
            on_plane = height**2 < 9 * (variance + planes[index].noise2 + planes[index].thickness2)
            voxel.misses = min(
                max(voxel.misses + (-2 if on_plane else 1), 0), 2 * tuning.MISSES_TO_REBUILD
            )
            in_turn = (
                voxel.misses >= tuning.MISSES_TO_REBUILD
                or (scan + index) % tuning.SCANS_A_MERGE_CHECK == 0
            )
            due = in_turn and voxel.last_scan != scan
        else:
            k = chosen[i]
            add_point(sums[index], row(points, k), covariances[k], row(by_elevation, k))
            voxel.points_to_fit -= 1
            due = voxel.points_to_fit == 0
        if due:
            touched[count] = index
            count += 1
        voxel.last_scan = scan
    return touched[:count]


@kernel
def review(pools: Pools, touched: np.ndarray, grid: Grid, origin: Vector, count: int) -> int:
    """Refit, merge, split or rebuild the voxels of one grid. Returns the new number of nodes."""
    _, voxels, links, sums, planes = pools
    for index in touched:
        voxel, plane = voxels[index], planes[index]
        if voxel.status == CONVERGED:
            start_over, root = voxel.misses >= tuning.MISSES_TO_REBUILD, links[index].root
            if start_over or (
                root != index and chi_square(plane, planes[root]) > tuning.LEAVE_CHI_SQUARE
            ):
                leave(links, sums, planes, index)
        else:
            fit(sums[index], plane)
            voxel.status = _status(plane, sums[index].count, grid.edge, origin)
            voxel.points_to_fit = int(tuning.GROWTH_TO_REFIT * sums[index].count) + 1
            start_over = voxel.status < PLANAR and sums[index].count >= tuning.POINTS_TO_RETRY
            if voxel.status == CONVERGED:
                count = _merge_around(pools, index, grid, count)
        if start_over:
            _start_over(voxel, sums[index])
    return count


@kernel
def is_stale(voxel: Record, scan: int) -> bool:
    return scan - voxel.last_scan > tuning.STALE_SCANS


@kernel
def _start_over(voxel: Record, sums: Record) -> None:
    voxel.status, voxel.misses, voxel.points_to_fit = NO_PLANE, 0, tuning.POINTS_TO_FIT
    clear(sums)


@kernel
def _merge_around(pools: Pools, index: int, grid: Grid, count: int) -> int:
    """Neighbours are sought along the plane, for a slanted one crosses voxels corner to corner."""
    table, voxels, links, sums, planes = pools
    plane = planes[index]
    u, v = unit(scale(plane.tilt_u, 1.0)), unit(scale(plane.tilt_v, 1.0))
    for along_u, along_v in _AROUND:
        beyond = add(
            plane.centre, add(scale(u, along_u * grid.edge), scale(v, along_v * grid.edge))
        )
        neighbour = find(table, cell_key(beyond, grid.edge, grid.shift, grid.number))
        if neighbour != ABSENT and voxels[neighbour].status == CONVERGED:
            count = try_merge(links, sums, planes, count, index, neighbour)
    return count


@kernel
def _status(plane: Record, points: float, edge: float, origin: Vector) -> int:
    flat = plane.thickness2 <= (tuning.ROUGHNESS * edge) ** 2 + plane.noise2
    # One scan line fixes no plane, however many points it has: they must spread both ways.
    wide = plane.width2 >= max((tuning.LEAST_PLANE_WIDTH * edge) ** 2, 9 * plane.thickness2)
    if not (flat and wide):
        return THICK if plane.thickness2 < (tuning.GREATEST_THICKNESS * edge) ** 2 else NO_PLANE
    # The rays of one beam lie in a sheet through the LiDAR, whatever they hit.
    height, variance = distance(plane, origin)
    if height**2 < tuning.GATE_SIGMAS**2 * variance + tuning.LEAST_PLANE_DISTANCE_M**2:
        return NO_PLANE
    sure = dot(plane.tilt_u, plane.tilt_u) * edge**2 < tuning.CONVERGED_LIFT_M**2
    return CONVERGED if sure and points >= tuning.POINTS_TO_CONVERGE else PLANAR
