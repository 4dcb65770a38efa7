"""The dense map, tile by tile, so that the memory does not grow with the recording."""

import functools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mvlivo.geometry.vectors import dot, row, store, subtract
from mvlivo.geometry.voxel_table import cell_centres, cell_keys, claim_all, new_table
from mvlivo.inputs.recording import Recording
from mvlivo.jit import kernel
from mvlivo.maps import tuning
from mvlivo.maps.dense.colouring import tile_colours
from mvlivo.maps.dense.exposure import SIGHTING, Exposures, fit_exposures, sight
from mvlivo.maps.dense.surfaces import POINT, RETURN, SURFEL, surfel_size, tile_surfaces
from mvlivo.maps.dense.views import Views, sees
from mvlivo.maps.replay import PlacedScan, replay
from mvlivo.maps.scratch import RayShelf, Shelf
from mvlivo.maps.votes import seen_through
from mvlivo.results.export.result import Result
from mvlivo.results.formats import DENSE_VERTEX, PlyWriter, dense_title

Progress = Callable[[str, float], None]  # a stage's name, and the share of it that is done
_THREADS = 2
_PIECE = 400_000  # returns
_CACHED_TILES = 400


def write_dense(
    file: BinaryIO, result: Result, recording: Recording, resolution: float, progress: Progress
) -> tuple[int, int]:
    """Returns how many points there are, and how many have a colour."""
    with ThreadPoolExecutor(_THREADS, "mvlivo-dense") as pool:
        builder = _Builder(Path(file.name).parent, recording, resolution, pool, progress)
        builder.read(result, recording)
        builder.find_surfaces()
        builder.drop_what_moved()
        exposures = builder.look()
        writer, coloured = PlyWriter(file, dense_title(resolution), DENSE_VERTEX), 0
        for vertices, count in builder.vertices(exposures):
            writer.append(vertices)
            coloured += count
    return writer.count, coloured


class _Builder:
    def __init__(
        self,
        folder: Path,
        recording: Recording,
        resolution: float,
        pool: ThreadPoolExecutor,
        progress: Progress,
    ) -> None:
        self._resolution, self._pool, self._progress = resolution, pool, progress
        self._noise = max(lidar.range_noise_m for lidar in recording.config.lidars.values())
        self._tile_size = tuning.TILE_SURFELS * surfel_size(resolution)
        self._returns, self._points = Shelf(folder, RETURN), Shelf(folder, POINT)
        self._all_surfels, self._surfels = Shelf(folder, SURFEL), Shelf(folder, SURFEL)
        self._rays, self._views = RayShelf(folder), Views(recording.config.cameras, folder)
        self._tiles: list[int] = []  # their keys, in the order in which they were first hit

    def read(self, result: Result, recording: Recording) -> None:
        """A second thread takes the images, in their order."""
        jobs: deque[Future] = deque()
        with ThreadPoolExecutor(1) as second:
            for seconds, item in replay(result, recording):
                if isinstance(item, PlacedScan):
                    self._shelve(item)
                    self._progress("Reading", seconds / recording.seconds)
                else:
                    jobs.append(second.submit(self._views.offer, item))
                while jobs and (jobs[0].done() or len(jobs) > 100):
                    jobs.popleft().result()
        for job in jobs:
            job.result()
        self._tiles = list(self._returns.sizes)

    def find_surfaces(self) -> None:
        def find(tile: int) -> None:
            pieces = functools.partial(self._returns.pieces, tile, _PIECE)
            total = self._returns.sizes[tile]
            surfels, points = tile_surfaces(pieces, total, self._resolution, self._noise)
            self._all_surfels.append(tile, surfels)
            self._points.append(tile, points)

        deque(self._each("Finding surfaces", find, self._tiles), 0)
        del self._returns  # gives its room on the disk back

    def drop_what_moved(self) -> None:
        def vote(tiles: list[int]) -> None:
            surfels = [self._all_surfels.read(tile) for tile in tiles]
            positions = np.concatenate([each["position"] for each in surfels])
            gone = seen_through(positions, self._rays.near(positions))
            parts = np.split(gone, np.cumsum(list(map(len, surfels))))
            for tile, each, lost in zip(tiles, surfels, parts, strict=False):
                each["radius"][lost] = 0
                self._surfels.append(tile, each)

        def halves(tiles: np.ndarray, least: int) -> list[list[int]]:
            """Compact groups, so that few scans reach more than one."""
            sizes = np.array([self._all_surfels.sizes[tile] for tile in tiles])
            if len(tiles) < 2 or least < 2 and sizes.sum() <= tuning.VOTED_SURFELS:
                return [tiles.tolist()]
            centres = self._centres(tiles)
            order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
            middle = np.searchsorted(np.cumsum(sizes[order]), sizes.sum() / 2)
            parts = np.split(tiles[order], [min(max(middle, 1), len(tiles) - 1)])
            return [group for part in parts for group in halves(part, least // 2)]

        deque(self._each("Dropping what moved", vote, halves(np.array(self._tiles), _THREADS)), 0)

    def look(self) -> Exposures:
        """Give each view its depth buffer."""
        views, centres = self._views, self._centres(self._tiles)
        surfels_of = functools.lru_cache(_CACHED_TILES)(self._surfels.read)

        def render(number: int) -> np.ndarray:
            view, found = views.taken[number], [np.zeros(0, SIGHTING)]
            camera = views.cameras[number]
            near = np.flatnonzero(sees(camera, view.T_camera_world, centres, self._tile_radius))
            tiles = [surfels_of(self._tiles[k]) for k in near]
            depths, image = views.render_depths(number, tiles), views.image(number)
            for k, surfels in zip(near, tiles, strict=True):
                found.append(sight(surfels, view, camera, depths, image))
                found[-1]["surfel"] += k << 32
            rows = np.concatenate(found)
            by_lot = np.argsort(rows["surfel"] * 2654435761 % 65521, kind="stable")
            return rows[by_lot[: tuning.MOST_SIGHTINGS // len(views.taken) + 1][:1000]]

        sightings = list(self._each("Looking", render, range(len(views.taken))))
        return fit_exposures(sightings, np.array(views.owners, int))

    def vertices(self, exposures: Exposures) -> Iterator[tuple[np.ndarray, int]]:
        views = self._views
        poses = np.array([view.T_camera_world for view in views.taken])
        groups = [np.flatnonzero(np.equal(views.owners, each)) for each in sorted({*views.owners})]

        def colour(tile: int) -> tuple[np.ndarray, int]:
            surfels, points = self._surfels.read(tile), self._points.read(tile)
            colours = np.zeros((len(points), 3), np.uint8)
            centre, chosen = self._centres([tile])[0], []
            for own in groups:
                near = own[
                    sees(views.cameras[own[0]], poses[own], centre, self._tile_radius)
                ].tolist()
                near.sort(key=lambda number: math.dist(views.taken[number].origin, centre))
                chosen += (
                    near[: tuning.NEAREST_VIEWS]
                    + near[tuning.NEAREST_VIEWS :: tuning.FAR_VIEW_STRIDE]
                )
            if chosen:
                colours = tile_colours(surfels, points, views, chosen, exposures, self._resolution)
            return _vertices(surfels, points, colours)

        return self._each("Colouring", colour, self._tiles)

    @property
    def _tile_radius(self) -> float:
        return 0.87 * self._tile_size

    def _centres(self, tiles: Sequence[int] | np.ndarray) -> np.ndarray:
        return cell_centres(np.array(tiles), self._tile_size, 0.0)

    def _shelve(self, scan: PlacedScan) -> None:
        keys = cell_keys(scan.points, self._tile_size, 0.0, 0)
        numbers, count = claim_all(new_table(len(keys)), keys, 0)
        returns, starts, firsts = _by_tile(scan.points, scan.intensities, scan.way, numbers, count)
        for k, key in enumerate(keys[firsts].tolist()):
            self._returns.append(key, returns[starts[k] : starts[k + 1]])
        self._rays.append(scan.some_rays())

    def _each(self, stage: str, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """The results in their order, with only a few ahead."""
        todo, jobs = list(items), deque[Future]()
        for done in range(len(todo)):
            ahead = todo[done + len(jobs) : done + 4 * _THREADS]
            jobs.extend(self._pool.submit(work, item) for item in ahead)
            self._progress(stage, done / len(todo))
            yield jobs.popleft().result()


@kernel
def _by_tile(
    points: np.ndarray, intensities: np.ndarray, way: np.ndarray, tiles: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The returns in the order of their tiles, where each tile starts, and one point of each."""
    returns, firsts = np.zeros(len(points), RETURN), np.empty(count, np.int64)
    starts = np.zeros(count + 2, np.int64)
    for i, tile in enumerate(tiles):
        starts[tile + 2], firsts[tile] = starts[tile + 2] + 1, i
    for tile in range(count):
        starts[tile + 2] += starts[tile + 1]
    for i, tile in enumerate(tiles):
        each, back = returns[starts[tile + 1]], subtract(row(way, 1), row(points, i))
        store(each.position, row(points, i))
        each.intensity, starts[tile + 1] = intensities[i], starts[tile + 1] + 1
        for axis in range(3):
            each.to_lidar[axis] = 127 * back[axis] / (math.sqrt(dot(back, back)) + 1e-6)
    return returns, starts, firsts


@kernel
def _vertices(
    surfels: np.ndarray, points: np.ndarray, colours: np.ndarray
) -> tuple[np.ndarray, int]:
    vertices, count, coloured = np.empty(len(points), DENSE_VERTEX), 0, 0
    for surfel in surfels:
        for i in range(surfel.first, surfel.first + surfel.count * (surfel.radius > 0)):
            vertex, position, normal = vertices[count], points[i].position, surfel.normal
            vertex.x, vertex.y, vertex.z = position[0], position[1], position[2]
            vertex.red, vertex.green, vertex.blue = colours[i, 0], colours[i, 1], colours[i, 2]
            vertex.nx, vertex.ny, vertex.nz = normal[0], normal[1], normal[2]
            vertex.intensity = points[i].intensity
            count, coloured = count + 1, coloured + (colours[i, 0] > 0)
    return vertices[:count], coloured
