"""H.264 and H.265 images, of which most rest on the ones before."""

import re
from functools import partial
from typing import Any

from mvlivo.errors import ConfigError, InputError
from mvlivo.extras import require
from mvlivo.inputs.images import check_size
from mvlivo.measurements import Image

_CODECS = {"h264": r"264|avc", "hevc": r"265|hevc", "vp9": r"vp9", "av1": r"av1"}
_TITLES = {"h264": "H.264", "hevc": "H.265", "vp9": "VP9", "av1": "AV1"}


def codec_of(message: Any) -> str:
    """FFmpeg's name of the video codec that a message's format names, or nothing."""
    text = getattr(message, "format", "").lower()
    return next((name for name, pattern in _CODECS.items() if re.search(pattern, text)), "")


class VideoDecoder:
    def __init__(self, codec: str) -> None:
        self._title = _TITLES[codec]
        try:
            self._av = require("av", "video", f"It is {self._title} video, which")
        except ConfigError as error:
            raise InputError(str(error)) from None
        self._context = self._av.CodecContext.create(codec, "r")
        self._context.thread_count = 1  # threads would hold images back

    def add(self, stamp_ns: int, data: Any) -> list[Image]:
        """The images that this packet completes. There are none before the first key frame."""
        packet = self._av.Packet(bytes(data))
        packet.pts = stamp_ns
        return self._images(packet) if packet.size else []

    def flush(self) -> list[Image]:
        return self._images(None)

    def _images(self, packet: Any) -> list[Image]:
        try:
            frames = self._context.decode(packet)
        except self._av.FFmpegError:
            raise InputError(
                f"Its {self._title} data are damaged, or rest on a key frame that has not come."
            ) from None
        for frame in frames:
            check_size(frame.width, frame.height)
        return [
            Image(frame.pts, partial(frame.to_ndarray, format="rgb24"))
            for frame in frames
            if frame.pts is not None and not frame.is_corrupt
        ]
