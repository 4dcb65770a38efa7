"""The returns that cannot be people's, by which the start-up tells the ground from a crowd."""

import numpy as np

from mvlivo.geometry.voxel_table import cells_of
from mvlivo.measurements import Scan
from mvlivo.odometry import tuning
from mvlivo.odometry.esikf.state import State


def without_people(scan: Scan, state: State) -> Scan:
    """What is far, what is overhead, and the floor where nothing stands on it."""
    points = scan.points @ (state.R_world_imu @ state.blocks[scan.lidar].R_imu_lidar).T
    (width, tallest), heights = tuning.PERSON_SIZE_M, points[:, 2]
    low = np.flatnonzero(
        (np.linalg.norm(points, axis=1) < tuning.CROWD_REACH_M) & (heights < tallest)
    )
    columns, count = cells_of(points[low] * (1.0, 1.0, 0.0), width)
    tops, bottoms = np.full(count, -np.inf), np.full(count, np.inf)
    np.maximum.at(tops, columns, heights[low])
    np.minimum.at(bottoms, columns, heights[low])
    is_floor = ((tops - bottoms < width / 2) & (tops < 0))[columns]
    floor = np.median(heights[low[is_floor]]) if is_floor.any() else 0.0
    people = low[~is_floor & (heights[low] < floor + tallest)]
    return scan.taken(np.delete(np.arange(len(points)), people))
