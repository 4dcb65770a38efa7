"""The height of the ground, grown outward from under the path, so that it follows ramps."""

import numpy as np

from mvlivo.jit import kernel
from mvlivo.maps import tuning

_STEPS = ((1, 0), (-1, 0), (0, 1), (0, -1))


def ground_heights(
    points: np.ndarray, path: np.ndarray, shape: tuple[int, ...], clearance: float | None = None
) -> np.ndarray:
    """On cells of GROUND_CELL_M. Both x and y count from the grid's corner. The path's `clearance`
    above the ground is measured unless it is given."""

    def cells(positions: np.ndarray) -> np.ndarray:
        columns, lines = (positions[:, :2] / tuning.GROUND_CELL_M).astype(np.int64).T
        return lines * shape[1] + columns

    order = np.lexsort((points[:, 2], numbers := cells(points)))
    heights = points[order, 2].astype(float)
    starts = np.searchsorted(numbers[order], np.arange(shape[0] * shape[1] + 1))
    seeds, firsts = np.unique(cells(path), return_index=True)
    clearances = [] if clearance is None else [clearance]
    for cell, z in () if clearances else zip(seeds, path[firsts, 2], strict=True):
        below = z - heights[starts[cell] : starts[cell + 1]]
        clearances += below[(below > 0) & (below < tuning.HIGHEST_SENSOR_M)][:1].tolist()
    if not clearances:  # the rig has never seen where it stood
        clearances = [np.median(path[:, 2]) - np.percentile(heights, 5)]
    ground = np.full(shape, np.nan)
    _grow(ground, heights, starts, seeds, path[firsts, 2] - np.median(clearances))
    return ground


@kernel
def _grow(
    ground: np.ndarray,
    heights: np.ndarray,
    starts: np.ndarray,
    seeds: np.ndarray,
    levels: np.ndarray,
) -> None:
    """Ground that was seen spreads first. Where none was, a cell keeps its neighbour's height."""
    rows, columns = ground.shape
    queues, heads, tails = (
        np.empty((2, ground.size), np.int64),
        np.zeros(2, np.int64),
        np.zeros(2, np.int64),
    )
    gaps = np.zeros(ground.size, np.int32)  # cells since the last one whose ground was seen

    def visit(cell: int, level: float, gap: int) -> None:
        step = min(tuning.GROUND_STEP_M + tuning.GAP_STEP_M * gap, tuning.WIDEST_STEP_M)
        total = count = lowest = 0.0
        for height in heights[starts[cell] : starts[cell + 1]]:
            if abs(height - level) < step and (
                count == 0 or height < lowest + tuning.GROUND_NOISE_M
            ):
                lowest = lowest if count else height
                total, count = total + height, count + 1
        ground[cell // columns, cell % columns] = total / count if count else level
        gaps[cell], queue = 0 if count else gap + 1, 0 if count else 1
        queues[queue, tails[queue]] = cell
        tails[queue] += 1

    for k, seed in enumerate(seeds):
        visit(seed, levels[k], 10)
    while heads[0] < tails[0] or heads[1] < tails[1]:
        queue = 0 if heads[0] < tails[0] else 1
        cell = queues[queue, heads[queue]]
        heads[queue] += 1
        for down, right in _STEPS:
            line, column = cell // columns + down, cell % columns + right
            if 0 <= line < rows and 0 <= column < columns and np.isnan(ground[line, column]):
                visit(line * columns + column, ground[cell // columns, cell % columns], gaps[cell])
