"""Starting tracks at corners, spread over the parts of the image that have none."""

from collections.abc import Callable

import numpy as np

from mvlivo.geometry.camera import Lens, unproject
from mvlivo.geometry.visible_points import VisiblePoints
from mvlivo.jit import kernel
from mvlivo.odometry.vio import tuning
from mvlivo.odometry.vio.frame import Frame
from mvlivo.odometry.vio.lucas_kanade import corner_strengths, cut_patches
from mvlivo.odometry.vio.tracks import FROM_LIDAR, TRACK, UNKNOWN, inside
from mvlivo.odometry.vio.window import NO_STATE

# From world points to the normals of their planes (zero for none) and their heights over them.
SurfaceLookup = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Seeder:
    def __init__(self, lens: Lens, surfaces: SurfaceLookup, cells: int) -> None:
        self._lens, self._surfaces = lens, surfaces
        self._cell_size = (lens.width * lens.height / cells) ** 0.5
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
        origin: np.ndarray,
        taken: np.ndarray,
        visible: VisiblePoints,
        points: np.ndarray,
    ) -> np.ndarray:
        """Tracks of the LiDAR's points that lie on a plane, away from the `taken` pixels."""
        chosen = self._in_free_cells(visible.pixels, taken)
        pixels, positions = visible.pixels[chosen], points[visible.indices[chosen]]
        normals, heights = self._surfaces(positions.astype(float))
        rays = (positions - origin) / np.linalg.norm(positions - origin, axis=1, keepdims=True)
        facing = (rays * normals).sum(1)
        eligible = (np.abs(facing) > tuning.LEAST_FACING) & inside(pixels, self._lens)
        best = self._best_corners(frame, pixels, eligible)

        tracks = _new_tracks(frame, origin, pixels[best])
        tracks["depth_source"] = FROM_LIDAR
        tracks["point"] = positions[best] - rays[best] * (heights[best] / facing[best])[:, None]
        tracks["normal"], tracks["plane_noise"] = normals[best], tuning.PLANE_SIGMA_M
        return tracks

    def off_planes(
        self,
        frame: Frame,
        T_world_camera: np.ndarray,
        K: np.ndarray,
        taken: np.ndarray,
        visible: VisiblePoints,
        usual_range: float,
    ) -> np.ndarray:
        """Tracks of unknown depth, away from the `taken` pixels.

        The search for each starts from the depth of a LiDAR point nearby, if there is one.
        """
        pixels = self._lattice[self._in_free_cells(self._lattice, taken)]
        rays = unproject(self._lens, K, pixels)
        best = self._best_corners(frame, pixels, np.isfinite(rays[:, 0]))
        rays = rays[best] @ T_world_camera[:3, :3].T
        lengths, depths = np.linalg.norm(rays, axis=1), np.zeros(self._cell_count)
        depths[self._cells(visible.pixels)] = visible.depths
        ranges = depths[self._cells(pixels[best])] * lengths
        ranges[ranges == 0] = usual_range

        tracks = _new_tracks(frame, T_world_camera[:3, 3], pixels[best])
        tracks["depth_source"], tracks["normal"] = UNKNOWN, rays / lengths[:, None]
        tracks["point"] = T_world_camera[:3, 3] + ranges[:, None] * tracks["normal"]
        tracks["plane_noise"] = tuning.UNKNOWN_DEPTH_SIGMAS[1] * ranges
        return tracks

    def _cells(self, pixels: np.ndarray) -> np.ndarray:
        whole = (pixels * (1 / self._cell_size)).astype(np.int64)
        return whole[:, 0] + self._columns * whole[:, 1]

    def _in_free_cells(self, pixels: np.ndarray, taken: np.ndarray) -> np.ndarray:
        quota = np.full(self._cell_count, tuning.TRIES_A_CELL)
        quota[self._cells(taken)] = 0
        return _within_quota(self._cells(pixels), quota)

    def _best_corners(self, frame: Frame, pixels: np.ndarray, eligible: np.ndarray) -> np.ndarray:
        """The index of each cell's strongest eligible corner, if any is strong. Best first."""
        indices = np.flatnonzero(eligible & frame.unmasked(pixels))
        strengths = corner_strengths(frame.pyramid[0], pixels[indices])
        order = np.argsort(-strengths, kind="stable")
        ranked = indices[order[strengths[order] > tuning.LEAST_CORNER_STRENGTH]]
        return ranked[np.sort(np.unique(self._cells(pixels[ranked]), return_index=True)[1])]


def _new_tracks(frame: Frame, origin: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    tracks = np.zeros(len(pixels), TRACK)
    tracks["first_origin"], tracks["depth_state"] = origin, NO_STATE
    tracks["whitener"] = np.eye(2) / tuning.PIXEL_SIGMA
    tracks["inlier_probability"] = tuning.INLIER_PROBABILITIES[0]
    tracks["first_pixel"] = tracks["pixel"] = pixels
    tracks["patches"], tracks["patch_warp"] = cut_patches(frame.pyramid, pixels), np.eye(2)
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
