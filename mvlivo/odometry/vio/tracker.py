"""Following tracks from image to image, and keeping those that agree."""

import numpy as np

from mvlivo.geometry.camera import Lens, focal_lengths, unproject
from mvlivo.odometry.esikf.state import Belief, State
from mvlivo.odometry.vio import depth, tuning
from mvlivo.odometry.vio.bansac import Problem, bansac
from mvlivo.odometry.vio.calibration import camera_state
from mvlivo.odometry.vio.consensus import essential_problem, pnp_problem
from mvlivo.odometry.vio.frame import Frame
from mvlivo.odometry.vio.lucas_kanade import cut_patches, track_patches
from mvlivo.odometry.vio.own_body import ride_along
from mvlivo.odometry.vio.projection import project_points
from mvlivo.odometry.vio.tracks import TRACK, UNKNOWN, Prediction, inside, predict, select
from mvlivo.odometry.vio.views import Shutter


class Tracker:
    def __init__(self, camera: str, lens: Lens, uses_bansac: bool = True) -> None:
        self._camera, self.lens, self._uses_bansac = camera, lens, uses_bansac
        self.tracks = np.zeros(0, TRACK)
        self.samples = 0  # that the consensus tests have drawn
        self._rng = np.random.default_rng(0)

    def predict(self, shutter: Shutter, state: State) -> Prediction:
        """Each track in the view of the row in which it was last found."""
        depth.follow_state(self.tracks, state, self._camera)
        views = shutter.views(self.tracks["pixel"], camera_state(state, self._camera).readout_time)
        return predict(self.tracks, views, state, self._camera, self.lens)

    def keep(self, which: np.ndarray) -> None:
        self.tracks = select(self.tracks, which)

    def track(self, frame: Frame, shutter: Shutter, belief: Belief) -> Prediction:
        """Find the tracks in a new image. Returns where those that agree should have been."""
        state, tracks, prediction = belief.state, self.tracks, self.predict(shutter, belief.state)
        warps = _from_reference(tracks, prediction)
        found = inside(prediction.pixels, self.lens) & _is_mild(warps, tuning.MOST_STRETCH)
        unwarps = np.linalg.inv(warps[found])
        flow = track_patches(
            frame.pyramid, tracks["patches"][found], unwarps, prediction.pixels[found]
        )
        self.tracks = tracks = select(tracks, found)  # a copy, for the last frame keeps its own
        tracks["pixel"], tracks["covariance"] = flow.pixels, flow.covariances
        kept = (flow.correlations > tuning.LEAST_CORRELATION) & inside(flow.pixels, self.lens)
        kept[kept] = frame.unmasked(flow.pixels[kept])
        focal_length = focal_lengths(self.lens, camera_state(state, self._camera).K)[0]
        kept &= ~ride_along(tracks, kept, shutter.middle[0]["R_world_imu"], focal_length)
        depth.follow_parallax(tracks, prediction.of(found), belief)

        prediction = self.predict(shutter, state)
        before, after = tracks["ray"], self.rays(prediction, shutter, state)
        kept &= np.isfinite(before + after).all(1)
        if kept.sum() >= tuning.FEWEST_TRACKS:
            threshold = tuning.EPIPOLAR_PX / focal_length
            problem = essential_problem(before[kept], after[kept], threshold, self.lens.is_fisheye)
            kept[kept] = self._agree(problem, kept)
        known = kept & (tracks["depth_source"] != UNKNOWN)
        if known.sum() >= tuning.FEWEST_TRACKS:
            threshold = tuning.PNP_PX / focal_length
            points = prediction.points[known]
            problem = pnp_problem(points, after[known], threshold, self.lens.is_fisheye)
            kept[known] = self._agree(problem, known)
        self.keep(kept)
        return prediction.of(kept)

    def rays(self, prediction: Prediction, shutter: Shutter, state: State) -> np.ndarray:
        """The tracked pixels' rays, freed of the rolling shutter."""
        camera = camera_state(state, self._camera)
        ideal = project_points(prediction.points, shutter.middle, camera, self.lens).pixels
        return unproject(self.lens, camera.K, ideal + self.tracks["pixel"] - prediction.pixels)

    def renew_patches(self, frame: Frame, prediction: Prediction, kept: np.ndarray) -> None:
        """Cut new reference patches where the view has changed. The keyframe stays the same."""
        tracks = self.tracks
        stale = kept & ~_is_mild(_from_reference(tracks, prediction), tuning.RENEWAL_STRETCH)
        if stale.any():
            tracks["patches"][stale] = cut_patches(frame.pyramid, tracks["pixel"][stale])
            tracks["patch_warp"][stale] = prediction.warps[stale]

    def _agree(self, problem: Problem, which: np.ndarray) -> np.ndarray:
        """The inliers. Each test starts from the probabilities that the last one left."""
        probabilities = self.tracks["inlier_probability"]
        found = bansac(
            problem, self._rng, tuning.BANSAC_ITERATIONS, probabilities[which], self._uses_bansac
        )
        probabilities[which] = np.clip(found.probabilities, *tuning.INLIER_PROBABILITIES)
        self.samples += found.iterations
        return np.ones(problem.size, bool) if found.inliers is None else found.inliers


def _from_reference(tracks: np.ndarray, prediction: Prediction) -> np.ndarray:
    """The warps from offsets in the reference patches to offsets in this image."""
    return prediction.warps @ np.linalg.inv(tracks["patch_warp"])


def _is_mild(warps: np.ndarray, most_stretch: float) -> np.ndarray:
    """Whether a patch still resembles its warped self: both singular values are near 1."""
    (a, b), (c, d) = warps.transpose(1, 2, 0)
    similar, skewed = np.hypot(a + d, c - b) / 2, np.hypot(a - d, c + b) / 2
    return (similar + skewed < most_stretch) & (similar - skewed > 1 / most_stretch)
