"""Starting tracks at corners, spread over the parts of the image that have none."""

from collections.abc import Callable

import numpy as np

from mvlivo.geometry.camera import Lens, unproject
from mvlivo.jit import kernel
from mvlivo.odometry.esikf.state import State
from mvlivo.odometry.vio.calibration import camera_state
from mvlivo.odometry.vio.depth import UNKNOWN_DEPTH_NOISE
from mvlivo.odometry.vio.frame import Frame
from mvlivo.odometry.vio.lucas_kanade import corner_strengths, cut_patches
from mvlivo.odometry.vio.tracks import FROM_LIDAR, TRACK, UNKNOWN, inside
from mvlivo.odometry.vio.visible_points import VisiblePoints

# From world points to the normals of their planes (zero for none) and their heights over them.
SurfaceLookup = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_GRID_CELLS = 120  # at most one new track in each
_TRIES_A_CELL = 12
_LEAST_CORNER_STRENGTH = 2.0  # grey levels a pixel
_LEAST_FACING = 0.1  # cosine between a track's ray and its normal
_PLANE_NOISE_M = 0.02
_GUESSED_RANGE_M = 10.0


class Seeder:
    def __init__(self, lens: Lens, surfaces: SurfaceLookup) -> None:
        self._lens, self._surfaces = lens, surfaces
        self._cell_size = (lens.width * lens.height / _GRID_CELLS) ** 0.5
        self._columns = int(lens.width / self._cell_size) + 1
        self._cell_count = self._columns * (int(lens.height / self._cell_size) + 1)
        step = self._cell_size / 3
        lattice = (
            np.mgrid[step / 2 : lens.width : step, step / 2 : lens.height : step].reshape(2, -1).T
        )
        self._lattice = lattice[inside(lattice, lens)]

    def on_planes(
        self,
        frame: Frame,
        state: State,
        T_world_camera: np.ndarray,
        taken: np.ndarray,
        sightings: VisiblePoints,
        map_points: np.ndarray,
    ) -> np.ndarray:
        """Tracks of map points that lie on a plane, away from the `taken` pixels."""
        chosen = self._in_free_cells(sightings.pixels, taken)
        pixels, positions = (
            sightings.pixels[chosen],
            map_points["position"][sightings.indices[chosen]],
        )
        normals, heights = self._surfaces(positions.astype(float))
        origin = T_world_camera[:3, 3]
        rays = (positions - origin) / np.linalg.norm(positions - origin, axis=1, keepdims=True)
        facing = (rays * normals).sum(1)
        best = self._best_corners(
            frame, pixels, (np.abs(facing) > _LEAST_FACING) & inside(pixels, self._lens)
        )

        tracks = _new_tracks(frame, state, origin, pixels[best])
        tracks["depth_source"], tracks["map_point"] = FROM_LIDAR, positions[best]
        tracks["point"] = positions[best] - rays[best] * (heights[best] / facing[best])[:, None]
        tracks["normal"], tracks["plane_noise"] = normals[best], _PLANE_NOISE_M
        return tracks

    def beyond_lidar(
        self, frame: Frame, state: State, T_world_camera: np.ndarray, taken: np.ndarray
    ) -> np.ndarray:
        """Tracks of unknown depth, away from the `taken` pixels."""
        pixels = self._lattice[self._in_free_cells(self._lattice, taken)]
        flat = unproject(self._lens, camera_state(state).K, pixels)
        best = self._best_corners(frame, pixels, np.isfinite(flat[:, 0]))
        rays = np.column_stack([flat[best], np.ones(len(best))]) @ T_world_camera[:3, :3].T
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)

        tracks = _new_tracks(frame, state, T_world_camera[:3, 3], pixels[best])
        tracks["depth_source"], tracks["normal"] = UNKNOWN, rays
        tracks["point"] = T_world_camera[:3, 3] + _GUESSED_RANGE_M * rays
        tracks["plane_noise"] = UNKNOWN_DEPTH_NOISE * _GUESSED_RANGE_M
        return tracks

    def _cells(self, pixels: np.ndarray) -> np.ndarray:
        whole = (pixels * (1 / self._cell_size)).astype(np.int64)
        return whole[:, 0] + self._columns * whole[:, 1]

    def _in_free_cells(self, pixels: np.ndarray, taken: np.ndarray) -> np.ndarray:
        quota = np.full(self._cell_count, _TRIES_A_CELL)
        quota[self._cells(taken)] = 0
        return _within_quota(self._cells(pixels), quota)

    def _best_corners(self, frame: Frame, pixels: np.ndarray, eligible: np.ndarray) -> np.ndarray:
        """The index of the strongest eligible corner in each cell, where it is strong enough."""
        indices = np.flatnonzero(eligible & frame.unmasked(pixels))
        strengths = corner_strengths(frame.pyramid[0], pixels[indices])
        order = np.argsort(-strengths, kind="stable")
        ranked = indices[order[strengths[order] > _LEAST_CORNER_STRENGTH]]
        return ranked[np.unique(self._cells(pixels[ranked]), return_index=True)[1]]


def _new_tracks(frame: Frame, state: State, origin: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    tracks = np.zeros(len(pixels), TRACK)
    tracks["first_view"], tracks["first_origin"] = frame.view(state), origin
    tracks["first_pixel"] = tracks["pixel"] = pixels
    tracks["patches"] = cut_patches(frame.pyramid, pixels)
    return tracks


@kernel
def _within_quota(cells: np.ndarray, quota: np.ndarray) -> np.ndarray:
    chosen, count = np.empty(len(cells), np.int64), 0
    for k in range(len(cells)):
        i = k * 1_000_003 % len(cells)  # a prime stride, to pick from all over each cell
        if quota[cells[i]] > 0:
            quota[cells[i]] -= 1
            chosen[count] = i
            count += 1
    return chosen[:count]
