"""The pose graph's optimum, kept up to date by GTSAM's iSAM2."""

from typing import Any

import numpy as np

from mvlivo.extras import require
from mvlivo.slam.graph import LOOP, Graph

_CAUCHY_WIDTH = 3.0  # deviations
_HELD, _FIRST_TILT_DOUBT = 1e-5, 1e-2
# The filter's errors in gravity last for many keyframes, so each counts for far less than it says.
_TILT_INFLATION, _LEAST_TILT_DOUBT = 5.0, np.radians(0.5)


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
        factors, values = self._news()
        if self._nodes:
            values = gtsam.LevenbergMarquardtOptimizer(factors, values).optimize()
        settings = gtsam.ISAM2Params()
        settings.setRelinearizeThreshold(0.005)
        settings.setFactorization("QR")  # the deviations span many orders of magnitude
        settings.relinearizeSkip = 1
        self._isam = gtsam.ISAM2(settings)
        self._isam.update(factors, values)
        self._read()

    def update(self) -> None:
        """Take in the nodes and edges that have been appended."""
        looped = (self._graph.edges["kind"][self._edges :] == LOOP).any()
        self._isam.update(*self._news())
        if looped:  # without a loop, a new node moves no other by more than noise
            self._isam.update()
            self._read()

    def _read(self) -> None:
        values = self._isam.calculateEstimate()
        for i in range(self._nodes):
            self._graph.poses[i] = values.atPose3(i).matrix()

    def _news(self) -> tuple[Any, Any]:
        gtsam, graph = self._gtsam, self._graph
        factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        sigmas = gtsam.noiseModel.Diagonal.Sigmas
        # Release 4.3 renamed it, but Python 3.10 has only a preview of that.
        attitude = getattr(gtsam, "AttitudeFactorPose3", None) or gtsam.Pose3AttitudeFactor
        firsts = np.unique(graph.maps(), return_index=True)[1]
        for i in range(self._nodes, len(graph.nodes)):
            pose, up, doubt = graph.nodes[i]
            values.insert(i, gtsam.Pose3(pose.copy()))
            if i in firsts:  # it fixes its map's frame; only a new map's tilt is left to gravity
                may_tilt = i >= self._stored and doubt < np.inf
                held = np.repeat([_FIRST_TILT_DOUBT if may_tilt else _HELD, _HELD], [2, 4])
                factors.add(gtsam.PriorFactorPose3(i, values.atPose3(i), sigmas(held)))
            if doubt < np.inf:
                noise = sigmas(np.full(2, np.hypot(_TILT_INFLATION * doubt, _LEAST_TILT_DOUBT)))
                world_up = gtsam.Unit3(np.array([0.0, 0, 1]))
                factors.add(attitude(i, world_up, noise, gtsam.Unit3(up.copy())))
        for first, second, motion, deviations, kind in graph.edges[self._edges :]:
            noise = sigmas(deviations.copy())
            if kind == LOOP:
                cauchy = gtsam.noiseModel.mEstimator.Cauchy.Create(_CAUCHY_WIDTH)
                noise = gtsam.noiseModel.Robust.Create(cauchy, noise)
            factors.add(gtsam.BetweenFactorPose3(first, second, gtsam.Pose3(motion.copy()), noise))
        self._nodes, self._edges = len(graph.nodes), len(graph.edges)
        return factors, values
