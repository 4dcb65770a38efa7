"""Union-find over coplanar voxels, which then share one plane and one set of sums.

A voxel that merges gives its own place in the pool back. Planes that merge keep a pointer to
their parent, which the voxels shorten as they are seen.
"""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry.vectors import Record
from mvlivo.geometry.voxel_table import ABSENT
from mvlivo.jit import inlined
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.plane import add_sums, chi_square, clear, fit


class Pools(NamedTuple):
    """The map as kernels see it."""

    table: np.ndarray  # from cells to voxels
    voxels: np.ndarray  # each names its plane
    sums: np.ndarray  # one for each plane
    planes: np.ndarray
    places: np.ndarray  # how many planes were ever used, and the first of a chain of free ones


@inlined
def root(planes: np.ndarray, plane: int) -> int:
    while planes[plane].parent != plane:
        plane = planes[plane].parent
    return plane


@inlined
def new_plane(pools: Pools) -> int:
    _, _, sums, planes, places = pools
    plane = places[1]
    if plane == ABSENT:
        plane, places[0] = places[0], places[0] + 1
    else:
        places[1] = planes[plane].parent
    planes[plane].parent, planes[plane].members = plane, 1
    clear(sums[plane])
    return plane


@inlined
def free_plane(pools: Pools, plane: int) -> None:
    pools.planes[plane].parent, pools.places[1] = pools.places[1], plane


@inlined
def try_merge(pools: Pools, voxel: Record, neighbour: Record) -> None:
    """Join two converged voxels' planes if they are one.

    The test is between the whole planes, or gently curved ground would chain into one. A fit to
    the pooled sums takes the place of Eqs. 12 and 13 of Wang et al.
    """
    _, _, sums, planes, _ = pools
    small, large = root(planes, voxel.plane), root(planes, neighbour.plane)
    if sums[small].count > sums[large].count:
        small, large = large, small
    if small == large or chi_square(planes[small], planes[large]) > tuning.JOIN_CHI_SQUARE:
        return
    add_sums(sums[large], sums[small])
    fit(sums[large], planes[large])
    planes[large].members += planes[small].members
    voxel.plane = neighbour.plane = planes[small].parent = large
    if planes[small].members == 1:  # nothing points at it any more
        free_plane(pools, small)
