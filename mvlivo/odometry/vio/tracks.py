"""Points that are followed from image to image."""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry.camera import Lens
from mvlivo.geometry.vectors import add, cross, dot, rotate, row, store, subtract
from mvlivo.jit import kernel
from mvlivo.odometry.esikf.state import State
from mvlivo.odometry.lio.calibration import DIMENSION as LIDAR_DIMENSION
from mvlivo.odometry.vio.calibration import camera_state
from mvlivo.odometry.vio.lucas_kanade import PATCH_SHAPE, WINDOW_RADIUS
from mvlivo.odometry.vio.projection import project_points
from mvlivo.odometry.vio.views import VIEW, correct_view
from mvlivo.odometry.vio.window import window_values

# Where a track's depth comes from.
FROM_LIDAR, TRIANGULATED, UNKNOWN = range(3)

# Positions are those under the keyframe's pose as it was taken. The window holds its correction.
TRACK = np.dtype(
    [
        ("depth_source", "u1"),
        ("keyframe_state", "i8"),  # the index in the window of its keyframe's first state
        ("depth_state", "i8"),  # that of its inverse range, if TRIANGULATED
        ("colour", "f8", 3),  # in the first image, at unit exposure
        ("residual", "f8", 2),  # whitened, as the last update left it
        ("point", "f8", 3),  # where the first ray meets the plane
        ("normal", "f8", 3),  # without a plane from the LiDAR, the first ray
        ("plane_noise", "f8"),  # deviation along the normal, m
        ("plane_by_lidar", "f8", LIDAR_DIMENSION),  # that offset by the first LiDAR's calibration
        ("first_view", VIEW),
        ("first_origin", "f8", 3),
        ("first_pixel", "f8", 2),
        ("pixel", "f8", 2),  # in the latest image
        ("covariance", "f8", (2, 2)),  # of that pixel
        ("whitener", "f8", (2, 2)),  # the inverse root of its residual's nominal covariance
        ("ray", "f8", 3),  # of that pixel, as the middle row's view would see it
        ("inlier_probability", "f8"),
        ("patches", "f4", PATCH_SHAPE),  # the reference
        ("patch_warp", "f8", (2, 2)),  # from offsets in the first image to offsets in the reference
    ],
    align=True,
)
_BORDER = WINDOW_RADIUS + 2


class Prediction(NamedTuple):
    """Where tracks should be in an image."""

    pixels: np.ndarray  # (N, 2)
    by_pose: np.ndarray  # (N, 2, 6)
    by_keyframe: np.ndarray  # (N, 2, 6)
    by_calibration: np.ndarray  # (N, 2, 12)
    by_plane_offset: np.ndarray  # (N, 2): by the plane's shift along its normal
    warps: np.ndarray  # (N, 2, 2): from offsets in the first image to offsets in this one
    points: np.ndarray  # (N, 3), with their keyframes' corrections

    def of(self, which: np.ndarray) -> "Prediction":
        return Prediction(*(values[which] for values in self))


def predict(
    tracks: np.ndarray, views: np.ndarray, state: State, name: str, lens: Lens
) -> Prediction:
    """Carry each first pixel over its plane into its view. The plane moves with its keyframe.

    A patch shows what lay at the first pixel, which is the map point only if the calibration was
    right. So the calibration acts through both views; through this one alone, it would merely
    confirm itself.
    """
    camera, first_views = camera_state(state, name), tracks["first_view"].copy()
    points, normals = _corrected(tracks, window_values(state, name), first_views)
    first = project_points(points, first_views, camera, lens)
    now = project_points(points, views, camera, lens)
    moves, by_keyframe = _transfer(first.by_point, now.by_point, normals, points, first_views)
    warps = moves[..., :2]
    pixels = now.pixels + (warps @ (tracks["first_pixel"] - first.pixels)[..., None])[..., 0]
    by_calibration = now.by_calibration - warps @ first.by_calibration
    return Prediction(
        pixels, now.by_pose, by_keyframe, by_calibration, moves[..., 2], warps, points
    )


@kernel
def _corrected(
    tracks: np.ndarray, window: np.ndarray, first_views: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points and normals, moved with their keyframes. So are the `first_views`, in place."""
    points, normals = np.empty((len(tracks), 3)), np.empty((len(tracks), 3))
    for i in range(len(tracks)):
        track, view = tracks[i], first_views[i]
        error = window[track.keyframe_state : track.keyframe_state + 6]
        turn, normal = (error[0], error[1], error[2]), track.normal
        arm = rotate(turn, subtract(track.point, view.position))
        correct_view(view, error)
        store(points[i], add(view.position, arm))
        store(normals[i], rotate(turn, (normal[0], normal[1], normal[2])))
    return points, normals


@kernel
def _transfer(
    first: np.ndarray, now: np.ndarray, normals: np.ndarray, points: np.ndarray, views: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pixel by (first pixel, height over the plane), and by the keyframe's pose.

    `first` and `now` are the two pixels' Jacobians by the point.
    """
    moves, by_keyframe = np.empty((len(points), 2, 3)), np.empty((len(points), 2, 6))
    for i in range(len(points)):
        u, v, normal = row(first[i], 0), row(first[i], 1), row(normals, i)
        inverse = cross(v, normal), cross(normal, u), cross(u, v)  # its columns, by Cramer's rule
        arm = subtract(row(points, i), views[i].position)
        for axis in range(2):
            by_point = row(now[i], axis)
            for k in range(3):
                moves[i, axis, k] = dot(by_point, inverse[k]) / dot(u, inverse[0])
            store(by_keyframe[i, axis, :3], cross(arm, by_point))
            store(by_keyframe[i, axis, 3:], by_point)
    return moves, by_keyframe


def ranges(tracks: np.ndarray) -> np.ndarray:
    return np.linalg.norm(tracks["point"] - tracks["first_origin"], axis=1)


def inside(pixels: np.ndarray, lens: Lens) -> np.ndarray:
    x, y = pixels.T
    return (np.minimum(x, y) >= _BORDER) & (x < lens.width - _BORDER) & (y < lens.height - _BORDER)


def select(tracks: np.ndarray, which: np.ndarray) -> np.ndarray:
    """tracks[which], but copied as plain bytes, which NumPy does many times faster."""
    return tracks.view(f"V{TRACK.itemsize}")[which].view(TRACK)


def joined(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate([part.view(np.uint8) for part in parts]).view(TRACK)
