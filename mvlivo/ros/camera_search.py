"""Which image topic is the camera's, by what it sends. Drivers offer many that stay silent."""

import time
from collections.abc import Callable

from mvlivo.config.schema import Config
from mvlivo.inputs import topics
from mvlivo.inputs.camera import CAMERA
from mvlivo.inputs.messages import RawMessage

_RIVAL_WAIT_S = 0.5  # after the first picture, for those of another camera


class CameraSearch:
    def __init__(
        self, config: Config, listen: Callable[[str, str], None], forget: Callable[[str], None]
    ) -> None:
        self.has_rivals = False
        self._config, self._listen, self._forget = config, listen, forget
        self._heard_at: dict[str, float] = {}  # of the topics that have sent a camera's picture
        self._of_scans: set[str] = set()
        self._chosen = ""

    def admits(self, raw: RawMessage) -> bool:
        if raw.topic not in self._heard_at and raw.topic not in self._of_scans:
            if CAMERA.shows_scan(raw):
                self._of_scans.add(raw.topic)
            else:
                self._heard_at[raw.topic] = time.monotonic()
        return raw.topic == self._chosen and raw.topic in self._heard_at

    def sifted(self, types: dict[str, str]) -> dict[str, str]:
        """The topics on offer, less the candidates that have not shown themselves a camera."""
        offered = topics.candidates(CAMERA, self._config, types)
        open_ = [topic for topic in offered if topic not in self._of_scans]
        heard = [topic for topic in open_ if topic in self._heard_at]
        self.has_rivals = len(open_) > 1
        if self._chosen in self._heard_at:
            kept = watched = [self._chosen]
        else:
            first = min((self._heard_at[topic] for topic in heard), default=time.monotonic())
            has_waited = time.monotonic() - first > _RIVAL_WAIT_S
            kept = heard * has_waited if self.has_rivals else open_
            watched = [topic for topic in open_ if topic in kept[:1] or topic not in kept]
            if self._chosen not in kept:
                self._forget(self._chosen)
            self._chosen = kept[0] if len(kept) == 1 else ""
        for topic in offered:
            if topic in watched:
                self._listen(topic, types[topic])
            else:
                self._forget(topic)
        return {
            topic: name for topic, name in types.items() if topic in kept or topic not in offered
        }
