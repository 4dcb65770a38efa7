"""The pose graph's optimum, kept up to date by GTSAM's iSAM2 (Yu et al., Sec. 3.3)."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from mvlivo.extras import require
from mvlivo.geometry import se3
from mvlivo.slam import tuning
from mvlivo.slam.graph import LOOP, Graph


class Smoother:
    """Writes its estimate into the graph's poses."""

    def __init__(self, graph: Graph, stored: int | None = None) -> None:
        """The first `stored` nodes are those of earlier runs; by default, all that it has now."""
        self._graph, self._stored = graph, len(graph.nodes) if stored is None else stored
        self.start_over()

    def start_over(self) -> None:
        """Optimise in a batch. A large correction needs that, and so do two maps that join."""
        gtsam = _gtsam()
        self._nodes = self._edges = 0
        factors, values = self._new_factors()
        if self._nodes:
            values = gtsam.LevenbergMarquardtOptimizer(factors, values).optimize()
        settings = gtsam.ISAM2Params()
        settings.setRelinearizeThreshold(tuning.RELINEARISE_THRESHOLD)
        settings.setFactorization("QR")  # the sigmas span many orders of magnitude
        settings.relinearizeSkip = 1
        self._isam = gtsam.ISAM2(settings)
        self._isam.update(factors, values)
        self._read()

    def update(self) -> None:
        """Take in the nodes and edges that have been appended."""
        looped = (self._graph.edges["kind"][self._edges :] == LOOP).any()
        self._isam.update(*self._new_factors())
        if looped:  # without a loop, a new node moves no other by more than noise
            self._isam.update()
            self._read()

    def _read(self) -> None:
        if self._nodes:
            self._graph.poses[: self._nodes] = _poses(
                self._isam.calculateEstimate(), range(self._nodes)
            )

    def _new_factors(self) -> tuple[Any, Any]:
        graph, held = self._graph, {}
        # A map's first node fixes its frame. Only a new map's tilt is left to gravity.
        for i in np.unique(graph.maps(), return_index=True)[1]:
            held[i] = np.full(6, tuning.HELD_POSE_SIGMA)
            if i >= self._stored and graph.nodes["tilt_sigma"][i] < np.inf:
                held[i][:2] = tuning.FIRST_TILT_SIGMA_RAD
        nodes, edges = range(self._nodes, len(graph.nodes)), graph.edges[self._edges :]
        self._nodes, self._edges = len(graph.nodes), len(graph.edges)
        return _factors(graph, nodes, edges, held)


def relative_covariance(graph: Graph, first: int, second: int) -> np.ndarray:
    """Of the second node's rotation and position, in its own axes, if the first is known."""
    maps = graph.maps()
    is_in_map = maps == maps[first]
    nodes, edges = np.flatnonzero(is_in_map), graph.edges[is_in_map[graph.edges["first"]]]
    problem = _factors(graph, nodes, edges, {first: np.full(6, tuning.HELD_POSE_SIGMA)})
    return np.array(_gtsam().Marginals(*problem).marginalCovariance(second))


def fitted_to_fixes(
    graph: Graph, is_in_map: np.ndarray, fixes: np.ndarray, sharing: float
) -> np.ndarray | None:
    """A map's poses under fixes whose places are in its own frame, `sharing` of which count once.

    The first pose stays. None if that explains them no better than a rigid move of the map does.
    """
    gtsam, nodes = _gtsam(), np.flatnonzero(is_in_map)
    edges, results = graph.edges[is_in_map[graph.edges["first"]]], []
    stiff = edges.copy()
    stiff["sigmas"] = np.minimum(edges["sigmas"], tuning.KEYFRAME_STEP_SIGMAS)
    # Its knee lies where a single fix is an outlier.
    loss = gtsam.noiseModel.mEstimator.Cauchy.Create(tuning.GNSS_OUTLIER_SIGMAS / sharing**0.5)
    for each in (stiff, edges):
        factors, values = _factors(graph, nodes, each, {nodes[0]: tuning.GNSS_FRAME_SIGMAS})
        for node, antenna, place, sigmas in fixes:
            noise = gtsam.noiseModel.Diagonal.Sigmas(sigmas * sharing**0.5)
            noise = gtsam.noiseModel.Robust.Create(loss, noise)
            factors.add(gtsam.GPSFactorArm(node, place.copy(), antenna.copy(), noise))
        values = gtsam.LevenbergMarquardtOptimizer(factors, values).optimize()
        results.append((factors.error(values), _poses(values, nodes)))
    (rigid_cost, _), (cost, poses) = results
    if 2 * (rigid_cost - cost) < tuning.GNSS_BENDING_CHI2:
        return None
    poses = se3.levelled(graph.poses[nodes[0]] @ se3.inverse(poses[0])) @ poses
    poses[:, :3, 3] += graph.poses[nodes[0], :3, 3] - poses[0, :3, 3]
    return poses


def _factors(
    graph: Graph, nodes: Collection[int], edges: np.ndarray, held: dict[int, np.ndarray]
) -> tuple[Any, Any]:
    """GTSAM's factors and values. `held` gives the sigmas of the nodes that stay where they are."""
    gtsam = _gtsam()
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    diagonal = gtsam.noiseModel.Diagonal.Sigmas
    # Release 4.3 renamed it, but Python 3.10 has only a preview of that.
    attitude = getattr(gtsam, "AttitudeFactorPose3", None) or gtsam.Pose3AttitudeFactor
    for i in nodes:
        pose, up, tilt_sigma = graph.nodes[i]
        values.insert(i, gtsam.Pose3(pose.copy()))
        if i in held:
            factors.add(gtsam.PriorFactorPose3(i, values.atPose3(i), diagonal(held[i])))
        if tilt_sigma < np.inf:
            inflated = tuning.TILT_SIGMA_INFLATION * tilt_sigma
            noise = diagonal(np.full(2, np.hypot(inflated, tuning.TILT_SIGMA_FLOOR_RAD)))
            world_up = gtsam.Unit3(np.array([0.0, 0, 1]))
            factors.add(attitude(i, world_up, noise, gtsam.Unit3(up.copy())))
    for first, second, motion, sigmas, kind in edges:
        noise = diagonal(sigmas.copy())
        if kind == LOOP:
            cauchy = gtsam.noiseModel.mEstimator.Cauchy.Create(tuning.EDGE_CAUCHY_SIGMAS)
            noise = gtsam.noiseModel.Robust.Create(cauchy, noise)
        factors.add(gtsam.BetweenFactorPose3(first, second, gtsam.Pose3(motion.copy()), noise))
    return factors, values


def _poses(values: Any, nodes: Iterable[int]) -> np.ndarray:
    return np.array([values.atPose3(i).matrix() for i in nodes])


def _gtsam() -> Any:
    return require("gtsam", "slam", "SLAM")
