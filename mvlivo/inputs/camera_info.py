"""Intrinsics from CameraInfo messages."""

from collections.abc import Mapping
from typing import Any

from mvlivo.config.importers import lens_model
from mvlivo.errors import InputError

_REMEDY = "Set camera.K and camera.distortion, use a preset, or choose mode lio."


def intrinsics(infos: Mapping[str, Any], image_topic: str, image_frame: str) -> dict[str, Any]:
    """Settings from the CameraInfo beside an image topic, or else from one in the image's frame."""
    namespace, _, name = image_topic.removesuffix("/compressed").rpartition("/")
    same_frame = (info for info in infos.values() if info.header.frame_id == image_frame)
    info = infos.get(f"{namespace}/camera_info") or next(same_frame, None)
    if info is None:
        raise InputError(f"No CameraInfo goes with {image_topic}. {_REMEDY}")
    matrices = {key.lower(): value for key, value in vars(info).items()}  # ROS 1 has capitals
    K, distortion = matrices["k"][[0, 4, 2, 5]], list(matrices["d"])
    model = lens_model(info.distortion_model or "plumb_bob")
    if "rect" in name and matrices["p"][0] > 0:  # K and D describe the image before rectifying
        K, distortion, model = matrices["p"][[0, 5, 2, 6]], [], "plumb_bob"
    if not K[0] > 0:
        raise InputError(
            f"The CameraInfo of {image_topic} is uncalibrated: fx is {K[0]}. {_REMEDY}"
        )
    length = {"plumb_bob": 5, "rational_polynomial": 8, "equidistant": 4}.get(model)
    if length is None or any(distortion[length:]):
        raise InputError(
            f"The CameraInfo of {image_topic} has {len(distortion)} coefficients of the model "
            f"{model!r}, which mvlivo does not know. {_REMEDY}"
        )
    return {
        "camera.K": K,
        "camera.model": model,
        "camera.distortion": [*distortion, *[0.0] * length][:length],
        "camera.size": (info.width, info.height) if info.width else (),
    }
