"""An occupancy grid for navigation, from a map, its path and its rays."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from mvlivo.config.sections import GridConfig
from mvlivo.errors import InputError
from mvlivo.geometry.vectors import add, row, scale, subtract
from mvlivo.geometry.voxel_table import cell_keys
from mvlivo.jit import kernel
from mvlivo.maps import tuning
from mvlivo.maps.ground import ground_heights
from mvlivo.maps.ray_log import Rays
from mvlivo.maps.votes import seen_through

UNKNOWN, FREE, OCCUPIED = -1, 0, 100  # as in nav_msgs/OccupancyGrid
RaySource = Callable[[np.ndarray], Iterable[Rays]]  # the scans that may reach these points
_MOST_CELLS = 400_000_000


class Grid(NamedTuple):
    cells: np.ndarray  # int8; y grows with the rows
    origin: np.ndarray  # x and y of the first cell's corner, and the ground's height at the start
    resolution: float


def occupancy_grid(
    points: np.ndarray, path: np.ndarray, rays: RaySource | None, config: GridConfig
) -> Grid:
    """Without rays, each point is taken to have been seen from the nearest place on the path."""
    if config.min_height_m >= config.max_height_m:
        raise InputError(
            f"Obstacles are to lie from {config.min_height_m:g} to {config.max_height_m:g} m above "
            "the ground, which is nowhere. Give the lower height first."
        )
    is_on_floor = _on_one_floor(path, config)
    places = _spaced(path[is_on_floor])
    reaches, nearest = KDTree(places[:, :2]).query(points[:, :2], eps=0.1)
    rise = np.abs(points[:, 2] - places[nearest, 2])
    near = (reaches < tuning.RAY_REACH_M) & (
        rise < tuning.HIGHEST_SENSOR_M + config.max_height_m + 0.2 * reaches
    )
    points, viewpoints = points[near], places[nearest[near]]
    if not len(points):
        raise InputError("The map has no points near the path, so there is no grid to make.")
    flat = np.vstack([points[:, :2], path[is_on_floor, :2]])
    corner = np.append(np.floor(flat.min(0)) - 1, 0.0)
    extent = flat.max(0)[::-1] - corner[1::-1] + 1
    if np.prod(extent / config.resolution_m) > _MOST_CELLS:
        raise InputError(
            f"The map spans {extent[1]:.0f} by {extent[0]:.0f} m, which is over {_MOST_CELLS} "
            f"cells of {config.resolution_m:g} m. Choose a coarser resolution."
        )
    coarse = tuple(np.ceil(extent / tuning.GROUND_CELL_M).astype(int) + 1)
    ground = ground_heights(points - corner, places - corner, coarse)

    def ground_at(positions: np.ndarray) -> np.ndarray:
        columns, lines = ((positions - corner)[:, :2] / tuning.GROUND_CELL_M).astype(int).T
        return ground[lines, columns]

    heights = points[:, 2] - ground_at(points)
    obstacles = points[(heights > config.min_height_m) & (heights < config.max_height_m)]
    if rays is not None and len(obstacles):
        gone = seen_through(obstacles.astype(np.float32), rays(obstacles))
        # The ground votes for a passer-by's feet, so a point also goes with most of those above.
        around = KDTree(obstacles[:, :2]).query(
            obstacles[:, :2], tuning.COLUMN_POINTS, distance_upper_bound=tuning.HIT_RADIUS_M
        )[1]
        obstacles = obstacles[~gone & (np.append(2 * gone - 1, 0)[around].sum(1) <= 0)]
    shape = tuple(np.ceil(extent / config.resolution_m).astype(int))
    cells = _occupied((obstacles - corner)[:, :2] / config.resolution_m, shape)
    runs = np.split(path, np.flatnonzero(np.diff(is_on_floor)) + 1)[int(not is_on_floor[0]) :: 2]
    lines = [
        ((np.vstack([run[:1], run]) - corner)[:, :2] / config.resolution_m).astype("i4")
        for on_floor in runs
        for run in np.split(on_floor, _leaps(on_floor))
    ]
    width = math.ceil(tuning.PATH_WIDTH_M / config.resolution_m)
    cv2.polylines(cells.view(np.uint8), lines, False, (FREE,), width)
    for origins, ends in rays(points) if rays else [Rays(viewpoints, points.astype(float))]:
        if rays is None or not config.floor_m or _is_near_floor(origins[0, 2], config):
            sizes = config.resolution_m, config.min_height_m, config.max_height_m
            _sweep(cells, ground, origins - corner, ends - corner, sizes)
    corner[2] = ground_at(places[:1])[0]
    return Grid(_closed(cells), corner, config.resolution_m)


def _is_near_floor(heights: np.ndarray, config: GridConfig) -> np.ndarray:
    return np.abs(heights - config.floor_m[0]) < tuning.STOREY_M / 2


def _leaps(path: np.ndarray) -> np.ndarray:
    """Where one run ends and another starts."""
    return np.flatnonzero(np.linalg.norm(np.diff(path, axis=0), axis=1) > tuning.LONGEST_STEP_M) + 1


def _spaced(path: np.ndarray) -> np.ndarray:
    keys = cell_keys(np.ascontiguousarray(path), tuning.GROUND_CELL_M, 0.0, 0)
    return path[np.sort(np.unique(keys, return_index=True)[1])]


def _on_one_floor(path: np.ndarray, config: GridConfig) -> np.ndarray:
    span = f"The path's height runs from {path[:, 2].min():.1f} to {path[:, 2].max():.1f} m"
    remedy = "Give its height on the floor that you want, with --floor or as grid.floor_m."
    if config.floor_m:
        if not (chosen := _is_near_floor(path[:, 2], config)).any():
            raise InputError(f"{span}, and never comes near {config.floor_m[0]:g} m. {remedy}")
        return chosen
    places = _spaced(path)
    first, second = KDTree(places[:, :2]).query_pairs(tuning.STOREY_M, output_type="ndarray").T
    if (np.abs(places[first, 2] - places[second, 2]) > tuning.STOREY_M).any():
        raise InputError(f"{span}, and it passes over itself, as on several floors. {remedy}")
    return np.ones(len(path), bool)


def _occupied(spots: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Noise puts a few of a wall's points beside it. Those cells do not count, so it stays thin."""
    counts = np.zeros(shape, np.uint16)
    np.add.at(counts, tuple(spots.astype(int).T[::-1]), 1)
    most = cv2.dilate(counts, np.ones((3, 3), np.uint8))
    is_alone = cv2.boxFilter(counts, -1, (7, 7), normalize=False) < 2
    is_occupied = (counts > most // tuning.WALL_RATIO) & ~is_alone
    return np.where(is_occupied, np.int8(OCCUPIED), np.int8(UNKNOWN))


def _closed(cells: np.ndarray) -> np.ndarray:
    """Single cells between rays are free too."""
    is_free = cv2.morphologyEx(
        (cells == FREE).view(np.uint8), cv2.MORPH_CLOSE, np.ones((3, 3), "u1")
    )
    cells[(is_free > 0) & (cells == UNKNOWN)] = FREE
    return cells


@kernel
def _sweep(
    cells: np.ndarray,
    ground: np.ndarray,
    origins: np.ndarray,
    ends: np.ndarray,
    sizes: tuple[float, float, float],
) -> None:
    """A ray frees the cells that it passes at an obstacle's height, up to the first obstacle."""
    resolution, lowest, highest = sizes
    for i in range(len(ends)):
        way = subtract(row(ends, i), row(origins, i))
        length = math.hypot(way[0], way[1])
        for step in range(int((min(length, tuning.RAY_REACH_M) - tuning.RAY_STOP_M) / resolution)):
            x, y, z = add(row(origins, i), scale(way, step * resolution / length))
            line, column = int(y / resolution), int(x / resolution)
            if not (0 < line < cells.shape[0] and 0 < column < cells.shape[1]):
                break
            if cells[line, column] == OCCUPIED:
                break
            height = z - ground[int(y / tuning.GROUND_CELL_M), int(x / tuning.GROUND_CELL_M)]
            if height < -2 * lowest:  # the ground falls away here
                break
            if height < highest:
                cells[line, column] = FREE
