"""The occupancy grid of the atlas that a run localises in."""

from pathlib import Path

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.errors import ConfigError
from mvlivo.maps import rebuilding
from mvlivo.maps.grid import Grid, occupancy_grid
from mvlivo.results.atlas import Atlas
from mvlivo.slam.graph import ODOMETRY

_STEPS = 10  # between two keyframes


def atlas_grid(config: Config) -> Grid:
    """Of the atlas's largest map. An atlas keeps no rays, so what moved in it stays."""
    if not (folder := Path(config.slam.localize)).is_dir():
        raise ConfigError(
            f"grid.publish needs the path that made the map, which the cloud {folder} lacks. "
            "Localise in an atlas, or give map_server a grid."
        )
    atlas = Atlas(folder, config.map.voxel_size_m)
    graph = atlas.load()[1]
    largest = int(np.bincount(maps := graph.maps()).argmax())
    points = np.concatenate([each["position"] for each in rebuilding.stored(atlas, graph, largest)])
    places, edges = graph.poses[:, :3, 3], graph.edges[graph.edges["kind"] == ODOMETRY]
    edges = edges[maps[edges["first"]] == largest]
    ways = np.linspace(places[edges["first"]], places[edges["second"]], _STEPS, axis=1)
    path = np.vstack([places[maps == largest][:1], ways.reshape(-1, 3)])
    return occupancy_grid(points, path, None, config.grid)
