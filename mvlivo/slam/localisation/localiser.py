"""Following the rig through a map that stays as it is."""

from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3, so3
from mvlivo.geometry.earth import Georeference
from mvlivo.measurements import Trajectory
from mvlivo.slam import tuning
from mvlivo.slam.ba.window import WindowFrame
from mvlivo.slam.backend_frame import BackendFrame
from mvlivo.slam.corrections import (
    Corrections,
    ScanPose,
    Status,
    interpolate_corrections,
    keep_bounded,
)
from mvlivo.slam.keyframe import Keyframe, make_keyframe, middle
from mvlivo.slam.localisation.prior_map import PriorMap


class PoseGuess(NamedTuple):
    """Roughly where a frame of the rig is in the map. Its height may be far off."""

    position: np.ndarray
    yaw: float  # of its x axis
    T_imu_frame: np.ndarray


class LocalisationResult(NamedTuple):
    corrections: Corrections | None  # None if the place was never found
    causal: Trajectory  # the poses as they were known at the time
    facts: dict[str, object]
    georeference: Georeference | None = None


class Localiser:
    def __init__(self, config: Config, prior: PriorMap) -> None:
        self._config, self._prior = config, prior
        prior.begin_run()
        self._guess: PoseGuess | None = None
        if start := config.slam.initial_pose:
            self._guess = PoseGuess(np.array(start[:3]), np.radians(start[3]), np.eye(4))
        self._T_map_odom_guess: np.ndarray | None = None  # until a fit replaces it
        self._waiting: list[WindowFrame] = []
        self._path: list[ScanPose] = []
        self._anchors: list[ScanPose] = []
        self._found: list[np.ndarray] = []  # T_map_odom at each anchor
        self._causal: list[tuple[int, np.ndarray]] = []
        self._misses = self._losses = 0
        self._fit = 0.0

    def set_guess(self, guess: PoseGuess) -> None:
        """It applies to the next scan."""
        self._guess = guess

    def add(self, frame: BackendFrame) -> Status:
        if self._path and self._path[-1].segment != frame.segment:
            self._waiting = []
            self._miss(tuning.MISSES_TO_LOSE)  # the last fit was from before the restart
        scan = WindowFrame.after(frame, np.eye(4), self._config.map.voxel_size_m)
        if self._guess is not None:
            self._T_map_odom_guess, self._guess = _guessed_T_map_odom(self._guess, scan.pose), None
        self._path.append(ScanPose.of(scan))
        keep_bounded(self._path)
        keep_bounded(self._anchors, self._found)
        keep_bounded(self._causal)
        self._waiting.append(scan)
        if len(self._waiting) >= tuning.KEYFRAME_SCANS:
            self.finish()
        if not self._found:
            return Status(None, "Searching for the place in the map", True, fit=0.0)
        if self._lost:
            return Status(
                self._found[-1], "Lost: the scans do not fit the stored map", True, fit=self._fit
            )
        self._causal.append((frame.stamp_ns, self._found[-1] @ scan.pose))
        return Status(self._found[-1], "Localised", False, self._prior.georeference, fit=self._fit)

    def finish(self) -> None:
        """Use the scans that wait."""
        scans, self._waiting = self._waiting, []
        if len(scans) < tuning.KEYFRAME_SCANS // 2:
            return
        keyframe, T_odom_keyframe = make_keyframe(scans, self._config)
        found = self._locate(keyframe, T_odom_keyframe)
        self._fit = self._prior.last_fit
        if found is None:
            self._miss(1)
        else:
            self._anchors.append(ScanPose.of(middle(scans)))
            self._found.append(found @ se3.inverse(T_odom_keyframe))
            self._misses, self._T_map_odom_guess = 0, None

    def result(self) -> LocalisationResult:
        poses = np.array([pose for _, pose in self._causal]).reshape(-1, 4, 4)
        causal = Trajectory(np.array([stamp for stamp, _ in self._causal], np.int64), poses)
        facts: dict[str, object] = {"found": bool(self._found), "times_lost": self._losses}
        if not self._found:
            return LocalisationResult(None, causal, facts)
        first_ns = self._causal[0][0] if self._causal else self._path[-1].stamp_ns
        facts["found_after_s"] = round((first_ns - self._path[0].stamp_ns) * 1e-9, 1)
        facts["share_of_scans_localized"] = round(len(poses) / len(self._path), 3)
        corrections = interpolate_corrections(self._path, self._anchors, np.array(self._found))
        return LocalisationResult(corrections, causal, facts, self._prior.georeference)

    @property
    def _lost(self) -> bool:
        return not self._found or self._misses >= tuning.MISSES_TO_LOSE

    def _miss(self, count: int) -> None:
        was_lost = self._lost
        self._misses += count
        self._losses += self._lost and not was_lost

    def _locate(self, keyframe: Keyframe, T_odom_keyframe: np.ndarray) -> np.ndarray | None:
        """T_map_keyframe: near the user's guess, or else near the last fit, or else anywhere."""
        guesses = [each @ T_odom_keyframe for each in self._found[-1:]]
        if self._T_map_odom_guess is not None:
            guesses = self._around(self._T_map_odom_guess @ T_odom_keyframe, keyframe) + guesses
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
            for yaw in tuning.GUESS_YAWS_RAD
            for height in ((0, lift) if abs(lift) > tuning.GUESS_HEIGHT_TOLERANCE_M else (0,))
        ]


def _guessed_T_map_odom(guess: PoseGuess, T_odom_imu: np.ndarray) -> np.ndarray:
    """Both frames are level, so only the yaw is taken from the guess."""
    frame = T_odom_imu @ guess.T_imu_frame
    rotation = so3.exp(np.array([0, 0, guess.yaw - np.arctan2(frame[1, 0], frame[0, 0])]))
    return se3.pose(rotation, guess.position - rotation @ frame[:3, 3])


def _ground(cloud: np.ndarray) -> float:
    """The height of the lowest points near the origin; NaN if there are none."""
    heights = cloud[np.hypot(cloud[:, 0], cloud[:, 1]) < tuning.GROUND_REACH_M, 2]
    return float(np.percentile(heights, 5)) if len(heights) else np.nan
