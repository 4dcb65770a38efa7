"""The part of the coloured map that has left memory, and the whole map put back together."""

import os
import tempfile
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from mvlivo.geometry.vectors import carry, store
from mvlivo.geometry.voxel_table import cell_keys, claim_all, new_table
from mvlivo.jit import kernel
from mvlivo.measurements import MAP_POINT, MapCloud
from mvlivo.results.folder import unnamed_file, writing

_ROW = f"V{MAP_POINT.itemsize}"  # NumPy copies plain bytes far faster than records
_TILE_CELLS = 256
_BETTER_COLOUR = 4.0  # times the precision
_FARTHEST_COLOUR_M = 0.2  # the edge of the largest cell within which points share a colour
_OVERVIEW_POINTS, _CHUNK_POINTS = 400_000, 1_000_000

Mover = Callable[[np.ndarray], np.ndarray]  # of MAP_POINT records


class MapStore:
    """An unnamed file of points, sorted into tiles so that revisits can be merged tile by tile."""

    def __init__(self, spacing: float, path: Path | None = None) -> None:
        """With a `path`, the file has that name, and outlasts the process."""
        self._path = path
        self.folder = Path(tempfile.gettempdir())  # where the file will be made
        self._spacing = spacing
        self._file: int | None = None
        self._count = 0
        self._runs: dict[int, list[tuple[int, int]]] = {}  # by tile: bytes, and where they start
        self._sample, self._sample_stride = np.zeros(0, _ROW), 1

    def spill(self, points: np.ndarray) -> None:
        """Only what the file lacks is added, so on a patrol it stops growing."""
        added = [self._sample]
        with writing(self._path or self.folder):
            if self._file is None and self._path is not None:
                self._file = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o666)
                weakref.finalize(self, os.close, self._file)
            elif self._file is None:
                self._file = unnamed_file(self.folder, self)
            with open(self._file, "wb", closefd=False) as file:
                file.seek(self._count * MAP_POINT.itemsize)  # past a write that failed halfway
                for tile, rows in self._tiles(points):
                    if tile in self._runs:
                        rows = self._news(rows, self._read(self._runs[tile]))
                    if not len(rows):
                        continue
                    file.write(rows.view(np.uint8).data)
                    file.flush()
                    run = rows.nbytes, self._count * MAP_POINT.itemsize
                    self._runs[tile] = [*self._runs.get(tile, []), run]
                    added.append(rows[-self._count % self._sample_stride :: self._sample_stride])
                    self._count += len(rows)
        self._sample = np.concatenate(added)
        while len(self._sample) > _OVERVIEW_POINTS:
            self._sample, self._sample_stride = self._sample[::2].copy(), 2 * self._sample_stride

    def sync(self) -> int:
        """How many points are now safe from a power cut."""
        if self._file is not None:
            with writing(self._path or self.folder):
                os.fsync(self._file)
        return self._count

    def overview(
        self, live: np.ndarray, most: int, T: np.ndarray, move: Mover | None = None
    ) -> MapCloud:
        """At most `most` points, evenly from all of the map, without touching the disk."""
        stride = (self._count + len(live)) // most + 1
        spilled = self._sample[:: -(-stride // self._sample_stride)]
        rows = np.concatenate([spilled, live.view(_ROW)[::stride]])[:most]
        return self._as_cloud(move(rows.view(MAP_POINT)).view(_ROW) if move else rows, T)

    def pieces(self, live: np.ndarray, T: np.ndarray) -> Iterator[MapCloud]:
        """All of the map as it is now, one point a cell. Another thread may do the iterating."""
        runs = dict(self._runs)
        if not runs:
            return map(self._as_cloud, [live.view(_ROW).copy()], [T])
        in_memory = dict(self._tiles(live))

        def merged() -> Iterator[MapCloud]:
            for tile in {**in_memory, **runs}:
                parts = self._read(runs.get(tile, [])), in_memory.pop(tile, np.zeros(0, _ROW))
                rows = np.concatenate(parts)
                yield self._as_cloud(rows[self._best_of_each_cell(rows)], T)

        return merged()

    def chunks(self, live: np.ndarray) -> Callable[[], Iterator[np.ndarray]]:
        """A function that reads the points as they are now, unmerged, from any thread."""
        live, count, file = live.view(_ROW).copy().view(MAP_POINT), self._count, self._file

        def read() -> Iterator[np.ndarray]:
            for first in range(0, count, _CHUNK_POINTS):
                size, start = MAP_POINT.itemsize * np.array(
                    [min(count - first, _CHUNK_POINTS), first]
                )
                yield np.frombuffer(bytearray(os.pread(file or 0, size, start)), MAP_POINT)
            yield live

        return read

    def _tiles(self, points: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        keys = cell_keys(points["position"].copy(), _TILE_CELLS * self._spacing, 0.0, 0)
        numbers, _ = claim_all(new_table(len(keys)), keys, 0)
        order = np.argsort(
            numbers.astype(np.min_scalar_type(numbers.max(initial=0))), kind="stable"
        )
        for indices in np.split(order, np.cumsum(np.bincount(numbers))[:-1]):
            if len(indices):
                yield int(keys[indices[0]]), points.view(_ROW)[indices]

    def _read(self, runs: list[tuple[int, int]]) -> np.ndarray:
        return np.frombuffer(b"".join(os.pread(self._file or 0, *run) for run in runs), _ROW)

    def _news(self, rows: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """Those in empty cells, and those with a far better colour."""
        both = np.concatenate([stored, rows])
        both.view(MAP_POINT)["precision"][: len(stored)] *= _BETTER_COLOUR
        best = self._best_of_each_cell(both)
        return both[best[best >= len(stored)]]

    def _best_of_each_cell(self, rows: np.ndarray) -> np.ndarray:
        points = rows.view(MAP_POINT)
        return _best_coloured(points, *_cells(points["position"].copy(), self._spacing))

    def _as_cloud(self, rows: np.ndarray, T: np.ndarray) -> MapCloud:
        """A point that was placed after the camera had passed takes its neighbour's colour."""
        points = rows.view(MAP_POINT)
        positions, reach = points["position"].copy(), 2 * self._spacing
        while reach < 1.3 * _FARTHEST_COLOUR_M and points["precision"].any():
            cells, count = _cells(positions, reach)
            _borrow_colours(points, _best_coloured(points, cells, count)[cells])
            reach *= 2.2
        return MapCloud(*_convert(points, T), points["intensity"].copy())


def _cells(positions: np.ndarray, size: float) -> tuple[np.ndarray, int]:
    """The number of each one's cell, and how many cells there are."""
    keys = cell_keys(positions, size, 0.0, 0)
    return claim_all(new_table(len(keys)), keys, 0)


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
