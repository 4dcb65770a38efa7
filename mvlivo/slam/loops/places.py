"""Which stored keyframe shows the place of a new one, and exactly how the two lie."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.slam.keyframe import Keyframe
from mvlivo.slam.loops.appearance import likeness
from mvlivo.slam.loops.btc import TriangleIndex
from mvlivo.slam.loops.free_space import intrusion
from mvlivo.slam.loops.quatro import solve_yaw_and_shift
from mvlivo.slam.loops.registration import Target
from mvlivo.slam.loops.scan_context import most_alike

_BTC_SHORTLIST, _MOST_PAIRS = 4, 150
_PAIR_TOLERANCE_M = 0.5
_LEAST_PAIRS, _PAIRS_TO_PROPOSE = 5, 8
_RADIUS_M = 10.0
_LEAST_SUPPORT = 10.0  # planes that face each direction
_WORST_TILT = np.radians(3)
_LEAST_LIKENESS = 0.3
_WORST_INTRUSION = 0.035
_WITNESSES, _AGREEMENT = 3, (0.7, 2.0)  # metres and degrees


class Candidate(NamedTuple):
    detector: str
    node: int
    guess: np.ndarray  # T_stored_query


class Match(NamedTuple):
    node: int
    T_stored_query: np.ndarray


class Places:
    def __init__(self, keyframes: list[Keyframe], edge: float) -> None:
        self.keyframes, self._edge = list(keyframes), edge
        self._triangles = TriangleIndex([keyframe.keypoints for keyframe in keyframes])

    def add(self, keyframe: Keyframe) -> None:
        self.keyframes.append(keyframe)
        self._triangles.add([keyframe.keypoints])

    def find(
        self, query: Keyframe, allowed: np.ndarray, believed: dict[int, np.ndarray]
    ) -> Match | None:
        """The first candidate that passes. `believed` holds T_stored_query, where it is known."""
        tried: list[Candidate] = []
        for candidate in self.candidates(query, allowed, believed):
            if any(_same(candidate, other) for other in tried):
                continue
            tried.append(candidate)
            if (match := self.verify(query, candidate, believed.get(candidate.node))) is not None:
                return match
        return None

    def candidates(
        self, query: Keyframe, allowed: np.ndarray, believed: dict[int, np.ndarray]
    ) -> Iterator[Candidate]:
        """At most one from each detector, among the indices `allowed`."""
        if not len(allowed):
            return
        votes = self._triangles.votes(query.keypoints)

        def proposal(detector: str, index: int, fallback: np.ndarray) -> Candidate:
            pose, pairs = self._coarse_pose(query, index, votes[index])
            return Candidate(detector, index, pose if pairs >= _LEAST_PAIRS else fallback)

        distances = {i: np.linalg.norm(believed[i][:3, 3]) for i in allowed if i in believed}
        if (
            distances
            and distances[nearest := min(distances, key=distances.__getitem__)] < _RADIUS_M
        ):
            yield proposal("radius", int(nearest), believed[nearest])

        # Right pairs gather many votes each, where chance scatters them.
        scores = (votes.max(2)[allowed].astype(int) ** 2).sum(1)
        shortlist = allowed[np.argsort(-scores, kind="stable")[:_BTC_SHORTLIST]]
        poses = {int(i): self._coarse_pose(query, i, votes[i]) for i in shortlist}
        best = max(poses, key=lambda i: poses[i][1])
        if poses[best][1] >= _PAIRS_TO_PROPOSE:
            yield Candidate("btc", best, poses[best][0])

        contexts = np.array([self.keyframes[i].context for i in allowed])
        if (alike := most_alike(query.context, contexts)) is not None:
            turn = se3.pose(so3.exp(np.array([0, 0, alike[1]])), np.zeros(3))
            yield proposal("scan_context", int(allowed[alike[0]]), turn)

    def verify(
        self, query: Keyframe, candidate: Candidate, believed: np.ndarray | None
    ) -> Match | None:
        stored = self.keyframes[candidate.node]
        fit = Target(stored.cloud, self._edge).align(query, candidate.guess)
        pose = fit.T_target_source
        if not fit.is_close or fit.support < _LEAST_SUPPORT:
            return None
        if pose[2, 2] < np.cos(min(_WORST_TILT + query.tilt_doubt + stored.tilt_doubt, 1)):
            return None
        # Traffic intrudes too, so this is asked only of a match that the path does not bear out.
        expected = believed is not None and agree(believed, pose, *_AGREEMENT)
        if not expected and intrusion(query, stored, pose, self._edge) > _WORST_INTRUSION:
            return None
        if query.picture and stored.picture:
            alike = likeness(query.picture, stored.picture, pose, query.cloud)
            if alike is not None and alike < _LEAST_LIKENESS:
                return None
        return Match(candidate.node, pose)

    def _coarse_pose(
        self, query: Keyframe, index: int, votes: np.ndarray
    ) -> tuple[np.ndarray, int]:
        ours, theirs = np.nonzero(votes)
        best = np.argsort(votes[ours, theirs], kind="stable")[-_MOST_PAIRS:]
        return solve_yaw_and_shift(
            query.keypoints["position"][ours[best]].astype(float),
            self.keyframes[index].keypoints["position"][theirs[best]].astype(float),
            _PAIR_TOLERANCE_M,
        )


class Witnesses:
    """A match that would move the rig far counts only once its successors bear it out."""

    def __init__(self) -> None:
        self._claims: list[np.ndarray] = []  # T_map_local, by each of the last matches

    def confirm(self, T_map_keyframe: np.ndarray, T_local_keyframe: np.ndarray) -> bool:
        others = sum(
            agree(claim @ T_local_keyframe, T_map_keyframe, *_AGREEMENT) for claim in self._claims
        )
        claim = T_map_keyframe @ se3.inverse(T_local_keyframe)
        confirmed = others + 1 >= _WITNESSES
        self._claims = [] if confirmed else [*self._claims[-2 * _WITNESSES :], claim]
        return confirmed


def agree(first: np.ndarray, second: np.ndarray, metres: float, degrees: float) -> bool:
    gap = se3.inverse(first) @ second
    turn = np.degrees(np.linalg.norm(so3.log(gap[:3, :3])))
    return bool(np.linalg.norm(gap[:3, 3]) < metres and turn < degrees)


def _same(first: Candidate, second: Candidate) -> bool:
    return first.node == second.node and agree(first.guess, second.guess, 1.0, 3.0)
