"""Which stored keyframe shows the place of a new one, and exactly how the two lie."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.slam import tuning
from mvlivo.slam.keyframe import Keyframe
from mvlivo.slam.loops.appearance import correlation
from mvlivo.slam.loops.btc import TriangleIndex
from mvlivo.slam.loops.features import Features, find_features, paired
from mvlivo.slam.loops.free_space import free_space_violation
from mvlivo.slam.loops.quatro import solve_yaw_and_translation
from mvlivo.slam.loops.registration import RegistrationTarget
from mvlivo.slam.loops.scan_context import most_similar


class Candidate(NamedTuple):
    detector: str
    node: int
    guess: np.ndarray  # T_stored_query


class Match(NamedTuple):
    node: int
    T_stored_query: np.ndarray
    overlap: float  # the share of the query's points that the stored keyframe has too


class PlaceDatabase:
    def __init__(self, keyframes: list[Keyframe], voxel_size: float) -> None:
        self.keyframes, self._voxel_size = list(keyframes), voxel_size
        self._triangles = TriangleIndex([keyframe.keypoints for keyframe in keyframes])
        self._features: dict[int, Features] = {}  # found when they are first needed

    def add(self, keyframe: Keyframe) -> None:
        self.keyframes.append(keyframe)
        self._triangles.add([keyframe.keypoints])

    def find(
        self, query: Keyframe, allowed: np.ndarray, predicted: dict[int, np.ndarray]
    ) -> Match | None:
        """The first candidate that passes. `predicted` holds T_stored_query, where it is known."""
        tried: list[Candidate] = []
        for candidate in self.candidates(query, allowed, predicted):
            if any(_same(candidate, other) for other in tried):
                continue
            tried.append(candidate)
            if (match := self.verify(query, candidate, predicted.get(candidate.node))) is not None:
                return match
        return None

    def candidates(
        self, query: Keyframe, allowed: np.ndarray, predicted: dict[int, np.ndarray]
    ) -> Iterator[Candidate]:
        """At most one from each detector, among the indices `allowed`."""
        if not len(allowed):
            return
        votes = self._triangles.votes(query.keypoints)

        def proposal(detector: str, index: int, fallback: np.ndarray) -> Candidate:
            pose, pairs = self._coarse_pose(query, index, votes[index])
            return Candidate(
                detector, index, pose if pairs >= tuning.QUATRO_MIN_PAIRS else fallback
            )

        distances = {i: np.linalg.norm(predicted[i][:3, 3]) for i in allowed if i in predicted}
        nearest = min(distances, key=distances.__getitem__, default=None)
        if nearest is not None and distances[nearest] < tuning.SEARCH_RADIUS_M:
            yield proposal("radius", int(nearest), predicted[nearest])

        # Right pairs gather many votes each, where chance scatters them.
        scores = (votes.max(2)[allowed].astype(int) ** 2).sum(1)
        shortlist = allowed[np.argsort(-scores, kind="stable")[: tuning.BTC_SHORTLIST]]
        poses = {int(i): self._coarse_pose(query, i, votes[i]) for i in shortlist}
        best = max(poses, key=lambda i: poses[i][1])
        if poses[best][1] >= tuning.BTC_MIN_PAIRS:
            yield Candidate("btc", best, poses[best][0])

        contexts = np.array([self.keyframes[i].context for i in allowed])
        if (found := most_similar(query.context, contexts)) is not None:
            index, yaw = found
            guess = se3.pose(so3.exp(np.array([0, 0, yaw])), np.zeros(3))
            yield proposal("scan_context", int(allowed[index]), guess)

        yield from self._by_appearance(query, allowed)

    def verify(
        self, query: Keyframe, candidate: Candidate, predicted: np.ndarray | None
    ) -> Match | None:
        stored = self.keyframes[candidate.node]
        fit = RegistrationTarget(stored.cloud, self._voxel_size).align(query, candidate.guess)
        pose = fit.T_target_source
        if not fit.is_close or fit.support < tuning.LOOP_MIN_PLANES:
            return None
        max_tilt = tuning.LOOP_MAX_TILT_RAD + query.tilt_sigma + stored.tilt_sigma
        if pose[2, 2] < np.cos(min(max_tilt, 1)):
            return None
        # Traffic violates free space too, so a match that the graph predicts is exempt.
        if predicted is None or not poses_agree(predicted, pose, *tuning.CONSISTENT_M_DEG):
            violation = free_space_violation(query, stored, pose, self._voxel_size)
            if violation > tuning.FREE_SPACE_MAX_VIOLATION:
                return None
        if query.thumbnail and stored.thumbnail:
            similarity = correlation(query.thumbnail, stored.thumbnail, pose, query.cloud)
            if similarity is not None and similarity < tuning.APPEARANCE_MIN_CORRELATION:
                return None
        return Match(candidate.node, pose, fit.overlap)

    def _by_appearance(self, query: Keyframe, allowed: np.ndarray) -> Iterator[Candidate]:
        if not len((ours := find_features(query)).positions):
            return
        for i in set(allowed.tolist()) - self._features.keys():
            self._features[i] = find_features(self.keyframes[i])
        pairs = {i: paired(ours, self._features[i]) for i in allowed.tolist()}
        shortlist = sorted(pairs, key=lambda i: -len(pairs[i][0]))[: tuning.BTC_SHORTLIST]
        poses = {
            i: solve_yaw_and_translation(*pairs[i], tuning.QUATRO_TOLERANCE_M) for i in shortlist
        }
        best = max(poses, key=lambda i: poses[i][1])
        if poses[best][1] >= tuning.ORB_MIN_PAIRS:
            yield Candidate("orb", best, poses[best][0])

    def _coarse_pose(
        self, query: Keyframe, index: int, votes: np.ndarray
    ) -> tuple[np.ndarray, int]:
        ours, theirs = np.nonzero(votes)
        best = np.argsort(votes[ours, theirs], kind="stable")[-tuning.QUATRO_MAX_PAIRS :]
        return solve_yaw_and_translation(
            query.keypoints["position"][ours[best]].astype(float),
            self.keyframes[index].keypoints["position"][theirs[best]].astype(float),
            tuning.QUATRO_TOLERANCE_M,
        )


class TemporalConsistency:
    """A match that would move the rig far counts only once later matches agree with it."""

    def __init__(self) -> None:
        self._corrections: list[np.ndarray] = []  # T_map_local, by each of the last matches

    def confirm(
        self, T_map_keyframe: np.ndarray, T_local_keyframe: np.ndarray, slack_m: float = 0.0
    ) -> bool:
        metres, degrees = tuning.CONSISTENT_M_DEG
        others = sum(
            poses_agree(correction @ T_local_keyframe, T_map_keyframe, metres + slack_m, degrees)
            for correction in self._corrections
        )
        correction = T_map_keyframe @ se3.inverse(T_local_keyframe)
        confirmed = others + 1 >= tuning.CONSISTENT_MATCHES
        self._corrections = (
            [] if confirmed else [*self._corrections[-2 * tuning.CONSISTENT_MATCHES :], correction]
        )
        return confirmed


def poses_agree(first: np.ndarray, second: np.ndarray, metres: float, degrees: float) -> bool:
    gap = se3.inverse(first) @ second
    angle = np.degrees(np.linalg.norm(so3.log(gap[:3, :3])))
    return bool(np.linalg.norm(gap[:3, 3]) < metres and angle < degrees)


def _same(first: Candidate, second: Candidate) -> bool:
    return first.node == second.node and poses_agree(
        first.guess, second.guess, *tuning.SAME_GUESS_M_DEG
    )
