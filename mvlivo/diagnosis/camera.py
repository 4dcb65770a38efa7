"""Whether corners move through the images as the camera's calibration says, or as a rival does.

The corners are followed without the calibration, so this works where the filter's tracks fail.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from mvlivo.config.sections import CameraConfig
from mvlivo.diagnosis import tuning
from mvlivo.diagnosis.finding import Finding
from mvlivo.geometry import se3, so3
from mvlivo.geometry.camera import Lens, scaled_intrinsics, unproject
from mvlivo.odometry.vio.updater import CameraFrame

_RETURN_PX = 0.7  # a corner that is followed back must come this near to its start
_TURNED_OVER = np.diag([-1.0, -1, 1])
_NAMED_TURNS = {
    "the images are turned by 180 degrees": _TURNED_OVER,
    "the extrinsic is the body frame's, and not the optical one's": np.array(
        [[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]
    ),
    "the images are mirrored from left to right (turn that off in the driver)": np.diag([-1, 1, 1]),
    "the images are mirrored from top to bottom (turn that off in the driver)": np.diag([1, -1, 1]),
}


class _Pair(NamedTuple):
    pixels: np.ndarray  # (2, N, 2) in the earlier image and the later one
    T_later_earlier: np.ndarray  # of the IMU
    is_rigid: bool  # some motion explains the corners, so the view itself stands still


class _Rival(NamedTuple):
    cause: str
    T_imu_camera: np.ndarray
    K: np.ndarray


def corners_of(grey: np.ndarray, count: int, mask: np.ndarray | None) -> np.ndarray:
    """The `mask` is non-zero where none may lie, as on the rim of a fisheye's image."""
    allowed = None if mask is None else (mask == 0).astype(np.uint8)
    found = cv2.goodFeaturesToTrack(grey, count, 0.01, len(grey) / 20, mask=allowed)
    return np.array(() if found is None else found, "f4").reshape(-1, 2)


def flow(before: np.ndarray, after: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where the corners have gone, and which of them lead back to their start."""
    follow: Callable[..., tuple[np.ndarray, ...]] = cv2.calcOpticalFlowPyrLK
    there, found, _ = follow(before, after, corners, None, winSize=(15, 15), maxLevel=4)
    back, returned, _ = follow(after, before, there, None, winSize=(15, 15), maxLevel=4)
    is_near = np.linalg.norm(back - corners, axis=1) < _RETURN_PX
    return there, is_near & (found & returned).ravel().astype(bool)


class FlowTest:
    """It ends with its first verdict, so it costs a run next to nothing."""

    _lens: Lens

    def __init__(self, camera: str) -> None:
        self._camera = camera
        self.verdict: Finding | None = None
        self._pairs: list[_Pair] = []
        self._anchor: tuple[CameraFrame, np.ndarray] | None = None
        self._tries = 0

    def add(self, image: CameraFrame, T_world_imu: np.ndarray, given: CameraConfig) -> None:
        if self.verdict or self._tries == tuning.MOST_IMAGE_PAIRS:
            return
        earlier, T_world_earlier = self._anchor = self._anchor or (image, T_world_imu)
        T = se3.inverse(T_world_imu) @ T_world_earlier
        motion = (
            np.linalg.norm(so3.log(T[:3, :3])) + np.linalg.norm(T[:3, 3]) / tuning.USUAL_DEPTH_M
        )
        is_old = image.frame.stamp_ns - earlier.frame.stamp_ns > tuning.LONGEST_PAIR_S * 1e9
        if is_old or motion > tuning.LEAST_PAIR_MOTION:
            self._anchor = image, T_world_imu
        if motion > tuning.LEAST_PAIR_MOTION and not is_old:
            self._tries, self._lens = self._tries + 1, image.lens
            if self._follow(earlier, image, T) and len(self._pairs) % tuning.PAIRS_A_VERDICT == 0:
                self.verdict = self._judged(given)

    def _follow(self, earlier: CameraFrame, later: CameraFrame, T: np.ndarray) -> bool:
        greys = [cv2.cvtColor(each.frame.rgb, cv2.COLOR_RGB2GRAY) for each in (earlier, later)]
        corners = corners_of(greys[0], tuning.FLOW_CORNERS, earlier.frame.mask)
        if len(corners) < tuning.FEWEST_CORNERS:
            return False
        there, kept = flow(greys[0], greys[1], corners)
        kept &= np.linalg.norm(there - corners, axis=1) > _RETURN_PX  # the carrier may be in view
        if kept.sum() < tuning.FEWEST_CORNERS:
            return False
        pixels = np.array([corners[kept], there[kept]], float)
        inliers = cv2.findFundamentalMat(pixels[0], pixels[1], cv2.FM_RANSAC, 1.0)[1]
        self._pairs.append(_Pair(pixels, T, inliers is not None and inliers.mean() > 0.8))
        return True

    def _judged(self, given: CameraConfig) -> Finding | None:
        factor = max(int(given.size[0]) // self._lens.width, 1)
        T, K = se3.from_values(given.T_imu_camera), scaled_intrinsics(np.array(given.K), 1 / factor)
        error = self._error(_Rival("", T, K))
        if error < tuning.LEAST_FLOW_ERROR:
            turned = self._error(_Rival("", T @ se3.pose(_TURNED_OVER, (0, 0, 0)), K))
            text = f"The images move as the {self._camera}'s extrinsic says."
            is_clear = error < tuning.BETTER_READING_SHARE * turned
            return Finding("passed", text, self._camera) if is_clear else None
        text = (
            f"The {self._camera} does not fit its calibration: corners move through its images "
            f"{np.degrees(error):.1f} deg from where they should. It does not colour the map. "
        )
        rivals = list(self._rivals(T, K))
        errors = np.array([self._error(each) for each in rivals])
        if errors.min() < min(tuning.BETTER_READING_SHARE * error, tuning.LEAST_FLOW_ERROR):
            fitting = [
                each for each, e in zip(rivals, errors, strict=True) if e < 1.3 * errors.min()
            ]
            best = rivals[errors.argmin()]
            causes = ", or ".join(dict.fromkeys(each.cause for each in fitting if each.cause))
            text += f"It fits if {causes or 'its frame has other axes than the optical one'}."
            return Finding("fault", text, self._camera, _settings(self._camera, best, T, K, factor))
        is_rigid = np.mean([pair.is_rigid for pair in self._pairs]) > 0.7
        if is_rigid and error > 2 * tuning.LEAST_FLOW_ERROR and len(self._pairs) > 20:
            text += "Possible causes: its extrinsic, its clock or its K. Run `mvlivo calibrate`."
            return Finding("fault", text, self._camera)
        return None

    def _rivals(self, T: np.ndarray, K: np.ndarray) -> Iterator[_Rival]:
        size = np.array([self._lens.width, self._lens.height])
        if abs(np.log(ratios := size / 2 / (K[2:] + 0.5))).max() > 0.15:
            cause = "K is for another image size, about {:.0f}x{:.0f}".format(*size / ratios)
            yield _Rival(cause, T, scaled_intrinsics(K, ratios[0]))
            # A mode with another aspect crops the sensor, and its pixels stay square.
            yield from (_Rival(cause, T, np.append(K[:2] * r, size / 2 - 0.5)) for r in ratios)
        yield _Rival(f"{self._camera}.T_imu_camera is inverted", se3.inverse(T), K)
        for cause, R in (
            *_NAMED_TURNS.items(),
            *(("", R) for R in Rotation.create_group("O").as_matrix()),
        ):
            # What turns or mirrors an image moves its principal point too.
            is_reversed = (R.diagonal()[:2] < 0) & (R[2, 2] > 0)
            centre = np.where(is_reversed, size - 1 - K[2:], K[2:])
            for each in (K, np.append(K[:2], centre))[: 1 + bool(is_reversed.any())]:
                yield _Rival(cause, T @ se3.pose(R, (0, 0, 0)), each)

    def _error(self, rival: _Rival) -> float:
        """The usual angle between a corner and the nearest place that any depth would give it."""
        errors = []
        for pixels, T_imu, _ in self._pairs:
            rays = np.array([unproject(self._lens, rival.K, each) for each in pixels])
            earlier, later = rays / np.linalg.norm(rays, axis=2, keepdims=True)
            T = se3.inverse(rival.T_imu_camera) @ T_imu @ rival.T_imu_camera
            far, parallax = np.cross(earlier @ T[:3, :3].T, later), np.cross(T[:3, 3], later)
            inverse_depths = -(far * parallax).sum(1) / ((parallax**2).sum(1) + 1e-12)
            left = far + inverse_depths.clip(0, 1 / tuning.NEAREST_CORNER_M)[:, None] * parallax
            angles = np.nan_to_num(np.linalg.norm(left, axis=1), nan=1.0)
            errors.append(np.quantile(angles, tuning.STILL_CORNERS))
        return float(np.median(errors))


def _settings(
    camera: str, rival: _Rival, T: np.ndarray, K: np.ndarray, factor: int
) -> dict[str, object]:
    if np.linalg.det(rival.T_imu_camera) < 0:  # no setting mirrors an image
        return {}
    settings: dict[str, object] = {}
    if rival.T_imu_camera is not T:
        settings[f"{camera}.T_imu_camera"] = (rival.T_imu_camera.round(5) + 0.0).ravel().tolist()
    if rival.K is not K:
        settings[f"{camera}.K"] = scaled_intrinsics(rival.K, factor).round(2).tolist()
    return settings
