"""Arrays that wait on disk, so that a map's size does not decide the memory."""

import mmap
import os
import threading
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mvlivo.maps.ray_log import Rays
from mvlivo.maps.votes import within_reach
from mvlivo.results.folder import unnamed_file


class Shelf:
    """An unnamed file of arrays of one type, under keys. Any thread may use it."""

    def __init__(self, folder: Path, dtype: np.dtype) -> None:
        self.sizes: defaultdict[int, int] = defaultdict(int)  # elements, by key
        self._file, self._dtype, self._end = unnamed_file(folder, self), dtype, 0
        self._runs: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        self._lock = threading.Lock()

    def append(self, key: int, array: np.ndarray) -> None:
        data = array.reshape(-1).view(np.uint8)
        with self._lock:
            start, self._end = self._end, self._end + len(data)
            self._runs[key].append((start, array.size))
            self.sizes[key] += array.size
        while len(data):
            written = os.pwrite(self._file, data.data, start)
            data, start = data[written:], start + written

    def read(self, key: int) -> np.ndarray:
        return self._read(self._runs[key])

    def mapped(self, key: int) -> np.ndarray:
        """A key's only array. Just the parts that are used get read."""
        ((start, count),) = self._runs[key]
        lead, size = start % mmap.ALLOCATIONGRANULARITY, count * self._dtype.itemsize
        pages = mmap.mmap(self._file, lead + size, access=mmap.ACCESS_COPY, offset=start - lead)
        return np.frombuffer(pages, self._dtype, count, lead)

    def pieces(self, key: int, size: int) -> Iterator[np.ndarray]:
        """All that is under a key, some `size` elements at a time."""
        runs = np.array(self._runs[key])
        numbers = np.cumsum(runs[:, 1]) // size
        for number in np.unique(numbers):
            yield self._read(runs[numbers == number].tolist())

    def _read(self, runs: list[tuple[int, int]]) -> np.ndarray:
        array, done = np.empty(sum(count for _, count in runs), self._dtype), 0
        for start, count in runs:
            os.preadv(self._file, [array[done : (done := done + count)].view(np.uint8).data], start)
        return array


class RayShelf:
    """Scans' rays in the world."""

    def __init__(self, folder: Path) -> None:
        self._shelf = Shelf(folder, np.dtype("f4"))
        self._origins: list[np.ndarray] = []

    def append(self, rays: Rays) -> None:
        self._shelf.append(len(self._origins), np.array(rays, np.float32))
        self._origins.append(rays.origins[0].copy())

    def near(self, points: np.ndarray) -> Iterator[Rays]:
        for number in np.flatnonzero(within_reach(points, np.reshape(self._origins, (-1, 3)))):
            yield Rays(*self._shelf.read(int(number)).reshape(2, -1, 3).astype(float))
