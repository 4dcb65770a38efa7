"""When tracks start, and which states of the window they still need."""

import numpy as np

from mvlivo.geometry.camera import Lens, unproject
from mvlivo.odometry.esikf.state import Belief
from mvlivo.odometry.vio import tuning
from mvlivo.odometry.vio.calibration import CameraState
from mvlivo.odometry.vio.colour_map import ColourMap
from mvlivo.odometry.vio.frame import Frame
from mvlivo.odometry.vio.projection import project_points
from mvlivo.odometry.vio.seeding import Seeder, SurfaceLookup
from mvlivo.odometry.vio.tracks import UNKNOWN, joined, ranges, select
from mvlivo.odometry.vio.views import Shutter
from mvlivo.odometry.vio.visible_points import VisiblePoints
from mvlivo.odometry.vio.window import NO_STATE, reduced, window_values


class Keyframes:
    """Tracks start together, so that few poses need to be kept in the state."""

    def __init__(self, lens: Lens, colour_map: ColourMap, surfaces: SurfaceLookup) -> None:
        self._lens, self._map = lens, colour_map
        # The finer grid serves where only a part of the image has any texture.
        self._seeders = [Seeder(lens, surfaces, k * tuning.GRID_CELLS) for k in (1, 4)]
        self._count = self._images = 0  # the tracks after the last keyframe, and the images since

    def refill(
        self,
        old: np.ndarray,
        frame: Frame,
        shutter: Shutter,
        camera: CameraState,
        visible: VisiblePoints,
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
        new = self._seed(kept, frame, shutter, camera, visible)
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
        visible: VisiblePoints,
    ) -> np.ndarray:
        T_world_camera, K = shutter.T_world_camera(camera), camera.K
        origin, points = T_world_camera[:3, 3], self._map.points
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


def without_unused(belief: Belief, tracks: np.ndarray) -> Belief:
    """Marginalise the states that no track needs, and renumber the tracks' in place."""
    keyframes, depths = tracks["keyframe_state"], tracks["depth_state"]
    used, has_depth = np.zeros(len(window_values(belief.state)), bool), depths != NO_STATE
    used[keyframes[:, None] + np.arange(6)] = used[depths[has_depth]] = True
    places = np.cumsum(used) - 1
    keyframes[:], depths[has_depth] = places[keyframes], places[depths[has_depth]]
    return reduced(belief, used)
