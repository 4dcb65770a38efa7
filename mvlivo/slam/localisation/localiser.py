"""Following the rig through a map that stays as it is."""

from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3, so3
from mvlivo.measurements import Trajectory
from mvlivo.slam.ba.window import WindowFrame
from mvlivo.slam.backend_frame import BackendFrame
from mvlivo.slam.corrections import Corrections, Status, Waypoint, spread
from mvlivo.slam.keyframe import SCANS, Keyframe, make_keyframe, middle
from mvlivo.slam.localisation.prior_map import PriorMap

_MISSES_TO_LOSE = 3
_HINT_YAWS = np.radians([0, 20, -20])
_GROUND_REACH_M = 8.0


class Hint(NamedTuple):
    """Roughly where a frame of the rig is in the map. Its height may be far off."""

    position: np.ndarray
    yaw: float  # of its x axis
    T_imu_frame: np.ndarray


class Localised(NamedTuple):
    corrections: Corrections | None  # None if the place was never found
    causal: Trajectory  # the poses as they were known at the time
    facts: dict[str, object]


class Localiser:
    def __init__(self, config: Config, prior: PriorMap) -> None:
        self._config, self._prior = config, prior
        prior.begin_run()
        self._hint: Hint | None = None
        if start := config.slam.initial_pose:
            self._hint = Hint(np.array(start[:3]), np.radians(start[3]), np.eye(4))
        self._hinted: np.ndarray | None = None  # T_map_odom by the hint, until a fit replaces it
        self._waiting: list[WindowFrame] = []
        self._path: list[Waypoint] = []
        self._anchors: list[Waypoint] = []
        self._fixes: list[np.ndarray] = []  # T_map_odom at each anchor
        self._causal: dict[int, np.ndarray] = {}
        self._misses = self._losses = 0

    def suggest(self, hint: Hint) -> None:
        """It applies to the next scan."""
        self._hint = hint

    def add(self, sample: BackendFrame) -> Status:
        if self._path and self._path[-1].segment != sample.segment:
            self._waiting = []
            self._miss(_MISSES_TO_LOSE)  # the last fix was for the odometry before its restart
        member = WindowFrame.after(sample, np.eye(4), self._config.map.voxel_size_m)
        if self._hint is not None:
            self._hinted, self._hint = _as_hinted(self._hint, member.pose), None
        self._path.append(Waypoint.of(member))
        self._waiting.append(member)
        if len(self._waiting) >= SCANS:
            self.finish()
        if not self._fixes:
            return Status(None, "Searching for the place in the map", lost=True)
        if self._lost:
            return Status(self._fixes[-1], "Lost: the scans do not fit the stored map", lost=True)
        self._causal[sample.stamp_ns] = self._fixes[-1] @ member.pose
        return Status(self._fixes[-1], "Localised")

    def finish(self) -> None:
        """Use the scans that wait."""
        members, self._waiting = self._waiting, []
        if len(members) < SCANS // 2:
            return
        keyframe, T_odom_keyframe = make_keyframe(members, self._config)
        if (found := self._locate(keyframe, T_odom_keyframe)) is None:
            self._miss(1)
        else:
            self._anchors.append(Waypoint.of(middle(members)))
            self._fixes.append(found @ se3.inverse(T_odom_keyframe))
            self._misses, self._hinted = 0, None

    def conclude(self) -> Localised:
        poses = np.array(list(self._causal.values())).reshape(-1, 4, 4)
        causal = Trajectory(np.array(list(self._causal), np.int64), poses)
        facts: dict[str, object] = {"found": bool(self._fixes), "times_lost": self._losses}
        if not self._fixes:
            return Localised(None, causal, facts)
        first_ns = next(iter(self._causal), self._path[-1].stamp_ns)
        facts["found_after_s"] = round((first_ns - self._path[0].stamp_ns) * 1e-9, 1)
        facts["share_of_scans_localized"] = round(len(poses) / len(self._path), 3)
        return Localised(spread(self._path, self._anchors, np.array(self._fixes)), causal, facts)

    @property
    def _lost(self) -> bool:
        return not self._fixes or self._misses >= _MISSES_TO_LOSE

    def _miss(self, count: int) -> None:
        was_lost = self._lost
        self._misses += count
        self._losses += self._lost and not was_lost

    def _locate(self, keyframe: Keyframe, T_odom_keyframe: np.ndarray) -> np.ndarray | None:
        """T_map_keyframe: near the hint, or else near the last fix, or else anywhere."""
        guesses = [fix @ T_odom_keyframe for fix in self._fixes[-1:]]
        if self._hinted is not None:
            guesses = self._around(self._hinted @ T_odom_keyframe, keyframe) + guesses
        for guess in guesses:
            if (found := self._prior.fit(keyframe, guess)) is not None:
                return found
        return self._prior.recognise(keyframe, T_odom_keyframe) if self._lost else None

    def _around(self, guess: np.ndarray, keyframe: Keyframe) -> list[np.ndarray]:
        """The guess turned either way, at its own height and set on the map's ground."""
        position = guess[:3, 3]
        lift = _ground(self._prior.around(position)) - _ground(keyframe.cloud)
        return [
            se3.pose(so3.exp(np.array([0, 0, yaw])) @ guess[:3, :3], position + (0, 0, height))
            for yaw in _HINT_YAWS
            for height in ((0, lift) if abs(lift) > 0.5 else (0,))
        ]


def _as_hinted(hint: Hint, T_odom_imu: np.ndarray) -> np.ndarray:
    """T_map_odom. Both frames are level, so only the yaw is taken from the hint."""
    frame = T_odom_imu @ hint.T_imu_frame
    turn = so3.exp(np.array([0, 0, hint.yaw - np.arctan2(frame[1, 0], frame[0, 0])]))
    return se3.pose(turn, hint.position - turn @ frame[:3, 3])


def _ground(cloud: np.ndarray) -> float:
    """The height of the lowest points near the origin; NaN if there are none."""
    heights = cloud[np.hypot(cloud[:, 0], cloud[:, 1]) < _GROUND_REACH_M, 2]
    return float(np.percentile(heights, 5)) if len(heights) else np.nan
