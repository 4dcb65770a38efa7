"""The part of the coloured map that has left memory, and the whole map put back together."""

import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from mvlivo.geometry.vectors import carry, store
from mvlivo.geometry.voxel_table import cell_keys, claim_all, new_table
from mvlivo.jit import kernel
from mvlivo.measurements import MAP_POINT, ColouredCloud
from mvlivo.results.folder import unnamed_file, writing

_ROW = f"V{MAP_POINT.itemsize}"  # NumPy copies plain bytes far faster than records
_TILE_CELLS = 256
_OVERVIEW_POINTS = _CHUNK_POINTS = 1_000_000


class MapStore:
    """An unnamed file of points, sorted into tiles so that revisits can be merged tile by tile."""

    def __init__(self, spacing: float) -> None:
        self.folder = Path(tempfile.gettempdir())  # where the file will be made
        self._spacing = spacing
        self._file: int | None = None
        self._count = 0
        self._runs: list[tuple[int, int, int]] = []  # tile, first point, number of points
        self._sample, self._sample_stride = np.zeros(0, _ROW), 1

    def spill(self, points: np.ndarray) -> None:
        tiles = self._tiles(points)
        with writing(self.folder):
            if self._file is None:
                self._file = unnamed_file(self.folder, self)
            with open(self._file, "wb", closefd=False) as file:
                file.seek(self._count * MAP_POINT.itemsize)  # past a write that failed halfway
                for tile, rows in tiles:
                    file.write(rows.view(np.uint8).data)
                    file.flush()
                    self._runs.append((tile, self._count, len(rows)))
                    self._count += len(rows)
        self._sample = np.concatenate([self._sample, points.view(_ROW)[:: self._sample_stride]])
        while len(self._sample) > _OVERVIEW_POINTS:
            self._sample, self._sample_stride = self._sample[::2].copy(), 2 * self._sample_stride

    def overview(self, live: np.ndarray, most: int, T: np.ndarray) -> ColouredCloud:
        """At most `most` points, evenly from all of the map, without touching the disk."""
        stride = (self._count + len(live)) // most + 1
        spilled = self._sample[:: -(-stride // self._sample_stride)]
        return _as_cloud(
            np.concatenate([spilled, live.view(_ROW)[::stride]])[:most].view(MAP_POINT), T
        )

    def pieces(self, live: np.ndarray, T: np.ndarray) -> Iterator[ColouredCloud]:
        """All of the map as it is now, one point a cell. Another thread may do the iterating."""
        runs, file = list(self._runs), self._file
        if file is None:
            return iter([_as_cloud(live, T)])
        in_memory = dict(self._tiles(live))

        def merged() -> Iterator[ColouredCloud]:
            by_tile: dict[int, list[tuple[int, int]]] = {tile: [] for tile in in_memory}
            for tile, first, count in runs:
                by_tile.setdefault(tile, []).append(
                    (count * MAP_POINT.itemsize, first * MAP_POINT.itemsize)
                )
            for tile, places in by_tile.items():
                rows = in_memory.pop(tile, np.zeros(0, _ROW))
                for place in places:
                    rows = self._one_a_cell(
                        np.concatenate([np.frombuffer(os.pread(file, *place), _ROW), rows])
                    )
                yield _as_cloud(rows.view(MAP_POINT), T)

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

    def _one_a_cell(self, rows: np.ndarray) -> np.ndarray:
        points = rows.view(MAP_POINT)
        keys = cell_keys(points["position"].copy(), self._spacing, 0.0, 0)
        return rows[_best_coloured(points, *claim_all(new_table(len(keys)), keys, 0))]


def _as_cloud(points: np.ndarray, T: np.ndarray) -> ColouredCloud:
    return ColouredCloud(*_convert(points, T))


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
