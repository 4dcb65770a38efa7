"""The pose graph's optimum, kept up to date by GTSAM's iSAM2 (Yu et al., Sec. 3.3)."""

from typing import Any

import numpy as np

from mvlivo.extras import require
from mvlivo.slam import tuning
from mvlivo.slam.graph import LOOP, Graph


class Smoother:
    """Writes its estimate into the graph's poses."""

    def __init__(self, graph: Graph) -> None:
        self._gtsam, self._graph = require("gtsam", "slam", "SLAM"), graph
        self._stored = len(graph.nodes)  # those of earlier runs
        self.start_over()

    def start_over(self) -> None:
        """Optimise in a batch. A large correction needs that, and so do two maps that join."""
        gtsam = self._gtsam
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
        values = self._isam.calculateEstimate()
        for i in range(self._nodes):
            self._graph.poses[i] = values.atPose3(i).matrix()

    def _new_factors(self) -> tuple[Any, Any]:
        gtsam, graph = self._gtsam, self._graph
        factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        diagonal = gtsam.noiseModel.Diagonal.Sigmas
        # Release 4.3 renamed it, but Python 3.10 has only a preview of that.
        attitude = getattr(gtsam, "AttitudeFactorPose3", None) or gtsam.Pose3AttitudeFactor
        firsts = np.unique(graph.maps(), return_index=True)[1]
        for i in range(self._nodes, len(graph.nodes)):
            pose, up, tilt_sigma = graph.nodes[i]
            values.insert(i, gtsam.Pose3(pose.copy()))
            if i in firsts:  # it fixes its map's frame; only a new map's tilt is left to gravity
                held = np.full(6, tuning.HELD_POSE_SIGMA)
                if i >= self._stored and tilt_sigma < np.inf:
                    held[:2] = tuning.FIRST_TILT_SIGMA_RAD
                factors.add(gtsam.PriorFactorPose3(i, values.atPose3(i), diagonal(held)))
            if tilt_sigma < np.inf:
                inflated = tuning.TILT_SIGMA_INFLATION * tilt_sigma
                noise = diagonal(np.full(2, np.hypot(inflated, tuning.TILT_SIGMA_FLOOR_RAD)))
                world_up = gtsam.Unit3(np.array([0.0, 0, 1]))
                factors.add(attitude(i, world_up, noise, gtsam.Unit3(up.copy())))
        for first, second, motion, sigmas, kind in graph.edges[self._edges :]:
            noise = diagonal(sigmas.copy())
            if kind == LOOP:
                cauchy = gtsam.noiseModel.mEstimator.Cauchy.Create(tuning.EDGE_CAUCHY_SIGMAS)
                noise = gtsam.noiseModel.Robust.Create(cauchy, noise)
            factors.add(gtsam.BetweenFactorPose3(first, second, gtsam.Pose3(motion.copy()), noise))
        self._nodes, self._edges = len(graph.nodes), len(graph.edges)
        return factors, values
