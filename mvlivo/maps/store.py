"""The part of the coloured map that has left memory, and the whole map put back together."""

import os
import tempfile
import weakref
from collections.abc import Callable, Iterator
from itertools import accumulate
from pathlib import Path

import numpy as np

from mvlivo.geometry.vectors import carry, store, vector
from mvlivo.geometry.voxel_table import (
    ABSENT,
    cell_key,
    cell_keys,
    cells_of,
    claim_all,
    find,
    new_table,
)
from mvlivo.jit import kernel, pread
from mvlivo.measurements import MAP_POINT, MapCloud
from mvlivo.results.folder import unnamed_file, writing

ROW = f"V{MAP_POINT.itemsize}"  # NumPy copies plain bytes far faster than records
_TILE_CELLS = 256
_BETTER_COLOUR = 4.0  # times the precision
_FARTHEST_COLOUR_M = 0.2  # the edge of the largest cell within which points share a colour
_OVERVIEW_POINTS, _CHUNK_POINTS = 400_000, 1_000_000
_SORTED_AT_ONCE, _READ_AT_ONCE = 200_000, 4096  # points; they bound the memory

Mover = Callable[[np.ndarray], np.ndarray]  # of MAP_POINT records


class MapStore:
    """An unnamed file of points, sorted into tiles so that revisits can be merged tile by tile."""

    def __init__(self, spacing: float, path: Path | None = None) -> None:
        """With a `path`, the file has that name, outlasts the process, and has no overview."""
        self._path = path
        self.folder = Path(tempfile.gettempdir())  # where the file will be made
        self._spacing = spacing
        self._file: int | None = None
        self._count = 0
        self._runs: dict[int, list[tuple[int, int]]] = {}  # by tile: first rows, and their counts
        self._sample: list[np.ndarray] = []
        self._sample_stride = 1

    def spill(self, points: np.ndarray) -> list[np.ndarray]:
        """Only what the file lacks is added, so on a patrol it stops growing. Returns that."""
        added = []
        for part in np.array_split(points, len(points) // _SORTED_AT_ONCE + 1):
            with writing(self._path or self.folder):
                tiles = {tile: self._news(rows, tile) for tile, rows in self._tiles(part)}
            rows, first = np.concatenate([np.zeros(0, ROW), *tiles.values()]), self._count
            self.append(rows)
            added.append(rows.view(MAP_POINT))
            for tile, own in tiles.items():
                if len(own):
                    self._runs[tile] = [*self._runs.get(tile, []), (first, len(own))]
                    first += len(own)
        while self._sample and self._count > _OVERVIEW_POINTS * self._sample_stride:
            self._sample = [np.concatenate(self._sample)[::2].copy()]
            self._sample_stride *= 2
        return added

    def append(self, rows: np.ndarray) -> None:
        """Without a place in any tile, so only one who reads the whole file finds them."""
        with writing(self._path or self.folder):
            if self._file is None and self._path is not None:
                self._file = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o666)
                weakref.finalize(self, os.close, self._file)
            elif self._file is None:
                self._file = unnamed_file(self.folder, self)
            with open(self._file, "wb", closefd=False) as file:
                file.seek(self._count * MAP_POINT.itemsize)  # past a write that failed halfway
                file.write(rows.view(np.uint8).data)
        if self._path is None:
            stride = self._sample_stride
            self._sample.append(rows[-self._count % stride :: stride].copy())
        self._count += len(rows)

    def sync(self) -> int:
        """How many points are now safe from a power cut."""
        if self._file is not None:
            with writing(self._path or self.folder):
                os.fsync(self._file)
        return self._count

    def overview(self, live: np.ndarray, most: int, T: np.ndarray) -> MapCloud:
        return self.snapshot_overview(live, most, T)()

    def snapshot_overview(
        self, live: np.ndarray, most: int, T: np.ndarray, move: Mover | None = None
    ) -> Callable[[], MapCloud]:
        """A function for any thread, which gives at most `most` points, evenly from all of the map
        as it is now. It does not touch the disk."""
        stride = (self._count + len(live)) // most + 1
        step, starts = (
            -(-stride // self._sample_stride),
            accumulate(map(len, self._sample), initial=0),
        )
        spilled = (
            rows[-start % step :: step] for rows, start in zip(self._sample, starts, strict=False)
        )
        rows = np.concatenate([*spilled, live.view(ROW)[::stride]])[:most]
        return lambda: self._as_cloud(move(rows.view(MAP_POINT)).view(ROW) if move else rows, T)

    def pieces(self, live: np.ndarray, T: np.ndarray) -> Iterator[MapCloud]:
        """All of the map as it is now, one point a cell. Another thread may do the iterating."""
        runs = dict(self._runs)
        if not runs:
            return map(self._as_cloud, [live.view(ROW).copy()], [T])
        in_memory = dict(self._tiles(live))

        def merged() -> Iterator[MapCloud]:
            for tile in {**in_memory, **runs}:
                parts = self._read(runs.get(tile, [])), in_memory.pop(tile, np.zeros(0, ROW))
                rows = np.concatenate(parts)
                yield self._as_cloud(rows.take(self._best_of_each_cell(rows)), T)

        return merged()

    def chunks(self, live: np.ndarray) -> Callable[[], Iterator[np.ndarray]]:
        """A function that reads the points as they are now, unmerged, from any thread."""
        live, count, file = live.view(ROW).copy().view(MAP_POINT), self._count, self._file

        def read() -> Iterator[np.ndarray]:
            for first in range(0, count, _CHUNK_POINTS):
                size, start = MAP_POINT.itemsize * np.array(
                    [min(count - first, _CHUNK_POINTS), first]
                )
                yield np.frombuffer(bytearray(os.pread(file or 0, size, start)), MAP_POINT)
            yield live

        return read

    def _tiles(self, points: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        positions, edge = points["position"].copy(), _TILE_CELLS * self._spacing
        numbers, count = cells_of(positions, edge)
        order = np.argsort(numbers.astype(np.min_scalar_type(count)), kind="stable")
        ends = np.cumsum(sizes := np.bincount(numbers))
        keys = cell_keys(positions[order[ends - sizes]], edge, 0.0, 0)
        return zip(keys.tolist(), np.split(points.view(ROW).take(order), ends), strict=False)

    def _read(self, runs: list[tuple[int, int]]) -> np.ndarray:
        size = MAP_POINT.itemsize
        parts = (os.pread(self._file or 0, size * count, size * first) for first, count in runs)
        return np.frombuffer(b"".join(parts), ROW)

    def _news(self, rows: np.ndarray, tile: int) -> np.ndarray:
        """Those in cells that the file leaves empty, and those with a far better colour."""
        if tile not in self._runs:
            return rows
        file, table = (self._file or 0, np.array(self._runs[tile])), new_table(2 * len(rows))
        return _unbeaten(rows.view(MAP_POINT), file, table, self._spacing).view(ROW)

    def _best_of_each_cell(self, rows: np.ndarray) -> np.ndarray:
        points = rows.view(MAP_POINT)
        return _best_coloured(points, *cells_of(points["position"].copy(), self._spacing))

    def _as_cloud(self, rows: np.ndarray, T: np.ndarray) -> MapCloud:
        """A point that was placed after the camera had passed takes its neighbour's colour."""
        points = rows.view(MAP_POINT)
        positions, reach = points["position"].copy(), 2 * self._spacing
        while reach < 1.3 * _FARTHEST_COLOUR_M and points["precision"].any():
            cells, count = cells_of(positions, reach)
            _borrow_colours(points, _best_coloured(points, cells, count)[cells])
            reach *= 2.2
        return MapCloud(*_convert(points, T), points["intensity"].copy())


@kernel
def _unbeaten(
    points: np.ndarray, file: tuple[int, np.ndarray], table: np.ndarray, spacing: float
) -> np.ndarray:
    """Each cell's best point, unless a stored one is nearly as good. `file` is a descriptor, and
    the runs to read."""
    keys = np.empty(len(points), np.int64)
    for i in range(len(points)):
        keys[i] = cell_key(vector(points[i].position), spacing, 0.0, 0)
    cells, count = claim_all(table, keys, 0)
    best, rivals = _best_coloured(points, cells, count), np.full(count, -1.0)
    (descriptor, runs), stored = file, np.empty(_READ_AT_ONCE, points.dtype)
    for run in range(len(runs)):
        end = runs[run, 0] + runs[run, 1]
        for first in range(runs[run, 0], end, len(stored)):
            size = min(end - first, len(stored)) * stored.itemsize
            size = pread(descriptor, stored.ctypes.data, size, first * stored.itemsize)
            for i in range(size // stored.itemsize):  # what cannot be read is stored again
                cell = find(table, cell_key(vector(stored[i].position), spacing, 0.0, 0))
                if cell != ABSENT:
                    rivals[cell] = max(rivals[cell], _BETTER_COLOUR * stored[i].precision)
    kept, count = np.empty_like(points), 0
    for cell, i in enumerate(best):
        kept[count] = points[i]
        count += points[i].precision > rivals[cell]
    return kept[:count]


@kernel
def _borrow_colours(points: np.ndarray, lenders: np.ndarray) -> None:
    for i, lender in enumerate(lenders):
        if points[i].precision == 0:
            points[i].precision = points[lender].precision / 2
            for channel in range(3):
                points[i].colour[channel] = points[lender].colour[channel]


@kernel
def _convert(points: np.ndarray, T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    positions, colours = (
        np.empty((len(points), 3), np.float32),
        np.zeros((len(points), 3), np.uint8),
    )
    for i in range(len(points)):
        x, y, z = points[i].position
        store(positions[i], carry(T, (np.float64(x), np.float64(y), np.float64(z))))
        if points[i].precision > 0:
            for channel in range(3):  # black is kept for points that no image saw
                colours[i, channel] = min(max(points[i].colour[channel] + 0.5, 1.0), 255.0)
    return positions, colours


@kernel
def _best_coloured(points: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    best = np.full(count, -1)
    for i in range(len(points)):
        if best[cells[i]] < 0 or points[i].precision > points[best[cells[i]]].precision:
            best[cells[i]] = i
    return best
