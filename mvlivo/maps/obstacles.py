"""What stands on the ground around the robot."""

import numpy as np

from mvlivo.config.sections import GridConfig
from mvlivo.maps import tuning
from mvlivo.maps.ground import ground_heights


def are_obstacles(points: np.ndarray, recent: np.ndarray, config: GridConfig) -> np.ndarray:
    """All is in the robot's frame, which tilts with it on a ramp. The `recent` scans show the
    ground that this one misses."""
    reach, cell = tuning.OBSTACLE_REACH_M, tuning.GROUND_CELL_M
    is_near = np.abs(points[:, :2]).max(1) < reach
    known = np.vstack([points[is_near], recent[np.abs(recent[:, :2]).max(1) < reach]])
    if not len(known):
        return is_near
    below = known[known[:, 2] < config.min_height_m]
    nearest = np.argsort(np.hypot(below[:, 0], below[:, 1]))[: len(below) // 20 + 1]
    floor = float(np.percentile(below[nearest, 2], 25)) if len(below) else 0.0
    corner, shape = np.array([-reach, -reach, 0]), (round(2 * reach / cell) + 1,) * 2
    ground = ground_heights(known - corner, -corner[None], shape, -floor)
    columns, lines = ((points[is_near] - corner)[:, :2] / cell).astype(int).T
    heights = points[is_near, 2] - ground[lines, columns]
    is_near[is_near] = (heights > config.min_height_m) & (heights < config.max_height_m)
    return is_near
