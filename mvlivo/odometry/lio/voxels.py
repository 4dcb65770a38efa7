"""A voxel's life: it gathers points, finds a plane, converges, merges, and starts over on change.

A voxel never stores a point. Each is folded into running sums and freed at once, and after
convergence the sums stand still too.
"""

import numpy as np

from mvlivo.geometry.vectors import Record, Vector, add, dot, row, scale, subtract, transform, unit
from mvlivo.geometry.voxel_table import ABSENT, LOOKAHEAD, cell_key, find, grid_of
from mvlivo.jit import inlined, kernel, prefetch
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.merging import Pools, free_plane, new_plane, root, try_merge
from mvlivo.odometry.lio.plane import add_point, clear, distance, fit

# DISTRIBUTION points are no plane, but are thin in some direction: a post, a trunk, a bush's face.
UNUSED, NO_PLANE, DISTRIBUTION, PLANAR, CONVERGED = range(5)

VOXEL = np.dtype(
    [
        ("key", "i8"),
        ("last_scan", "i4"),
        ("points_to_fit", "i4"),  # still to come before the next fit
        ("plane", "i4"),  # its own, or one that it shares
        ("offset", "f4"),  # the recent points' mean height over a shared plane
        ("status", "u1"),
        ("misses", "i2"),  # recent points off the converged plane, less twice those on it
    ],
    align=True,
)

_RELEASE_SCANS = 32
_AROUND = ((1.0, 0.0), (-1.0, 0.0), (0.5, 0.87), (-0.5, 0.87), (0.5, -0.87), (-0.5, -0.87))


def staggered_grids(edge: float) -> np.ndarray:
    """Rows of an edge and a shift: grids of this edge and ever twice that, and then ever finer
    ones for points near the LiDAR.

    No two share a face, so a surface that one grid slices is whole in the others.
    """
    grids = [(edge * 2**k, edge * (0.29 + 0.37 * k)) for k in range(tuning.GRIDS)]
    return np.array(grids + [(edge / 2**k, edge * 0.11 / k) for k in range(1, tuning.GRIDS)])


@kernel
def voxel_keys(points: np.ndarray, origin: Vector, grids: np.ndarray) -> np.ndarray:
    """Each point's key in its first grid, then each one's in its second, and so on.

    Near the LiDAR's `origin` the coarsest grid gives way to a finer one, and then the next.
    """
    keys = np.empty(tuning.GRIDS * len(points), np.int64)
    for place in range(tuning.GRIDS):
        finer = len(grids) - place if place else 0
        for i in range(len(points)):
            ray = subtract(row(points, i), origin)
            is_near = dot(ray, ray) < (tuning.FINE_GRID_REACH * grids[finer, 0]) ** 2
            grid = finer if is_near else place
            key = cell_key(row(points, i), grids[grid, 0], grids[grid, 1], grid)
            keys[place * len(points) + i] = key
    return keys


@kernel
def gather(
    pools: Pools,
    keys: np.ndarray,
    indices: np.ndarray,
    points: np.ndarray,
    covariances: np.ndarray,
    by_elevation: np.ndarray,
    scan: int,
) -> np.ndarray:
    """Give the points to their voxels. Returns those that are due for a fit."""
    _, voxels, sums, planes, _ = pools
    due, count = np.empty(len(keys), np.int64), 0
    for k in range(len(keys)):
        prefetch(voxels, indices[min(k + 2 * LOOKAHEAD, len(keys) - 1)])
        coming = voxels[indices[min(k + LOOKAHEAD, len(keys) - 1)]]
        if coming.status == CONVERGED:
            prefetch(planes, coming.plane)
        else:
            prefetch(sums, coming.plane)
        voxel, i = voxels[indices[k]], k % len(points)
        start_over = voxel.status == UNUSED
        if is_stale(voxel, scan):  # the pose may have drifted, so a few misses end its plane
            voxel.misses = tuning.MISSES_TO_REBUILD - tuning.MISSES_TO_REBUILD_STALE
            start_over = voxel.status != CONVERGED
        elif voxel.last_scan != scan:
            start_over |= _has_changed(voxel, planes[voxel.plane])
        if start_over:
            _start_over(pools, voxel)
        voxel.key, voxel.last_scan = keys[k], scan
        if voxel.status == CONVERGED:
            voxel.plane = root(planes, voxel.plane)
            _compare(voxel, planes[voxel.plane], row(points, i))
        else:
            add_point(sums[voxel.plane], row(points, i), covariances[i], row(by_elevation, i))
            voxel.points_to_fit -= 1
            due[count] = indices[k]
            count += voxel.points_to_fit == 0
    return due[:count]


@kernel
def refit(pools: Pools, due: np.ndarray, grids: np.ndarray, origin: Vector, merges: bool) -> None:
    """Fit these voxels' planes, and merge those that have converged."""
    _, voxels, sums, planes, _ = pools
    for k, index in enumerate(due):
        prefetch(voxels, due[min(k + 4, len(due) - 1)])
        prefetch(sums, voxels[due[min(k + 2, len(due) - 1)]].plane)
        prefetch(planes, voxels[due[min(k + 2, len(due) - 1)]].plane)
        voxel = voxels[index]
        plane, count = planes[voxel.plane], sums[voxel.plane].count
        fit(sums[voxel.plane], plane)
        voxel.status = _status(plane, sums[voxel.plane], grids[grid_of(voxel.key)], origin)
        voxel.points_to_fit = int(tuning.GROWTH_TO_REFIT * count) + 1
        plane.is_distribution = voxel.status == DISTRIBUTION
        if voxel.status == CONVERGED and merges:
            _merge_around(pools, voxel, grids)
        elif voxel.status < PLANAR and count >= tuning.POINTS_TO_RETRY:
            _start_over(pools, voxel)


@kernel
def release_stale(pools: Pools, count: int, scan: int) -> None:
    """Outdoors, most voxels never find a plane. Once stale, such a voxel would start over anyway,
    so it gives its sums back. Each scan looks at another part of the `count` voxels."""
    part = scan % _RELEASE_SCANS
    for index in range(part * count // _RELEASE_SCANS, (part + 1) * count // _RELEASE_SCANS):
        voxel = pools.voxels[index]
        if voxel.status == NO_PLANE and is_stale(voxel, scan):
            free_plane(pools, voxel.plane)
            voxel.status = UNUSED


@inlined
def is_stale(voxel: Record, scan: int) -> bool:
    return scan - voxel.last_scan > tuning.STALE_SCANS


@inlined
def is_wide(plane: Record) -> bool:
    """One scan line fixes no plane, however many points it has: they must spread both ways."""
    return plane.width2 >= 9 * plane.thickness2


@inlined
def _compare(voxel: Record, plane: Record, point: Vector) -> None:
    height, variance = distance(plane, point)
    on_plane = height**2 < tuning.GATE_SIGMAS**2 * (variance + plane.noise2 + plane.thickness2)
    voxel.misses = min(max(voxel.misses + (-2 if on_plane else 1), 0), 2 * tuning.MISSES_TO_REBUILD)
    if on_plane and plane.members > 1:
        voxel.offset += (height - voxel.offset) / tuning.OFFSET_POINTS


@inlined
def _has_changed(voxel: Record, plane: Record) -> bool:
    """Whether a converged voxel's points miss its plane, or lie to one side of a shared one."""
    variance = plane.noise2 / tuning.OFFSET_POINTS + tuning.OFFSET_SIGMA_M**2
    return voxel.status == CONVERGED and (
        voxel.misses >= tuning.MISSES_TO_REBUILD
        or voxel.offset**2 > tuning.GATE_SIGMAS**2 * variance
    )


@inlined
def _start_over(pools: Pools, voxel: Record) -> None:
    if voxel.status == UNUSED or pools.planes[voxel.plane].members > 1:
        voxel.plane = new_plane(pools)
    clear(pools.sums[voxel.plane])
    voxel.status, voxel.points_to_fit = NO_PLANE, tuning.POINTS_TO_FIT
    voxel.misses, voxel.offset = 0, 0.0


@inlined
def _merge_around(pools: Pools, voxel: Record, grids: np.ndarray) -> None:
    """Neighbours are sought along the plane, for a slanted one crosses voxels corner to corner."""
    plane, grid = pools.planes[voxel.plane], grid_of(voxel.key)
    edge, centre = grids[grid, 0], scale(plane.centre, 1.0)
    u, v = unit(scale(plane.tilt_u, 1.0)), unit(scale(plane.tilt_v, 1.0))
    for along_u, along_v in _AROUND:
        beyond = add(centre, add(scale(u, along_u * edge), scale(v, along_v * edge)))
        neighbour = find(pools.table, cell_key(beyond, edge, grids[grid, 1], grid))
        if neighbour != ABSENT and pools.voxels[neighbour].status == CONVERGED:
            try_merge(pools, voxel, pools.voxels[neighbour])


@inlined
def _status(plane: Record, sums: Record, grid: np.ndarray, origin: Vector) -> int:
    edge, shift = grid[0], grid[1]
    if _is_slice(plane, edge, shift):
        return NO_PLANE
    flat = plane.thickness2 <= (tuning.ROUGHNESS * edge) ** 2 + plane.noise2
    if not (flat and is_wide(plane) and plane.width2 >= (tuning.LEAST_PLANE_WIDTH * edge) ** 2):
        return DISTRIBUTION if _is_distribution(plane, sums, edge) else NO_PLANE
    # The rays of one beam lie in a sheet through the LiDAR, whatever they hit.
    height, variance = distance(plane, origin)
    if height**2 < tuning.GATE_SIGMAS**2 * variance + tuning.LEAST_PLANE_DISTANCE_M**2:
        return NO_PLANE
    sure = dot(plane.tilt_u, plane.tilt_u) * edge**2 < tuning.CONVERGED_LIFT_M**2
    return CONVERGED if sure and sums.count >= tuning.POINTS_TO_CONVERGE else PLANAR


@inlined
def _is_slice(plane: Record, edge: float, shift: float) -> bool:
    """Whether the points are thin because a face of their voxel has cut them off. Such a plane fits
    whatever points fall in that corner, so it would hold a scan wherever it is predicted."""
    is_cut, reach = False, tuning.SLICE_SIGMAS * plane.thickness2**0.5
    for axis in range(3):
        inside = (plane.centre[axis] + shift) % edge
        is_cut |= min(inside, edge - inside) < reach * abs(plane.normal[axis])
    return is_cut


@inlined
def _is_distribution(plane: Record, sums: Record, edge: float) -> bool:
    """Whether the points are thin because the thing is. Other thin sets would hold a scan wherever
    it is predicted: one scan line, which moves with the LiDAR, or a few drops or leaves."""
    upward = scale(sums.by_elevation, 1.0)  # across the scan lines
    height2 = dot(upward, transform(sums.scatter, upward)) / sums.count
    if height2 < (tuning.LEAST_PLANE_WIDTH * edge) ** 2 * dot(upward, upward):
        return False
    # A low bound on the least scatter of as many points that fill the voxel at random.
    by_chance = max((sums.count - 1) ** 0.5 - tuning.CHANCE_MARGIN, 0.0) ** 2 * edge**2 / 12
    greatest = min((tuning.GREATEST_THICKNESS * edge) ** 2, by_chance / (sums.count - 3))
    return plane.thickness2 < greatest
