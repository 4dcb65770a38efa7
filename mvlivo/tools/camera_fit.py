"""A camera's rough extrinsic and clock, from corners in its images and the IMU's known path.

Two rays to one corner must lie in a plane with the way between their origins. That needs no depth,
and so no guess at what the LiDAR's points have to do with the image.
"""

from collections.abc import Iterable
from typing import NamedTuple

import cv2
import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from mvlivo.config.sections import CameraConfig
from mvlivo.diagnosis.camera import corners_of, flow
from mvlivo.geometry import se3, so3
from mvlivo.geometry.camera import focal_lengths, make_lens, unproject
from mvlivo.journal import Journal
from mvlivo.measurements import Image
from mvlivo.odometry.vio.image_intake import ImageIntake
from mvlivo.odometry.vio.mask_intake import MaskIntake
from mvlivo.results.export.interpolation import DensePath

_CORNERS = 80
_SHORTEST_STEP_NS, _PAIR_NS = 45_000_000, 300_000_000  # between images, and between a pair's two
_FEWEST_PAIRS, _SEARCH_PAIRS, _FIT_PAIRS = 300, 1000, 5000
_REACH_S = 2.0
_INLIER_PX, _LEAST_INLIER_SHARE = 1.5, 0.6
_POSITION_SIGMA_M = 0.5
_OPTICS_SIGMAS = np.array([0.03, 0.02, 0.02, 0.02])
_SCALES = np.repeat([0.01, 0.05, 0.005], [3, 3, 5])  # rad, m, and the rest


class Pairs(NamedTuple):
    stamps_ns: np.ndarray  # (N, 2) of the two images
    rays: np.ndarray  # (N, 2, 3)
    rows: np.ndarray  # (N, 2), from -0.5 at the image's top to 0.5
    focal_length: float

    def some(self, count: int) -> "Pairs":
        chosen = np.random.default_rng(0).permutation(len(self.rays))[:count]
        return Pairs(
            self.stamps_ns[chosen], self.rays[chosen], self.rows[chosen], self.focal_length
        )


class CameraFit(NamedTuple):
    T_imu_camera: np.ndarray
    time_offset: float
    # The readout time in s, and the errors of f, cx and cy in focal lengths:
    optics: np.ndarray = np.zeros(4)
    cost: float = np.inf


def follow_corners(images: Iterable[Image], camera: CameraConfig) -> Pairs:
    intake = ImageIntake(camera, Journal(quiet=True))
    masks = MaskIntake(camera, Journal(quiet=True))  # it gets none, but finds a fisheye's rim
    stamps_ns, pixels = [np.zeros((0, 2), np.int64)], [np.zeros((0, 2, 2), np.float32)]
    first_ns = last_ns = 0
    last: np.ndarray = np.zeros((0, 2), np.float32)
    starts = corners = last
    for image in images:
        if (
            abs(image.stamp_ns - last_ns) < _SHORTEST_STEP_NS
            or (rgb := intake.prepare(image)) is None
        ):
            continue
        grey = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)
        if len(corners):
            moved, kept = flow(last, grey, corners)
            starts, corners = starts[kept], moved[kept]
        if abs(image.stamp_ns - first_ns) >= _PAIR_NS or not len(corners):
            stamps_ns.append(np.tile([first_ns, image.stamp_ns], (len(corners), 1)))
            pixels.append(np.stack([starts, corners], axis=1))
            mask = masks.for_image(image.stamp_ns, rgb, intake.working_camera, lambda _: np.eye(3))
            starts = corners = corners_of(grey, _CORNERS, mask)
            first_ns = image.stamp_ns
        last, last_ns = grey, image.stamp_ns
    if not last_ns:
        return Pairs(stamps_ns[0], np.zeros((0, 2, 3)), np.zeros((0, 2)), 1.0)
    working = intake.working_camera
    lens = make_lens(working.model, working.distortion, *last.shape[::-1])
    K = np.array(working.K)
    rays = unproject(lens, K, np.concatenate(pixels).reshape(-1, 2).astype(float)).reshape(-1, 2, 3)
    focal_length = focal_lengths(lens, K)[0]
    rows = np.concatenate(pixels)[..., 1] / lens.height - 0.5
    moved = np.linalg.norm(rays[:, 0] - rays[:, 1], axis=1) * focal_length > 2  # NaN has not
    return Pairs(np.concatenate(stamps_ns)[moved], rays[moved], rows[moved], focal_length)


def fit_camera(pairs: Pairs, path: DensePath, given: CameraFit) -> CameraFit | str:
    """The fit, or why there is none. A position that the motion does not show stays as given."""
    if len(pairs.rays) < _FEWEST_PAIRS:
        return f"only {len(pairs.rays)} corners moved through its images"
    few, position = pairs.some(_SEARCH_PAIRS), given.T_imu_camera[:3, 3]
    offset, R = _by_turns(pairs, path, given.time_offset)
    starts = [given, CameraFit(se3.pose(R, position), offset)]
    best = min((_refined(few, path, start, position, 15) for start in starts), key=_cost)
    if _inlier_share(few, path, best) < 0.9:  # a rig that hardly turns needs a wider search
        for turn in Rotation.create_group("O").as_matrix():
            for each in {given.time_offset, offset}:
                start = CameraFit(se3.pose(turn @ R, position), each)
                best = min(best, _refined(few, path, start, position, 12), key=_cost)
    best = _refined(pairs.some(_FIT_PAIRS), path, best, position, 30)
    if (share := _inlier_share(few, path, best)) < _LEAST_INLIER_SHARE:
        return f"at best {share:.0%} of its corners move as the rig does; check K and the lens"
    return best


def _by_turns(pairs: Pairs, path: DensePath, around: float) -> tuple[float, np.ndarray]:
    """The offset and the rotation under which the images turn as the IMU does, parallax aside."""
    stamps_ns, groups = np.unique(pairs.stamps_ns, axis=0, return_inverse=True)
    bearings = _unit(pairs.rays)
    rays = (bearings[groups.ravel() == k] for k in range(len(stamps_ns)))
    turns = np.array([so3.log(so3.best_rotation(each[:, 1], each[:, 0])) for each in rays])
    turns -= turns.mean(0)

    def fit(offset: float) -> tuple[float, float, np.ndarray]:
        first, second = (path.at(stamps_ns[:, k], offset)[:, :3, :3] for k in (0, 1))
        felt = Rotation.from_matrix(first.swapaxes(1, 2) @ second).as_rotvec()
        R = so3.best_rotation(turns, felt := felt - felt.mean(0))
        return float(np.abs(turns @ R.T - felt).sum()), offset, R

    fits = map(fit, around + np.arange(-_REACH_S, _REACH_S, 0.01))
    return min(fits, key=lambda each: each[0])[1:]


def _refined(
    pairs: Pairs, path: DensePath, start: CameraFit, position: np.ndarray, most_steps: int
) -> CameraFit:
    def moved(change: np.ndarray) -> CameraFit:
        T = start.T_imu_camera
        T = se3.pose(so3.exp(change[:3]) @ T[:3, :3], T[:3, 3] + change[3:6])
        return CameraFit(T, start.time_offset + float(change[6]), start.optics + change[7:])

    def residuals(change: np.ndarray) -> np.ndarray:
        fit = moved(change)
        prior = (fit.T_imu_camera[:3, 3] - position) / _POSITION_SIGMA_M
        return np.concatenate([_misses(pairs, path, fit), prior, fit.optics / _OPTICS_SIGMAS])

    found = least_squares(
        residuals,
        np.zeros(len(_SCALES)),
        x_scale=_SCALES,
        loss="soft_l1",
        f_scale=0.5,
        max_nfev=most_steps,
    )
    return moved(found.x)._replace(cost=found.cost)


def _misses(pairs: Pairs, path: DensePath, fit: CameraFit) -> np.ndarray:
    """In pixels: across the epipolar line, or to the far end of it for a point behind."""
    readout_time, zoom, x, y = fit.optics
    offsets, rays = fit.time_offset + readout_time * pairs.rows, _unit(pairs.rays + (-x, -y, zoom))
    poses = [path.at(pairs.stamps_ns[:, k], offsets[:, k]) @ fit.T_imu_camera for k in (0, 1)]
    first, second = (np.einsum("nij,nj->ni", poses[k][:, :3, :3], rays[:, k]) for k in (0, 1))
    way = poses[1][:, :3, 3] - poses[0][:, :3, 3]
    normals = _unit(np.cross(way, first))
    across = np.einsum("ij,ij->i", normals, second)
    behind = np.minimum(np.einsum("ij,ij->i", np.cross(first, second), normals), 0)
    return pairs.focal_length * np.copysign(np.hypot(across, behind), across)


def _inlier_share(pairs: Pairs, path: DensePath, fit: CameraFit) -> float:
    return float(np.mean(np.abs(_misses(pairs, path, fit)) < _INLIER_PX))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-12)


def _cost(fit: CameraFit) -> float:
    return fit.cost
