"""The occupancy grid of made-up places."""

import numpy as np
import pytest

from mvlivo import MvlivoError
from mvlivo.config.sections import GridConfig
from mvlivo.maps.grid import FREE, OCCUPIED, UNKNOWN, occupancy_grid

PATH = np.column_stack([np.linspace(1, 19, 200), np.zeros(200), np.full(200, 0.5)])


def ramp(points):
    return points + np.outer(0.12 * np.clip(points[:, 0] - 8, 0, 6), (0, 0, 1))


def corridor():
    """With a ceiling, a crate, and a beam overhead."""
    rng = np.random.default_rng(0)
    boxes = [((0, -2, z), (20, 2, z), 12_000) for z in (0, 2.6)]
    boxes += [((0, y, 0), (20, y, 2.6), 9000) for y in (-2, 2)]
    boxes += [((3, 1, 0), (3.5, 1, 0.4), 100), ((5, -2, 1.9), (5, 2, 2.6), 400)]
    points = np.vstack([rng.uniform(low, high, (count, 3)) for low, high, count in boxes])
    return points + rng.normal(0, 0.01, points.shape)


def at(grid, spots):
    columns, lines = ((np.array(spots)[:, :2] - grid.origin[:2]) / grid.resolution).astype(int).T
    return grid.cells[lines, columns]


def test_a_ramp_and_a_ceiling_are_free_and_walls_are_thin():
    grid = occupancy_grid(ramp(corridor()), ramp(PATH), None, GridConfig())
    assert (at(grid, PATH) == FREE).all() and (at(grid, PATH - (0, 1, 0)) == FREE).mean() > 0.97
    across = np.array([at(grid, PATH + (0, y, 0)) for y in np.arange(1.775, 2.3, 0.05)]) == OCCUPIED
    assert across.any(0).mean() > 0.95 and across.sum(0).max() <= 2
    assert OCCUPIED in at(grid, [(3.25, 0.98), (3.25, 1.02)]) and at(grid, [(10, 2.5)]) == UNKNOWN


def test_several_floors_need_a_height():
    points, path = (np.vstack([each, each[::-1] + (0, 0, 3)]) for each in (corridor(), PATH))
    points = points[(points[:, 2] < 2.8) | (np.abs(points[:, 1] - 1) > 0.1)]  # no crate upstairs
    with pytest.raises(MvlivoError, match="--floor"):
        occupancy_grid(points, path, None, GridConfig())
    for floor, has_crate in ((0.5, True), (3.5, False)):
        grid = occupancy_grid(points, path, None, GridConfig(floor_m=(floor,)))
        assert (OCCUPIED in at(grid, [(3.25, 0.98), (3.25, 1.02)])) == has_crate
