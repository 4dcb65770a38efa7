"""Masks from messages and files, to boolean arrays that are true where the camera must not look."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image as Pillow

from mvlivo.errors import ConfigError, InputError
from mvlivo.inputs.images import KINDS, channels_of, check_size
from mvlivo.journal import Journal
from mvlivo.measurements import Mask

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "PPM", "GIF", "WEBP")
_LOSSY = ("JPEG", "MPO", "WEBP")
_RINGING = 0.25  # of the brightest value; lossy compression leaves less than this around edges
_NAMED = {
    f"{name}{bits}": f"{bits}UC{channels}"
    for name, channels in {"mono": 1, "rgb": 3, "bgr": 3, "rgba": 4, "bgra": 4}.items()
    for bits in (8, 16)
}


def mask_of(message: Any) -> np.ndarray:
    """From an Image or a CompressedImage. Labels of any depth count, however small."""
    if hasattr(message, "format"):
        return _unpacked(io.BytesIO(message.data.data))
    parts = re.fullmatch(r"(\w+)C([134])", _NAMED.get(message.encoding, message.encoding))
    if parts is None or parts[1] not in KINDS:
        raise InputError(
            f"Its encoding is {message.encoding!r}; publish mono8, or another such as mono16, rgb8 "
            "or 32SC1."
        )
    return _marked(channels_of(message, KINDS[parts[1]], int(parts[2])))


def read_mask_file(path: str, journal: Journal, camera: str = "camera") -> Mask:
    try:
        with Path(path).open("rb") as file:
            marked = _unpacked(file)
    except (OSError, ValueError, InputError) as error:
        cause = f"{error.strerror}. Check the path." if isinstance(error, OSError) else error
        raise ConfigError(
            f"{camera}.mask_file is {path!r}, which cannot be read. {cause}"
        ) from None
    advice = "Paint what is to be ignored white, and the rest pure black."
    if marked.all():
        raise ConfigError(f"{camera}.mask_file is {path!r}, which hides the whole image. {advice}")
    if not 0 < marked.mean() <= 0.5:
        journal.notice(
            "mask_file" if camera == "camera" else f"{camera}_mask_file",
            f"{path} hides {marked.mean():.0%} of the image. {advice}",
        )
    return Mask(0, marked, "mask_file", camera)


def _unpacked(file: Any) -> np.ndarray:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a huge image, which is refused before it unpacks
            image = Pillow.open(file, formats=_FORMATS)
        check_size(*image.size)
        as_it_is = image.mode.startswith(("L", "I", "F")) and not image.has_transparency_data
        pixels = np.atleast_3d(np.asarray(image if as_it_is else image.convert("RGBA")))
    except InputError:
        raise
    except Exception:  # Pillow has many errors for a damaged file
        raise InputError("It is damaged, too large or no image. Save it as a PNG.") from None
    if image.format in _LOSSY:
        pixels = pixels > _RINGING * pixels[..., :3].max()
    return _marked(pixels)


def _marked(pixels: np.ndarray) -> np.ndarray:
    """What is not black. On a transparent ground, paint that is all black counts too."""
    marked = np.logical_or.reduce([plane != 0 for plane in np.moveaxis(pixels, 2, 0)[:3]])
    if pixels.shape[2] < 4:
        return marked
    opaque = pixels[..., 3] != 0
    if opaque.all() or not opaque.any():  # some nodes never fill the alpha channel
        return marked
    return marked & opaque if (marked & opaque).any() else opaque
