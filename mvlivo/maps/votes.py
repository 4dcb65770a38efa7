"""Each scan votes for the points that it hits, and against the others that its rays run through."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mvlivo.geometry.vectors import Vector, add, dot, row, scale, subtract
from mvlivo.geometry.voxel_table import (
    ABSENT,
    LOOKAHEAD,
    cell_key,
    cell_keys,
    claim_all,
    find_all,
    new_table,
)
from mvlivo.jit import inlined, kernel, prefetch
from mvlivo.maps import tuning
from mvlivo.maps.ray_log import Rays

_BLOCK_M = 4.0
_RAYS_AT_ONCE = 500  # so that the list of their cells stays in the cache

# `lead` is the votes against, less those for.
_TALLY = np.dtype([("position", "f4", 3), ("lead", "i4"), ("last_voter", "i4")])


class _Cells(NamedTuple):
    table: np.ndarray
    starts: np.ndarray  # cell k holds tallies[starts[k] : starts[k + 1]]
    tallies: np.ndarray


def seen_through(points: np.ndarray, scans: Iterable[Rays]) -> np.ndarray:
    """Which of the (N, 3) float32 points lose the vote, in a cell that loses it clearly."""
    keys = cell_keys(points, tuning.VOTING_CELL_M, 0.0, 0)
    order = np.argsort(keys)
    keys, sizes = np.unique(keys, return_counts=True)
    cells = _Cells(
        new_table(len(keys)), np.append(0, np.cumsum(sizes)), np.zeros(len(points), _TALLY)
    )
    claim_all(cells.table, keys, 0)
    cells.tallies["position"] = points[order]
    for voter, rays in enumerate(scans, 1):
        _vote_for(cells, rays, voter)
        for first in range(0, len(rays.ends), _RAYS_AT_ONCE):
            some = slice(first, first + _RAYS_AT_ONCE)
            _vote_against(cells, Rays(rays.origins[some], rays.ends[some]), voter)

    # Without this floor, well-seen ground would save the feet that share its cell.
    leads = np.maximum(cells.tallies["lead"], -tuning.CLEAR_LEAD_VOTES)
    cell_loses = np.add.reduceat(leads, cells.starts[:-1]) >= tuning.CLEAR_LEAD_VOTES * sizes
    loses = np.empty(len(points), bool)
    loses[order] = (leads > 0) & np.repeat(cell_loses, sizes)
    return loses


def within_reach(points: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """For each origin, whether its rays may have a say on any of the points."""
    keys = cell_keys(points, _BLOCK_M, 0.0, 0)
    landmarks, reach = points[np.unique(keys, return_index=True)[1]], tuning.RAY_REACH_M
    return np.isfinite(
        KDTree(landmarks).query(origins, distance_upper_bound=reach + 2 * _BLOCK_M)[0]
    )


@kernel
def _vote_for(cells: _Cells, rays: Rays, voter: int) -> None:
    which_ray, which_cell = _occupied(cells.table, *_cells_at_ends(rays))
    for i in range(len(which_cell)):
        end = row(rays.ends, which_ray[i])
        for k in range(*_members(cells, which_cell, i)):
            tally = cells.tallies[k]
            offset = subtract(tally.position, end)
            if dot(offset, offset) < tuning.HIT_RADIUS_M**2 and tally.last_voter != voter:
                tally.lead, tally.last_voter = tally.lead - 1, voter


@kernel
def _vote_against(cells: _Cells, rays: Rays, voter: int) -> None:
    which_ray, which_cell = _occupied(cells.table, *_cells_on_the_way(rays))
    for i in range(len(which_cell)):
        origin, direction, free_length = _free_part(rays, which_ray[i])
        for k in range(*_members(cells, which_cell, i)):
            tally = cells.tallies[k]
            offset = subtract(tally.position, origin)
            along = dot(offset, direction)
            on_line = dot(offset, offset) - along**2 < tuning.MISS_RADIUS_M**2
            if on_line and along < free_length and tally.last_voter != voter:
                tally.lead, tally.last_voter = tally.lead + 1, voter


@inlined
def _free_part(rays: Rays, i: int) -> tuple[Vector, Vector, float]:
    """A ray's origin and direction, and how far it surely ran through empty space."""
    origin = row(rays.origins, i)
    beam = subtract(row(rays.ends, i), origin)
    length = math.sqrt(dot(beam, beam))
    free_length = (length - tuning.RAY_END_MARGIN_M) / (1 + tuning.RAY_END_MARGIN_SHARE)
    return origin, scale(beam, 1 / length), min(free_length, tuning.RAY_REACH_M)


@inlined
def _cells_on_the_way(rays: Rays) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a ray and a cell's key."""
    most = len(rays.ends) * int(2 * tuning.RAY_REACH_M / tuning.VOTING_CELL_M)
    which_ray, keys, count = np.empty(most, np.int32), np.empty(most, np.int64), 0
    for i in range(len(rays.ends)):
        origin, direction, free_length = _free_part(rays, i)
        x, x_period = _first_face(origin[0], direction[0])
        y, y_period = _first_face(origin[1], direction[1])
        z, z_period = _first_face(origin[2], direction[2])
        entry = 0.0
        while entry < free_length:
            leave = min(x, y, z)
            middle = add(origin, scale(direction, (entry + leave) / 2))
            which_ray[count], keys[count] = i, cell_key(middle, tuning.VOTING_CELL_M, 0.0, 0)
            x += x_period if x == leave else 0.0
            y += y_period if y == leave else 0.0
            z += z_period if z == leave else 0.0
            entry, count = leave, count + 1
    return which_ray[:count], keys[:count]


@inlined
def _first_face(start: float, slope: float) -> tuple[float, float]:
    """How far a ray runs to the first face between cells on one axis, and then to each next."""
    share = start / tuning.VOTING_CELL_M - math.floor(start / tuning.VOTING_CELL_M)
    period = tuning.VOTING_CELL_M / max(abs(slope), 1e-9)
    return (share if slope < 0 else 1 - share) * period, period


@inlined
def _cells_at_ends(rays: Rays) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a ray and a cell's key: those under the corners of a cube around its end."""
    most = 8 * len(rays.ends)
    which_ray, keys, count = np.empty(most, np.int32), np.empty(most, np.int64), 0
    for i in range(len(rays.ends)):
        end, first = row(rays.ends, i), count
        beam = subtract(end, row(rays.origins, i))
        for corner in range(8 if dot(beam, beam) < tuning.RAY_REACH_M**2 else 0):
            signs = (corner & 1) * 2.0 - 1, (corner & 2) - 1.0, (corner & 4) / 2 - 1
            spot = add(end, scale(signs, tuning.HIT_RADIUS_M))
            key, new = cell_key(spot, tuning.VOTING_CELL_M, 0.0, 0), True
            for k in range(first, count):
                new &= keys[k] != key
            which_ray[count], keys[count] = i, key
            count += new
    return which_ray[:count], keys[:count]


@inlined
def _occupied(
    table: np.ndarray, which_ray: np.ndarray, keys: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs whose cell holds points, with its number in place of its key."""
    which_cell, count = find_all(table, keys), 0
    for i in range(len(keys)):
        which_ray[count], which_cell[count] = which_ray[i], which_cell[i]
        count += which_cell[i] != ABSENT
    return which_ray[:count], which_cell[:count]


@inlined
def _members(cells: _Cells, which_cell: np.ndarray, i: int) -> tuple[int, int]:
    """The range of tallies in the i-th cell. It starts loading those of later ones."""
    last = len(which_cell) - 1
    prefetch(cells.starts, which_cell[min(i + LOOKAHEAD, last)])
    soon = cells.starts[which_cell[min(i + LOOKAHEAD // 2, last)]]
    for k in (0, 3, 6):  # a cache line holds three
        prefetch(cells.tallies, soon + k)
    return cells.starts[which_cell[i]], cells.starts[which_cell[i] + 1]
