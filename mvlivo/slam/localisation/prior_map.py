"""The maps to localise in: a plain cloud, or an atlas, in which places can also be recognised."""

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.geometry.earth import Georeference
from mvlivo.slam import tuning
from mvlivo.slam.ba.clusters import cluster_points
from mvlivo.slam.georeferencing import place_on_earth
from mvlivo.slam.graph import Graph
from mvlivo.slam.keyframe import Keyframe
from mvlivo.slam.loops.places import PlaceDatabase, TemporalConsistency
from mvlivo.slam.loops.registration import RegistrationTarget


class PriorMap:
    last_fit = 0.0  # the share of the last keyframe that fitted
    georeference: Georeference | None = None

    def __init__(self, cloud: np.ndarray, voxel_size: float) -> None:
        self.cloud = cluster_points(cloud, voxel_size)["mean"].copy()  # one point a voxel
        self._voxel_size = voxel_size
        self._target: tuple[np.ndarray, RegistrationTarget] | None = None

    def begin_run(self) -> None:
        """Forget what the last run has found. The node keeps one map for all its runs."""

    def around(self, position: np.ndarray) -> np.ndarray:
        """The points near a position, relative to it: the map may lie far from its origin."""
        offsets = self.cloud - position
        if len(offsets) <= tuning.PRIOR_MAP_POINTS:
            return offsets
        distances = np.einsum("ij,ij->i", offsets[:, :2], offsets[:, :2])
        return offsets[
            np.argpartition(distances, tuning.PRIOR_MAP_POINTS)[: tuning.PRIOR_MAP_POINTS]
        ]

    def fit(self, keyframe: Keyframe, guess: np.ndarray) -> np.ndarray | None:
        """T_map_keyframe, if the keyframe fits the map near the guess."""
        if (
            self._target is None
            or np.linalg.norm(self._target[0] - guess[:3, 3]) > tuning.PRIOR_MAP_REUSE_M
        ):
            self._target = (
                guess[:3, 3].copy(),
                RegistrationTarget(self.around(guess[:3, 3]), self._voxel_size),
            )
        origin, target = self._target
        local = se3.pose(guess[:3, :3], guess[:3, 3] - origin)
        fit = target.align(keyframe, local)
        self.last_fit = min(fit.overlap, fit.share)
        if not fit.is_close:
            return None
        # Where the LiDAR is degenerate, GICP slides at random, and the guess is better.
        change = se3.inverse(local) @ fit.T_target_source
        error = np.concatenate([so3.log(change[:3, :3]), change[:3, 3]])
        error -= keyframe.degenerate @ error
        return guess @ se3.pose(so3.exp(error[:3]), error[3:])

    def recognise(self, keyframe: Keyframe, T_odom_keyframe: np.ndarray) -> np.ndarray | None:
        """T_map_keyframe without a guess. A plain cloud has no descriptors for that."""
        return None


class AtlasMap(PriorMap):
    """Its cloud is that of one of the atlas's maps: the first, until a place is recognised."""

    def __init__(self, keyframes: list[Keyframe], graph: Graph, voxel_size: float) -> None:
        self._places, self._voxel_size = PlaceDatabase(keyframes, voxel_size), voxel_size
        self._graph, self._maps, self._map = graph, graph.maps(), -1
        self.begin_run()

    def begin_run(self) -> None:
        sizes = np.bincount(self._maps)[self._maps]
        self._allowed = np.flatnonzero(sizes >= min(tuning.PRIOR_MAP_MIN_KEYFRAMES, sizes.max()))
        self._consistency = TemporalConsistency()
        self._enter(0)

    def fit(self, keyframe: Keyframe, guess: np.ndarray) -> np.ndarray | None:
        if (found := super().fit(keyframe, guess)) is not None:
            self._stay()
        return found

    def recognise(self, keyframe: Keyframe, T_odom_keyframe: np.ndarray) -> np.ndarray | None:
        match = self._places.find(keyframe, self._allowed, {})
        if match is None:
            return None
        found = self._graph.poses[match.node] @ match.T_stored_query
        if not self._consistency.confirm(found, T_odom_keyframe):
            return None
        self._enter(match.node)
        self._stay()
        self.last_fit = match.overlap
        return found

    def _stay(self) -> None:
        """All poses of a run are in one frame, so it looks at no other map from now on."""
        self._allowed = np.flatnonzero(self._maps == self._map)

    def _enter(self, node: int) -> None:
        if self._maps[node] == self._map:
            return
        self._map, keyframes, poses = self._maps[node], self._places.keyframes, self._graph.poses
        self.georeference = place_on_earth(self._graph, node, may_bend=False)
        nodes = np.flatnonzero(self._maps == self._map)
        placed = [se3.apply(poses[i], keyframes[i].cloud) for i in nodes]
        super().__init__(np.concatenate(placed), self._voxel_size)
