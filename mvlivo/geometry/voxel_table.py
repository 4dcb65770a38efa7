"""An open-addressing hash table from grid cells to indices.

A table is an array of (key, index) rows. Key 0 marks a free row. It never grows or shrinks: its
owner sizes it for a budget, and builds a new one when it evicts.
"""

import math
from typing import TypeVar

import numpy as np

from mvlivo.geometry.vectors import Vector, row
from mvlivo.jit import inlined, kernel, prefetch

_Keys = TypeVar("_Keys", int, np.ndarray)

ABSENT = -1
LOOKAHEAD = 16  # elements between a prefetch and its use
_AXIS_BITS = 20  # cells alias 2**20 apart: 105 km at 0.1 m
_AXIS_MASK = (1 << _AXIS_BITS) - 1
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def new_table(entries: int) -> np.ndarray:
    return np.zeros((1 << int(entries / 0.6).bit_length(), 2), np.int64)


@kernel
def cell_keys(points: np.ndarray, size: float, shift: float, grid: int) -> np.ndarray:
    keys = np.empty(len(points), np.int64)
    for i in range(len(points)):
        keys[i] = cell_key(row(points, i), size, shift, grid)
    return keys


@inlined
def cell_key(point: Vector, size: float, shift: float, grid: int) -> int:
    """The key of the cell around a point. Grids 0 to 6 can share one table."""
    per_metre = 1.0 / size
    x = math.floor((point[0] + shift) * per_metre) & _AXIS_MASK
    y = math.floor((point[1] + shift) * per_metre) & _AXIS_MASK
    z = math.floor((point[2] + shift) * per_metre) & _AXIS_MASK
    return (((grid + 1) << _AXIS_BITS | x) << _AXIS_BITS | y) << _AXIS_BITS | z


@inlined
def grid_of(key: _Keys) -> _Keys:
    return (key >> 3 * _AXIS_BITS) - 1


def cell_centres(keys: np.ndarray, size: float, shift: float) -> np.ndarray:
    """The middles of the cells that have these keys, nearest to the origin."""
    half = 1 << _AXIS_BITS - 1
    cells = ((keys[:, None] >> _AXIS_BITS * np.array([2, 1, 0])) + half & _AXIS_MASK) - half
    return (cells + 0.5) * size - shift


@inlined
def find(table: np.ndarray, key: int) -> int:
    slot = _probe(table, key)
    return table[slot, 1] if table[slot, 0] == key else ABSENT


@kernel
def find_all(table: np.ndarray, keys: np.ndarray) -> np.ndarray:
    indices = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        prefetch(table, _home(table, keys[min(i + LOOKAHEAD, len(keys) - 1)]))
        indices[i] = find(table, keys[i])
    return indices


@kernel
def claim_all(table: np.ndarray, keys: np.ndarray, count: int) -> tuple[np.ndarray, int]:
    """Each key's index, and the new count. New keys are numbered from `count` as they come."""
    indices = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        prefetch(table, _home(table, keys[min(i + LOOKAHEAD, len(keys) - 1)]))
        slot = _probe(table, keys[i])
        if table[slot, 0] == 0:
            table[slot, 0], table[slot, 1] = keys[i], count
            count += 1
        indices[i] = table[slot, 1]
    return indices, count


def cells_of(points: np.ndarray, size: float) -> tuple[np.ndarray, int]:
    """The number of each point's cell, counted as they come, and how many cells there are."""
    return numbered(cell_keys(points, size, 0.0, 0))


@kernel
def numbered(cells: np.ndarray) -> tuple[np.ndarray, int]:
    """Replaces keys by numbers. Its table holds no keys, so it stays in the processor's cache."""
    slots = 64
    while slots < 2 * len(cells):
        slots *= 2
    table, keys, count = np.zeros(slots, np.int32), np.empty(len(cells), np.int64), 0
    for i, key in enumerate(cells):
        slot = _home(table, key)
        while table[slot] and keys[table[slot] - 1] != key:
            slot = slot + 1 & slots - 1
        if not table[slot]:
            keys[count], table[slot] = key, count + 1
            count += 1
        cells[i] = table[slot] - 1
    return cells, count


@inlined
def hashed(key: int) -> int:
    """Its upper bits are the best mixed."""
    return int(np.int64(np.uint64(key ^ key >> 29) * _GOLDEN))


@inlined
def _home(table: np.ndarray, key: int) -> int:
    return hashed(key) >> 32 & len(table) - 1


@inlined
def _probe(table: np.ndarray, key: int) -> int:
    slot = _home(table, key)
    while table[slot, 0] != key and table[slot, 0] != 0:
        slot = slot + 1 & len(table) - 1
    return slot
