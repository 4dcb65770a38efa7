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
    claim_all,
    find,
    hashed,
    new_table,
    numbered,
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
        """Only what the file lacks is added, so on a patrol it stops growing. Returns that, in
        parts of `points`, which it overwrites."""
        added = []
        for part in np.array_split(points, len(points) // _SORTED_AT_ONCE + 1):
            rows, runs, count = part.view(ROW), {}, 0
            for tile, own in self._tiles(part).items():
                size = len(news := self._news(own, tile))
                rows[count : count + size] = news
                if size:
                    runs[tile] = [*self._runs.get(tile, []), (self._count + count, size)]
                count += size
            self.append(rows[:count])
            self._runs |= runs
            added.append(rows[:count].view(MAP_POINT))
        while self._sample and self._count > _OVERVIEW_POINTS * self._sample_stride:
            starts = accumulate(map(len, self._sample), initial=0)
            parts = zip(self._sample, starts, strict=False)
            self._sample = [rows[start % 2 :: 2].copy() for rows, start in parts]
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
        in_memory = self._tiles(live)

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
                points = np.empty(min(count - first, _CHUNK_POINTS), MAP_POINT)
                size = os.preadv(file or 0, [points.view(np.uint8).data], first * points.itemsize)
                yield points[: size // points.itemsize]
            yield live

        return read

    def _tiles(self, points: np.ndarray) -> dict[int, np.ndarray]:
        """Copies, by the tiles' keys."""
        edge = _TILE_CELLS * self._spacing
        ordered, starts = _grouped(points, *numbered(_keys(points, edge)))
        rows, keys = ordered.view(ROW), _keys(ordered.take(starts), edge).tolist()
        return dict(zip(keys, np.split(rows, starts[1:]), strict=False))

    def _read(self, runs: list[tuple[int, int]]) -> np.ndarray:
        size = MAP_POINT.itemsize
        parts = (os.pread(self._file or 0, size * count, size * first) for first, count in runs)
        return np.frombuffer(b"".join(parts), ROW)

    def _news(self, rows: np.ndarray, tile: int) -> np.ndarray:
        """Those in cells that the file leaves empty, and those with a far better colour."""
        if tile not in self._runs:
            return rows
        points, table = rows.view(MAP_POINT), new_table(len(rows))
        keys, file = _keys(points, self._spacing), (self._file or 0, np.array(self._runs[tile]))
        cells, count = claim_all(table, keys, 0)
        rivals = _stored_precisions(file, table, keys, self._spacing)
        return rows[: _keep_unbeaten(points, cells, _best_coloured(points, cells, count), rivals)]

    def _best_of_each_cell(self, rows: np.ndarray) -> np.ndarray:
        points = rows.view(MAP_POINT)
        return _best_coloured(points, *numbered(_keys(points, self._spacing)))

    def _as_cloud(self, rows: np.ndarray, T: np.ndarray) -> MapCloud:
        """A point that was placed after the camera had passed takes its neighbour's colour."""
        points = rows.view(MAP_POINT)
        reach = 2 * self._spacing
        while reach < 1.3 * _FARTHEST_COLOUR_M and points["precision"].any():
            cells, count = numbered(_keys(points, reach))
            _borrow_colours(points, _best_coloured(points, cells, count)[cells])
            reach *= 2.2
        return MapCloud(*_convert(points, T), points["intensity"].copy())


@kernel
def _keys(points: np.ndarray, size: float) -> np.ndarray:
    keys = np.empty(len(points), np.int64)
    for i in range(len(points)):
        keys[i] = cell_key(vector(points[i].position), size, 0.0, 0)
    return keys


@kernel
def _grouped(points: np.ndarray, groups: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points in the order of their groups' numbers, and where each group starts."""
    ordered, starts = np.empty_like(points), np.zeros(count, np.int64)
    for group in groups:
        starts[group] += 1
    for group in range(1, count):
        starts[group] += starts[group - 1]
    for i in range(len(points) - 1, -1, -1):
        starts[groups[i]] -= 1
        ordered[starts[groups[i]]] = points[i]
    return ordered, starts


@kernel
def _stored_precisions(
    file: tuple[int, np.ndarray], table: np.ndarray, keys: np.ndarray, spacing: float
) -> np.ndarray:
    """The best that is stored for each of the table's cells, or -1. `file` is a descriptor, and the
    runs to read."""
    # Most stored points are in none of these cells. A sieve tells that sooner than the table.
    precisions, sieve = np.full(len(keys), -1.0), np.zeros(8 * len(table), np.bool_)
    for key in keys:
        sieve[hashed(key) >> 32 & len(sieve) - 1] = True
    (descriptor, runs), stored = file, np.empty(_READ_AT_ONCE, MAP_POINT)
    for run in range(len(runs)):
        end = runs[run, 0] + runs[run, 1]
        for first in range(runs[run, 0], end, len(stored)):
            size = min(end - first, len(stored)) * stored.itemsize
            size = pread(descriptor, stored.ctypes.data, size, first * stored.itemsize)
            for i in range(size // stored.itemsize):  # what cannot be read is stored again
                key = cell_key(vector(stored[i].position), spacing, 0.0, 0)
                cell = find(table, key) if sieve[hashed(key) >> 32 & len(sieve) - 1] else ABSENT
                if cell != ABSENT:
                    precisions[cell] = max(precisions[cell], stored[i].precision)
    return precisions


@kernel
def _keep_unbeaten(
    points: np.ndarray, cells: np.ndarray, best: np.ndarray, rivals: np.ndarray
) -> int:
    """Moves each cell's best point to the front, unless its rival is nearly as good."""
    count = 0
    for i, cell in enumerate(cells):
        is_kept = best[cell] == i and points[i].precision > _BETTER_COLOUR * rivals[cell]
        points[count] = points[i]
        count += is_kept
    return count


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
