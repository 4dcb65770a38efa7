"""Image and CompressedImage, to 8-bit RGB or grey arrays."""

import io
import warnings
from typing import Any

import cv2
import numpy as np
from PIL import Image as Pillow

from mvlivo.errors import InputError
from mvlivo.measurements import MAX_IMAGE_PIXELS

# OpenCV names a Bayer pattern by its second row, and ROS by its first.
_BAYER = {
    "rggb": cv2.COLOR_BayerBG2RGB,
    "bggr": cv2.COLOR_BayerRG2RGB,
    "gbrg": cv2.COLOR_BayerGR2RGB,
    "grbg": cv2.COLOR_BayerGB2RGB,
}
_LAYOUTS = {
    "mono": (1, None),
    "rgb": (3, None),
    "bgr": (3, cv2.COLOR_BGR2RGB),
    "rgba": (4, cv2.COLOR_RGBA2RGB),
    "bgra": (4, cv2.COLOR_BGRA2RGB),
    **{f"bayer_{pattern}": (1, conversion) for pattern, conversion in _BAYER.items()},
}
# A channel's type, the channels, and the conversion to RGB if one is needed.
_ENCODINGS = {
    **{
        f"{name}{8 * size}": (f"u{size}", *layout)
        for name, layout in _LAYOUTS.items()
        for size in (1, 2)
    },
    **dict.fromkeys(("yuv422", "uyvy"), ("u1", 2, cv2.COLOR_YUV2RGB_UYVY)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), ("u1", 2, cv2.COLOR_YUV2RGB_YUY2)),
}
# OpenCV's types, such as 8UC3, have its order of channels.
KINDS = {"8U": "u1", "8S": "i1", "16U": "u2", "16S": "i2", "32S": "i4", "32F": "f4", "64F": "f8"}
_ENCODINGS |= {
    f"{name}C{_LAYOUTS[order][0]}": (kind, *_LAYOUTS[order])
    for name, kind in KINDS.items()
    for order in ("mono", "bgr", "bgra")
}
# A plane of brightness, and then one of colour.
_PLANAR = {
    "nv12": cv2.COLOR_YUV2RGB_NV12,
    "nv21": cv2.COLOR_YUV2RGB_NV21,
    "nv24": cv2.COLOR_YUV2RGB_NV12,
}


def pixels_of(message: Any) -> np.ndarray:
    """From an Image or a CompressedImage."""
    if hasattr(message, "format"):
        return decompress(message.data, message.format)
    return decode_image(message)


def decode_image(image: Any) -> np.ndarray:
    name = image.encoding if image.encoding in _ENCODINGS else image.encoding.lower()
    if name in _PLANAR:
        return _converted(_planes(image, is_full=name == "nv24"), _PLANAR[name])
    if name not in _ENCODINGS:
        raise InputError(
            f"Its encoding is {image.encoding!r}; publish a colour or grey one of sensor_msgs, "
            "such as rgb8 or mono8."
        )
    kind, channels, conversion = _ENCODINGS[name]
    pixels = _eight_bit(channels_of(image, kind, channels))
    return _converted(pixels[..., 0] if channels == 1 else pixels, conversion)


def channels_of(image: Any, kind: str, channels: int) -> np.ndarray:
    """An Image's bytes as (H, W, channels) numbers of a NumPy `kind`."""
    size = np.dtype(kind).itemsize
    check_size(image.width, image.height)
    if (
        not 0 < image.width * channels * size <= image.step
        or not 0 < image.height * image.step <= len(image.data)
    ):
        raise InputError(
            f"Its {len(image.data)} bytes do not hold {image.height} rows of {image.width} "
            f"{image.encoding} pixels, {image.step} bytes apart."
        )
    shape, strides = (image.height, image.width, channels), (image.step, channels * size, size)
    return np.ndarray(shape, f"{'>' if image.is_bigendian else '<'}{kind}", image.data, 0, strides)


def decompress(data: np.ndarray, description: str = "") -> np.ndarray:
    """JPEG or PNG bytes. `description` is the message's format, which may tell their order."""
    try:
        with (
            warnings.catch_warnings()
        ):  # the header alone, to refuse a huge image before it unpacks
            warnings.simplefilter("ignore")
            size = Pillow.open(io.BytesIO(data.data), formats=("JPEG", "PNG", "TIFF")).size
    except Pillow.DecompressionBombError:
        size = MAX_IMAGE_PIXELS, 2
    except Exception:  # Pillow has many errors for a damaged header
        raise InputError(
            f"Its {len(data)} bytes of {description!r:.40} are no JPEG or PNG."
        ) from None
    check_size(*size)
    pixels = cv2.imdecode(
        data, cv2.IMREAD_ANYCOLOR | cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
    )
    cut_off = bytes(data[:2]) == b"\xff\xd8" and b"\xff\xd9" not in bytes(data[len(data) // 2 :])
    if pixels is None or cut_off or pixels.dtype.kind != "u":
        raise InputError(f"Its {len(data)} bytes of JPEG or PNG are damaged or cut off.")
    if pixels.ndim == 2:
        pattern = description.partition("bayer_")[2][:4]
        return _converted(_eight_bit(pixels), _BAYER.get(pattern))
    return _converted(
        _eight_bit(pixels), None if "compressed rgb" in description else cv2.COLOR_BGR2RGB
    )


def check_size(width: int, height: int) -> None:
    if width * height > MAX_IMAGE_PIXELS:
        raise InputError(
            f"It has over {MAX_IMAGE_PIXELS} pixels, the limit. Scale it down in the driver."
        )


def _planes(image: Any, is_full: bool) -> np.ndarray:
    """The rows of brightness, and under them half as many of colour, as OpenCV takes them."""
    check_size(width := image.width, height := image.height)
    rows = 3 * height if is_full else 3 * height // 2
    # Drivers disagree on the step: one row of a plane, or of both together.
    step = image.step if width <= image.step and rows * image.step <= len(image.data) else width
    if not 0 < rows * step <= len(image.data) or width % 2 or height % 2:
        raise InputError(
            f"Its {len(image.data)} bytes do not hold {width}x{height} {image.encoding} pixels."
        )
    planes = image.data[: rows * step].reshape(rows, step)
    if not is_full:
        return planes[:, :width]
    colour = planes[height:].reshape(height, step, 2)[::2, :width:2].reshape(-1, width)
    return np.vstack([planes[:height, :width], colour])


def _eight_bit(pixels: np.ndarray) -> np.ndarray:
    """Sixteen bits often hold only 10 or 12, so keep the highest 8 that are in use."""
    if pixels.dtype == np.uint8:
        return pixels
    if pixels.dtype.kind == "f":  # from 0 to 1, or as whole numbers would be
        pixels = np.nan_to_num(pixels, posinf=0, neginf=0)
        pixels = np.minimum(pixels * (255 if pixels.max() <= 1 else 1), 1e9).astype(np.int32)
    pixels = np.maximum(pixels, 0)
    return (pixels >> max(int(pixels.max()).bit_length() - 8, 0)).astype(np.uint8)


def _converted(pixels: np.ndarray, conversion: int | None) -> np.ndarray:
    try:
        return pixels if conversion is None else cv2.cvtColor(pixels, conversion)
    except cv2.error:
        raise InputError(f"Its size {pixels.shape[1::-1]} does not suit its encoding.") from None
