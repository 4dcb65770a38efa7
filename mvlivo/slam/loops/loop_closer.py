"""Growing the pose graph keyframe by keyframe, and deciding which loops to believe."""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.slam import tuning
from mvlivo.slam.graph import EDGE, GUESS, LOOP, NODE, ODOMETRY, PROVEN_LOOP, Graph
from mvlivo.slam.keyframe import Keyframe
from mvlivo.slam.loops.places import Match, PlaceDatabase, TemporalConsistency
from mvlivo.slam.loops.smoother import Smoother


class Search(NamedTuple):
    allowed: np.ndarray  # the indices of the keyframes that would make a loop
    predicted: dict[int, np.ndarray]  # T_stored_query, for those in the query's frame
    travel: np.ndarray  # to each keyframe, through the graph


class LoopCloser:
    def __init__(self, keyframes: list[Keyframe], graph: Graph, voxel_size: float) -> None:
        """Starts from the keyframes and the graph of earlier runs, if there are any."""
        self.places, self.graph = PlaceDatabase(keyframes, voxel_size), graph
        self.first = len(keyframes)  # of this run
        self._smoother = Smoother(graph)
        self._loop_consistency = TemporalConsistency()
        self._join_consistency = TemporalConsistency()
        self._last: np.ndarray | None = None  # the newest keyframe's local pose
        self._odometer: list[float] = []  # for each keyframe since the last restart

    def add(self, keyframe: Keyframe, T_local_keyframe: np.ndarray, follows: bool) -> None:
        """`follows` says that the odometry has run unbroken since the last keyframe."""
        search = self.append(keyframe, T_local_keyframe, follows)
        # What is not linked yet is searched by itself, or an easy loop nearby would hide it.
        linked = np.isfinite(search.travel[search.allowed])
        for among in (search.allowed[~linked], search.allowed[linked]):
            match = self.places.find(keyframe, among, search.predicted)
            if match and self._close(match, search.travel[match.node], T_local_keyframe):
                break
        else:
            self._smoother.update()
        self.places.add(keyframe)

    def append(self, keyframe: Keyframe, T_local_keyframe: np.ndarray, follows: bool) -> Search:
        """Hang a node on the last one, and say where a loop could lead from it."""
        graph, index = self.graph, len(self.graph.nodes)
        pose, length = T_local_keyframe, 0.0
        if self._last is not None:
            motion = se3.inverse(self._last) @ T_local_keyframe
            pose, length = graph.poses[-1] @ motion, float(np.linalg.norm(motion[:3, 3]))
            sigmas = tuning.KEYFRAME_STEP_SIGMAS + length * tuning.KEYFRAME_STEP_SIGMAS_PER_M
            sigmas = sigmas * (tuning.DEGENERATE_EDGE_INFLATION if keyframe.degenerate.any() else 1)
            if follows:
                self._link(index - 1, index, motion, sigmas, ODOMETRY)
            else:
                self._link(index - 1, index, motion, tuning.RESTART_SIGMAS, GUESS)
        self._odometer = [*self._odometer, self._odometer[-1] + length] if follows else [0.0]
        node = np.array([(pose, (0, 0, 1), keyframe.tilt_sigma)], NODE)
        graph.nodes, self._last = np.append(graph.nodes, node), T_local_keyframe
        return self._search()

    def _search(self) -> Search:
        graph, index = self.graph, len(self.graph.nodes) - 1
        relative = np.linalg.inv(graph.poses[:-1]) @ graph.poses[-1]
        distances = np.linalg.norm(relative[:, :3, 3], axis=1)
        travel = graph.travel_from(index)[:-1]  # takes the short cuts that loops offer
        driven = np.full(index, np.inf)  # takes none, and ends at the last restart
        *earlier, now = self._odometer
        driven[index - len(earlier) :] = now - np.array(earlier)
        # What lies just behind on the way is no loop, and nor is what no drift could bring near.
        allowed = (driven > tuning.LOOP_MIN_TRAVEL_M) & (driven > 2 * distances)
        allowed &= distances < tuning.LOOP_MAX_DISTANCE_M + tuning.MAX_DRIFT_SHARE * travel
        maps = graph.maps()
        predicted = {int(i): relative[i] for i in np.flatnonzero(allowed & (maps[:-1] == maps[-1]))}
        return Search(np.flatnonzero(allowed), predicted, travel)

    def _close(self, match: Match, travel: float, T_local_keyframe: np.ndarray) -> bool:
        """Make the match a loop, if the drift that it implies can be believed.

        The limit is a share of the way between the two, as in Voxel-SLAM's Sec. VIII-A.
        """
        graph, index = self.graph, len(self.graph.nodes) - 1
        found = graph.poses[match.node] @ match.T_stored_query
        drift = se3.inverse(graph.poses[index]) @ found
        translation, rotation = np.linalg.norm(drift[:3, 3]), np.linalg.norm(so3.log(drift[:3, :3]))
        linked = travel < np.inf
        usual = (
            linked
            and translation < tuning.USUAL_DRIFT_M + tuning.USUAL_DRIFT_SHARE * travel
            and rotation < tuning.USUAL_DRIFT_RAD
        )
        if not usual:
            if translation > tuning.MAX_DRIFT_M + tuning.MAX_DRIFT_SHARE * travel:
                return False
            consistency = self._loop_consistency if linked else self._join_consistency
            if not consistency.confirm(found, T_local_keyframe):
                return False
        if not linked:
            self._join(match.node, found @ se3.inverse(graph.poses[index]))
        kind, sigmas = (
            (LOOP, tuning.LOOP_SIGMAS) if usual else (PROVEN_LOOP, tuning.PROVEN_LOOP_SIGMAS)
        )
        self._link(match.node, index, match.T_stored_query, sigmas, kind)
        if usual:
            self._smoother.update()
        else:
            self._smoother.start_over()
        return True

    def _join(self, stored: int, correction: np.ndarray) -> None:
        """Move the newest node's part of the graph onto the stored node's, or the reverse."""
        graph, maps = self.graph, self.graph.maps()
        ours, theirs = maps == maps[-1], maps == maps[stored]
        if maps[-1] == maps[stored]:  # two segments of one map
            ours, theirs = (np.isfinite(graph.travel_from(i)) for i in (len(maps) - 1, stored))
        if ours.argmax() < theirs.argmax():  # the older keeps its frame
            ours, correction = theirs, se3.inverse(correction)
        graph.poses[ours] = correction @ graph.poses[ours]

    def _link(self, *fields: object) -> None:
        self.graph.edges = np.append(self.graph.edges, np.array([fields], EDGE))
