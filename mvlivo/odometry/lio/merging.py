"""Union-find over coplanar voxels, in which a union can be undone.

A merged plane is a node of its own, and every member points straight at it. So no tree is deeper
than 2, and each member keeps its own sums, with which it can leave again.
"""

import numpy as np

from mvlivo.geometry.voxel_table import ABSENT
from mvlivo.jit import kernel
from mvlivo.odometry.lio import tuning
from mvlivo.odometry.lio.plane import add_sums, chi_square, fit

LINKS = np.dtype(
    [
        ("root", "i8"),  # itself, unless merged
        ("next", "i8"),  # a merged plane's members form a chain that starts at it
        ("previous", "i8"),
    ]
)


@kernel
def make_root(links: np.ndarray, node: int) -> None:
    links[node].root, links[node].next, links[node].previous = node, ABSENT, ABSENT


@kernel
def try_merge(
    links: np.ndarray, sums: np.ndarray, planes: np.ndarray, count: int, voxel: int, neighbour: int
) -> int:
    """Join two converged voxels' planes if they are one. Returns the new number of nodes.

    A fit to the pooled sums takes the place of Eqs. 12 and 13 of Wang et al.
    """
    small, large = links[voxel].root, links[neighbour].root
    if small == large or chi_square(planes[voxel], planes[neighbour]) > tuning.JOIN_CHI_SQUARE:
        return count
    if sums[small].count > sums[large].count:
        small, large = large, small
    # Neighbours alone would chain gently curved ground into one plane; the roots must agree too.
    if chi_square(planes[small], planes[large]) > tuning.JOIN_CHI_SQUARE:
        return count
    if large in (voxel, neighbour):
        make_root(links, count)
        join(links, sums, count, large)
        large, count = count, count + 1
    if small in (voxel, neighbour):
        join(links, sums, large, small)
    else:
        while links[small].next != ABSENT:
            member = links[small].next
            _unlink(links, member)
            join(links, sums, large, member)
    fit(sums[large], planes[large])
    return count


@kernel
def join(links: np.ndarray, sums: np.ndarray, root: int, voxel: int) -> None:
    add_sums(sums[root], sums[voxel], 1.0)
    first = links[root].next
    links[voxel].root, links[voxel].next, links[voxel].previous = root, first, root
    links[root].next = voxel
    if first != ABSENT:
        links[first].previous = voxel


@kernel
def leave(links: np.ndarray, sums: np.ndarray, planes: np.ndarray, voxel: int) -> None:
    root = links[voxel].root
    if root != voxel:
        _unlink(links, voxel)
        if links[root].next != ABSENT:
            add_sums(sums[root], sums[voxel], -1.0)
            fit(sums[root], planes[root])


@kernel
def _unlink(links: np.ndarray, voxel: int) -> None:
    before, after = links[voxel].previous, links[voxel].next
    links[before].next = after
    if after != ABSENT:
        links[after].previous = before
    make_root(links, voxel)
