"""When tracks start, and which states of the window they still need."""

from collections.abc import Callable

import numpy as np

from mvlivo.geometry import se3
from mvlivo.geometry.camera import Lens, unproject
from mvlivo.geometry.visible_points import in_image, skewed, unhidden
from mvlivo.odometry.esikf.state import Belief, State
from mvlivo.odometry.vio import tuning
from mvlivo.odometry.vio.calibration import CameraState, camera_state
from mvlivo.odometry.vio.frame import Frame
from mvlivo.odometry.vio.projection import project_points
from mvlivo.odometry.vio.sampling import colours_at
from mvlivo.odometry.vio.seeding import Seeder, SurfaceLookup
from mvlivo.odometry.vio.tracks import FROM_LIDAR, UNKNOWN, joined, ranges, select
from mvlivo.odometry.vio.views import Shutter
from mvlivo.odometry.vio.window import NO_STATE, reduced, window_values

PointSource = Callable[[], np.ndarray]  # of the last scan's points, in the world


class Keyframes:
    """Tracks start together, so that few poses need to be kept in the state."""

    def __init__(
        self, camera: str, lens: Lens, last_scan: PointSource, surfaces: SurfaceLookup
    ) -> None:
        self._camera, self._lens, self._last_scan = camera, lens, last_scan
        # The finer grid serves where only a part of the image has any texture.
        self._seeders = [Seeder(lens, surfaces, k * tuning.GRID_CELLS) for k in (1, 4)]
        self._count = self._images = 0  # the tracks after the last keyframe, and the images since

    def refill(
        self,
        old: np.ndarray,
        frame: Frame,
        shutter: Shutter,
        state: State,
        exposure: float,
        view_state: int,
    ) -> np.ndarray:
        """The tracks, with new ones if a keyframe is due. Its states start at `view_state`."""
        self._images += 1
        is_due = len(old) <= tuning.KEYFRAME_SHARE * self._count
        is_due |= self._images >= tuning.IMAGES_A_KEYFRAME
        if not is_due or frame.quality < tuning.LEAST_QUALITY_TO_SEED:
            return old
        keyframes, counts = np.unique(old["keyframe_state"], return_counts=True)
        kept = old
        if len(keyframes) >= tuning.MOST_KEYFRAMES:
            kept = select(old, old["keyframe_state"] != keyframes[counts.argmin()])
        new = self._seed(kept, frame, shutter, camera_state(state, self._camera))
        new["plane_by_lidar"] = _plane_by_lidar(new, shutter, state)
        new["colour"] = colours_at(frame.rgb, new["pixel"].copy()) / exposure
        new["keyframe_state"] = view_state
        tracks = joined(kept, new) if len(kept) + len(new) > len(old) else old
        self._count, self._images = len(tracks), 0
        return tracks

    def _seed(
        self,
        old: np.ndarray,
        frame: Frame,
        shutter: Shutter,
        camera: CameraState,
    ) -> np.ndarray:
        T_world_camera, K = shutter.T_world_camera(camera), camera.K
        origin, points = T_world_camera[:3, 3], self._last_scan().astype(np.float32)
        lens, indices = self._lens, np.arange(len(points))
        visible = unhidden(in_image(points, indices, se3.inverse(T_world_camera), K, lens), lens)
        visible = skewed(visible, shutter.readout_motion(camera), K, lens)
        new = self._seeders[0].on_planes(frame, origin, old["pixel"], visible, points)
        for seeder in self._seeders:
            if (wanted := tuning.ENOUGH_TRACKS - len(old) - len(new)) > 0:
                known = np.concatenate(
                    [ranges(t)[t["depth_source"] != UNKNOWN] for t in (old, new)]
                )
                usual = float(np.median(known)) if len(known) else tuning.GUESSED_RANGE_M
                taken = np.vstack([old["pixel"], new["pixel"]])
                more = seeder.off_planes(frame, T_world_camera, K, taken, visible, usual)
                new = joined(new, more[:wanted])
        new["first_view"] = shutter.views(new["pixel"], camera.readout_time)
        ideal = project_points(new["point"], shutter.middle, camera, self._lens).pixels
        new["ray"] = unproject(self._lens, K, ideal)
        return new


def _plane_by_lidar(tracks: np.ndarray, shutter: Shutter, state: State) -> np.ndarray:
    """The LiDAR measured the planes, so its calibration moves them against the keyframe."""
    view, normals = shutter.middle[0], tracks["normal"]
    twist = np.append(view["angular_velocity"], view["velocity"])
    by_pose = np.hstack([np.cross(tracks["point"] - view["position"], normals), normals])
    by_pose[tracks["depth_source"] != FROM_LIDAR] = 0
    return by_pose @ state.blocks["lidar"].pose_jacobians(view["R_world_imu"][None], twist[None])[0]


def without_unused(belief: Belief, camera: str, tracks: np.ndarray) -> Belief:
    """Marginalise the states that no track needs, and renumber the tracks' in place."""
    keyframes, depths = tracks["keyframe_state"], tracks["depth_state"]
    used = np.zeros(len(window_values(belief.state, camera)), bool)
    has_depth = depths != NO_STATE
    used[keyframes[:, None] + np.arange(6)] = used[depths[has_depth]] = True
    places = np.cumsum(used) - 1
    keyframes[:], depths[has_depth] = places[keyframes], places[depths[has_depth]]
    return reduced(belief, camera, used)
