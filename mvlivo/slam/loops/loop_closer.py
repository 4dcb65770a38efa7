"""Growing the pose graph keyframe by keyframe, and deciding which loops to believe."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.slam import tuning
from mvlivo.slam.ba.revisit import adjust_to_stored
from mvlivo.slam.graph import CONFIRMED_LOOP, GUESS, LOOP, NODE, ODOMETRY, Graph
from mvlivo.slam.keyframe import Keyframe
from mvlivo.slam.loops.free_space import contradicts
from mvlivo.slam.loops.places import Match, PlaceDatabase, TemporalConsistency
from mvlivo.slam.loops.smoother import Smoother, relative_covariance


class Search(NamedTuple):
    allowed: np.ndarray  # the indices of the keyframes that would make a loop
    predicted: dict[int, np.ndarray]  # T_stored_query, for those in the query's frame
    travel: np.ndarray  # to each keyframe, through the graph


class Tie(NamedTuple):
    """How a keyframe hangs on the graph: by a node of its own, or on a revisit by an older one."""

    node: int
    T_node_local: np.ndarray
    looped: int = -1  # the node that it closed a loop with


@dataclass
class _Probation:
    """A confirmed loop and those that followed it, for as long as they can be taken back."""

    first_edge: int
    ties: int = 1  # since it, its own included
    contradictions: int = 0  # in a row


class LoopCloser:
    def __init__(
        self, keyframes: list[Keyframe], graph: Graph, voxel_size: float, thickness: float
    ) -> None:
        """Starts from the keyframes and the graph of earlier runs, if there are any."""
        self.places, self.graph = PlaceDatabase(keyframes, voxel_size), graph
        self.first = len(keyframes)  # of this run
        self.ties: list[Tie] = []
        self.loops = self.loops_taken_back = 0
        self._voxel_size, self._thickness = voxel_size, thickness
        self._smoother = Smoother(graph)
        self._loop_consistency = TemporalConsistency()
        self._join_consistency = TemporalConsistency()
        self._probation: _Probation | None = None
        self._last_position, self._odometer = np.zeros(3), 0.0
        self._drift_share = 0.0  # of the way, that loops have shown beyond the odometry's own word
        self._made_at: dict[int, float] = {}  # the odometer at each node since the last restart

    def add(
        self, keyframe: Keyframe, T_local_keyframe: np.ndarray, step_variances: np.ndarray | None
    ) -> None:
        """The variances are the odometry's since the last keyframe, or None after a restart."""
        search = self.append(keyframe, T_local_keyframe, step_variances)
        if self._takes_loops_back(keyframe, search):
            search = self._search()
        # What is not linked yet is searched by itself, or an easy loop nearby would hide it.
        linked = np.isfinite(search.travel[search.allowed])
        for among in (search.allowed[~linked], search.allowed[linked]):
            match = self.places.find(keyframe, among, search.predicted)
            if match and (kind := self._kind_of(match, keyframe, search, T_local_keyframe)):
                self._close(match, kind, keyframe, search, T_local_keyframe)
                return
        self._smoother.update()
        self.places.add(keyframe)

    def append(
        self, keyframe: Keyframe, T_local_keyframe: np.ndarray, step_variances: np.ndarray | None
    ) -> Search:
        """Hang a node on the last one, and say where a loop could lead from it."""
        graph, index, pose = self.graph, len(self.graph.nodes), T_local_keyframe
        length = float(np.linalg.norm(pose[:3, 3] - self._last_position))
        if self.ties:
            last, T_node_local, _ = self.ties[-1]
            motion = T_node_local @ T_local_keyframe
            pose = graph.poses[last] @ motion
            if step_variances is None:
                self.graph.link(last, index, motion, tuning.RESTART_SIGMAS, GUESS)
                self._made_at = {}
            else:
                sigmas = tuning.KEYFRAME_STEP_SIGMAS + length * tuning.KEYFRAME_STEP_SIGMAS_PER_M
                sigmas[3:] += length * self._drift_share
                self.graph.link(last, index, motion, np.sqrt(sigmas**2 + step_variances), ODOMETRY)
        self._last_position, self._odometer = T_local_keyframe[:3, 3], self._odometer + length
        self._made_at[index] = self._odometer
        graph.nodes = np.append(
            graph.nodes, np.array([(pose, (0, 0, 1), keyframe.tilt_sigma)], NODE)
        )
        self.ties.append(Tie(index, se3.inverse(T_local_keyframe)))
        return self._search()

    def revise(self, change: Callable[[Keyframe], Keyframe]) -> None:
        """Apply it to this run's keyframes so far."""
        self.places.keyframes[self.first :] = map(change, self.places.keyframes[self.first :])

    def _search(self) -> Search:
        graph, index = self.graph, len(self.graph.nodes) - 1
        relative = np.linalg.inv(graph.poses[:-1]) @ graph.poses[-1]
        distances = np.linalg.norm(relative[:, :3, 3], axis=1)
        travel = graph.travel_from(index)[:-1]  # takes the short cuts that loops offer
        driven = self._odometer - np.array([self._made_at.get(i, -np.inf) for i in range(index)])
        # What lies just behind on the way is no loop, and nor is what no drift could bring near.
        allowed = (driven > tuning.LOOP_MIN_TRAVEL_M) & (driven > 2 * distances)
        allowed &= distances < tuning.LOOP_MAX_DISTANCE_M + tuning.SEARCH_TRAVEL_SHARE * travel
        maps = graph.maps()
        predicted = {int(i): relative[i] for i in np.flatnonzero(allowed & (maps[:-1] == maps[-1]))}
        return Search(np.flatnonzero(allowed), predicted, travel)

    def _kind_of(
        self, match: Match, keyframe: Keyframe, search: Search, T_local_keyframe: np.ndarray
    ) -> int | None:
        """Which edge the match makes, if the drift that it implies can be believed."""
        found = self.graph.poses[match.node] @ match.T_stored_query
        if np.isinf(travel := search.travel[match.node]):
            return (
                CONFIRMED_LOOP if self._join_consistency.confirm(found, T_local_keyframe) else None
            )
        gap = se3.inverse(self.graph.poses[-1]) @ found
        drift, size = np.append(so3.log(gap[:3, :3]), gap[:3, 3]), math.hypot(*gap[:3, 3])
        usual_m = tuning.USUAL_DRIFT_M + tuning.USUAL_DRIFT_SHARE * travel
        is_unturned = math.hypot(*drift[:3]) < tuning.USUAL_DRIFT_RAD
        if is_unturned and size < usual_m + self._drift_share * travel:
            return LOOP if size < usual_m else CONFIRMED_LOOP
        covariance = relative_covariance(self.graph, match.node, len(self.graph.nodes) - 1)
        usual = np.repeat([tuning.USUAL_DRIFT_RAD, usual_m], 3)
        gate = tuning.DRIFT_GATE_SIGMAS**2 * covariance + 2 * np.diag(usual**2)
        is_likely = drift @ np.linalg.solve(gate, drift) < 1
        # A twin of the place is the likelier cause of more, unless the graph's pose cannot be.
        if not (is_likely or self._contradicts(keyframe, match.node, search.predicted[match.node])):
            return None
        if not self._loop_consistency.confirm(
            found, T_local_keyframe, tuning.CONSISTENT_DRIFT_SHARE * size
        ):
            return None
        if not is_likely:
            self._loosen_steps(size / travel)
        return CONFIRMED_LOOP

    def _loosen_steps(self, share: float) -> None:
        """The odometry has drifted by this share of the way without knowing, and may go on so."""
        edges, self._drift_share = self.graph.edges, self._drift_share + share
        own = (edges["kind"] == ODOMETRY) & (edges["second"] >= self.first)
        lengths = np.linalg.norm(edges["T_first_second"][own, :3, 3], axis=1, keepdims=True)
        edges["sigmas"][own, 3:] += share * lengths

    def _close(
        self,
        match: Match,
        kind: int,
        keyframe: Keyframe,
        search: Search,
        T_local_keyframe: np.ndarray,
    ) -> None:
        graph, index = self.graph, len(self.graph.nodes) - 1
        sizes = self._voxel_size, self._thickness
        motion = adjust_to_stored(keyframe, match, self.places.keyframes, graph, *sizes)
        self.ties[-1] = self.ties[-1]._replace(looped=match.node)
        self.loops += 1
        if kind == LOOP and self._is_revisit(match):
            graph.nodes, graph.edges = graph.nodes[:-1], graph.edges[:-1]
            self.ties[-1] = Tie(match.node, motion @ se3.inverse(T_local_keyframe), match.node)
            return
        if kind == LOOP:
            self.graph.link(match.node, index, motion, tuning.LOOP_SIGMAS, LOOP)
            self._smoother.update()
        else:
            if np.isinf(search.travel[match.node]):
                found = graph.poses[match.node] @ motion
                self._join(match.node, found @ se3.inverse(graph.poses[index]))
            self._probation = _Probation(len(graph.edges))
            self.graph.link(match.node, index, motion, tuning.CONFIRMED_LOOP_SIGMAS, CONFIRMED_LOOP)
            self._smoother.start_over()
        self.places.add(keyframe)

    def _is_revisit(self, match: Match) -> bool:
        """Whether the graph has learnt all that it can here, so that no keyframe need be kept."""
        recent = self.ties[-tuning.REVISIT_LOOPS :]
        return (
            self._probation is None
            and sum(tie.looped >= 0 for tie in recent) > tuning.REVISIT_LOOPS // 2
            and match.overlap > tuning.REVISIT_OVERLAP
            and not self.places.keyframes[match.node].is_distorted
        )

    def _takes_loops_back(self, keyframe: Keyframe, search: Search) -> bool:
        """Drop the loops on probation if only with them the graph contradicts what is seen."""
        if (probation := self._probation) is None:
            return False
        probation.ties += 1
        if not search.predicted:
            return False
        loops = sum(tie.looped >= 0 for tie in self.ties[-probation.ties :])
        node = min(search.predicted, key=lambda i: np.linalg.norm(search.predicted[i][:3, 3]))
        if not self._contradicts(keyframe, node, search.predicted[node]):
            probation.contradictions = 0
            self._probation = probation if loops < tuning.PROBATION_LOOPS else None
            return False
        probation.contradictions += 1
        if probation.contradictions < tuning.CONSISTENT_MATCHES:
            return False
        rival = self.graph.copy()
        is_loop = np.isin(rival.edges["kind"], (LOOP, CONFIRMED_LOOP))
        rival.edges = rival.edges[~is_loop | (np.arange(len(is_loop)) < probation.first_edge)]
        Smoother(rival, self.first)
        is_linked = np.isfinite(rival.travel_from(node)[-1])
        if is_linked and self._contradicts(
            keyframe, node, se3.inverse(rival.poses[node]) @ rival.poses[-1]
        ):
            return False
        self.graph.nodes, self.graph.edges, self._probation = rival.nodes, rival.edges, None
        self._smoother.start_over()
        self.ties[-probation.ties :] = [Tie(*tie[:2]) for tie in self.ties[-probation.ties :]]
        self.loops, self.loops_taken_back = self.loops - loops, self.loops_taken_back + loops
        return True

    def _contradicts(self, keyframe: Keyframe, node: int, T_stored_query: np.ndarray) -> bool:
        return contradicts(keyframe, self.places.keyframes[node], T_stored_query, self._voxel_size)

    def _join(self, stored: int, correction: np.ndarray) -> None:
        """Move the newest node's part of the graph onto the stored node's, or the reverse."""
        graph, maps = self.graph, self.graph.maps()
        ours, theirs = maps == maps[-1], maps == maps[stored]
        if maps[-1] == maps[stored]:  # two segments of one map
            ours, theirs = (np.isfinite(graph.travel_from(i)) for i in (len(maps) - 1, stored))
        if ours.argmax() < theirs.argmax():  # the older keeps its frame
            ours, correction = theirs, se3.inverse(correction)
        graph.poses[ours] = correction @ graph.poses[ours]
