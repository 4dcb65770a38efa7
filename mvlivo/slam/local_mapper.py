"""Frames in, keyframes out: the window, and what is kept of the scans that leave it."""

from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.odometry.covariance import carried
from mvlivo.slam import tuning
from mvlivo.slam.ba.window import Window, WindowFrame
from mvlivo.slam.backend_frame import BackendFrame
from mvlivo.slam.corrections import ScanPose, keep_bounded
from mvlivo.slam.keyframe import Keyframe, make_keyframe, middle
from mvlivo.slam.loops.places import poses_agree


class LocalKeyframe(NamedTuple):
    keyframe: Keyframe
    T_local_keyframe: np.ndarray
    anchor: ScanPose  # its middle scan
    # Of the odometry's rotation and position since the last keyframe. None after a restart.
    step_variances: np.ndarray | None


class LocalMapper:
    def __init__(self, config: Config) -> None:
        self.window = Window(config, np.eye(4))
        self.path: list[ScanPose] = []  # of the scans that have left the window
        self.start_faults: dict[int, str] = {}  # by segment
        self._config, self._segment = config, 0
        self._waiting: list[WindowFrame] = []  # settled, and not yet in a keyframe
        self._last: WindowFrame | None = None  # the last keyframe's middle scan

    def add(self, frame: BackendFrame) -> list[LocalKeyframe]:
        ended = []
        if frame.segment != self._segment:
            ended = self.finish()
            self.window = Window(self._config, self.window.T_local_odom)
            self._segment = frame.segment
        return ended + self._settle(self.window.add(frame), tuning.KEYFRAME_SCANS)

    def finish(self) -> list[LocalKeyframe]:
        """Use the scans that still wait. The segment ends with them."""
        return self._settle(self.window.finish(), 1)

    def _settle(self, scans: list[WindowFrame], fewest: int) -> list[LocalKeyframe]:
        if scans:
            self.start_faults[self._segment] = self.window.start_fault
        self.path += map(ScanPose.of, scans)
        keep_bounded(self.path)
        self._waiting += scans
        if len(self._waiting) < fewest:
            return []
        scans, self._waiting = self._waiting, []
        centre, last, variances = middle(scans), self._last, None
        if last is not None and last.frame.segment == centre.frame.segment:
            spacing = tuning.KEYFRAME_SPACING_M, tuning.KEYFRAME_SPACING_DEG
            if poses_agree(last.pose, centre.pose, *spacing):
                return []
            travel = centre.frame.state.position - last.frame.state.position
            variances = (centre.frame.drift - carried(last.frame.drift, travel)).diagonal().clip(0)
        self._last = centre
        return [LocalKeyframe(*make_keyframe(scans, self._config), ScanPose.of(centre), variances)]
