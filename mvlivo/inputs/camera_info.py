"""What a CameraInfo message says of the images that go with it."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import cv2
import numpy as np

from mvlivo.config.importers import lens_model, windowed
from mvlivo.errors import InputError
from mvlivo.geometry import se3
from mvlivo.inputs.frames import FrameTree
from mvlivo.journal import Journal

_TRANSPORT = re.compile("/(compressed|foxglove|h26[45])$")
_OFF_CENTRE = 0.05  # of an image's size


class Info(NamedTuple):
    message: Any
    K: np.ndarray  # 3x3, with D of the raw image
    D: np.ndarray
    R: np.ndarray  # 3x3, from the raw image's frame to the rectified one's
    P: np.ndarray  # 3x4, of the rectified image


def find(messages: Mapping[str, Any], image_topic: str, image_frame: str) -> Info | None:
    """The one beside an image topic, or else one in the image's frame."""
    namespace = _TRANSPORT.sub("", image_topic).rpartition("/")[0]
    same_frame = (each for each in messages.values() if each.header.frame_id == image_frame)
    if (message := messages.get(f"{namespace}/camera_info") or next(same_frame, None)) is None:
        return None
    fields = {key.lower(): value for key, value in vars(message).items()}  # ROS 1 has capitals
    K, R, P = (np.nan_to_num(fields[key]).reshape(3, -1) for key in "krp")
    is_rotation = np.abs(R).max() < 2 and np.allclose(R @ R.T, np.eye(3), 0, 0.01)
    return Info(message, K, fields["d"], R if is_rotation else np.eye(3), P)


def intrinsics(
    info: Info | None, camera: str, topic: str, image_size: tuple[int, int], journal: Journal
) -> dict[str, Any]:
    """By the keys of the camera's section."""
    remedy = f"Set {camera}.K and {camera}.distortion, use a preset, or choose mode lio."
    if info is None:
        raise InputError(f"No CameraInfo goes with {topic}. {remedy}")
    message, matrix, distortion = info.message, info.K, info.D.tolist()
    model, roi = lens_model(message.distortion_model or "plumb_bob"), message.roi
    corner = np.array([roi.x_offset, roi.y_offset], float)
    if _is_rectified_unsaid(info):
        journal.notice(
            f"{camera}_rectified",
            f"The images on {topic} are taken for rectified ones, since their size suits "
            f"CameraInfo's P and not its K. If they are raw, set {camera}.K and its distortion.",
        )
    if _is_rectified(info, topic):
        if roi.do_rectify and model != "equidistant" and info.K[0, 0] > 0:
            corner = cv2.undistortPoints(corner[None, None], info.K, info.D, R=info.R, P=info.P)
            corner = np.floor(corner.ravel() + 1e-6)
        matrix, distortion, model = info.P, [], "plumb_bob"
    if not matrix[0, 0] > 0:
        raise InputError(
            f"The CameraInfo of {topic} is uncalibrated: fx is {matrix[0, 0]}. {remedy}"
        )
    length = {"plumb_bob": 5, "rational_polynomial": 8, "equidistant": 4}.get(model)
    if length is None or any(distortion[length:]):
        raise InputError(
            f"The CameraInfo of {topic} has {len(distortion)} coefficients of the model "
            f"{model!r}, which mvlivo does not know. {remedy}"
        )
    K, size = matrix[[0, 1, 0, 1], [0, 1, 2, 2]], (message.width, message.height)
    if size != image_size:  # or else the driver has applied its binning to K already
        binning = message.binning_x, message.binning_y
        K, size = windowed(K, size, (*corner, roi.width, roi.height), binning)
    return {
        "K": K,
        "model": model,
        "distortion": [*distortion, *[0.0] * length][:length],
        "size": size if all(size) else (),
    }


def view_in_frame(info: Info, topic: str, tree: FrameTree) -> np.ndarray:
    """The pose of the image's own optical frame in the frame that its messages name.

    A stereo pair's second camera should name the first one's frame, with its baseline in P. Many
    name a frame of their own instead, which then lies a baseline away from another.
    """
    frame, rectified = info.message.header.frame_id, _is_rectified(info, topic)
    focal_lengths = info.P.diagonal()[:2]
    baseline = np.append(-info.P[:2, 3] / focal_lengths if focal_lengths.all() else (0, 0), 0)
    places = [T[:3, 3] for T in tree.neighbours(frame).values()]

    def has_frame_at(place: np.ndarray) -> bool:
        return any(np.linalg.norm(each - place) < 0.1 * np.linalg.norm(place) for each in places)

    is_own = not has_frame_at(baseline) and (has_frame_at(-baseline) or "right" in frame.lower())
    if baseline.any() and not is_own:
        return se3.from_values(se3.pose(np.eye(3) if rectified else info.R, baseline))
    is_turned = rectified and not _is_rectified_unsaid(info)
    return se3.from_values(se3.pose(info.R.T if is_turned else np.eye(3), np.zeros(3)))


def _is_rectified(info: Info, topic: str) -> bool:
    name = _TRANSPORT.sub("", topic).rpartition("/")[2]
    return info.P[0, 0] > 0 and ("rect" in name or _is_rectified_unsaid(info))


def _is_rectified_unsaid(info: Info) -> bool:
    """Some converters give cropped, rectified images the K and D of the larger raw ones."""
    size = np.array([info.message.width, info.message.height])
    if not (size.all() and info.P[0, 0] > 0):
        return False
    raw, rectified = (matrix[:2, 2] / size - 0.5 for matrix in (info.K, info.P))
    return bool((raw > _OFF_CENTRE).all() and (np.abs(rectified) < _OFF_CENTRE).all())
