"""What the report keeps of a run's scans, in bounded memory."""

import math
from typing import NamedTuple

from mvlivo.odometry.frames import OdometryFrame

_MOST_SPANS = 1200


class Span(NamedTuple):
    """The worst of some consecutive scans."""

    first_ns: int
    last_ns: int
    segment: int
    matched_share: float  # infinite where there is nothing to tell, like `tracks`
    weak_directions: int
    tracks: float
    speed: float  # m/s
    pause_s: float  # since the scan before

    def joined(self, later: "Span") -> "Span":
        return Span(
            self.first_ns,
            later.last_ns,
            later.segment,
            min(self.matched_share, later.matched_share),
            max(self.weak_directions, later.weak_directions),
            min(self.tracks, later.tracks),
            max(self.speed, later.speed),
            max(self.pause_s, later.pause_s),
        )


class History:
    """The longer a run gets, the more scans share a span."""

    def __init__(self) -> None:
        self.spans: list[Span] = []
        self.degenerate_scans = 0
        self._scans, self._scans_a_span = 0, 1

    def add(self, frame: OdometryFrame) -> None:
        stamp_ns = frame.belief.stamp_ns
        span = Span(
            stamp_ns,
            stamp_ns,
            frame.segment,
            frame.matched_share,
            frame.degeneracy.size,
            len(frame.image.tracks) if frame.image else math.inf,
            math.hypot(*frame.belief.state.velocity),
            (stamp_ns - self.spans[-1].last_ns) * 1e-9 if self.spans else 0.0,
        )
        if not self.spans or self.spans[-1].segment != frame.segment:  # it had no map to fit
            span = span._replace(matched_share=math.inf, weak_directions=0)
        self.degenerate_scans += span.weak_directions > 0
        if self._scans % self._scans_a_span:
            span = self.spans.pop().joined(span)
        elif len(self.spans) == _MOST_SPANS:
            self.spans = list(map(Span.joined, self.spans[::2], self.spans[1::2]))
            self._scans_a_span *= 2
        self.spans.append(span)
        self._scans += 1
