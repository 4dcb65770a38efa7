"""Voxel-SLAM's long-term association: on a revisit, the earlier keyframes around the
place come back as a local map, and the new one is adjusted against their planes."""

import numpy as np

from mvlivo.geometry import se3
from mvlivo.slam import tuning
from mvlivo.slam.ba.clusters import concatenated, transformed
from mvlivo.slam.ba.plane_factor import PlaneFactor, Surfaces
from mvlivo.slam.ba.relative_factor import RelativeFactor
from mvlivo.slam.ba.solver import Bundle, adjust
from mvlivo.slam.graph import ODOMETRY, Graph
from mvlivo.slam.keyframe import Keyframe
from mvlivo.slam.loops.places import Match


def adjust_to_stored(
    query: Keyframe,
    match: Match,
    keyframes: list[Keyframe],
    graph: Graph,
    voxel_size: float,
    thickness: float,
) -> np.ndarray:
    """A better T_stored_query than GICP's."""
    # Only the steps of its own visit place a keyframe to millimetres.
    steps = Graph(graph.nodes, graph.edges[graph.edges["kind"] == ODOMETRY])
    travel = steps.travel_from(match.node)[: len(keyframes)]
    nearest = np.argsort(travel, kind="stable")[: tuning.RECALLED_KEYFRAMES]
    T_stored_map = se3.inverse(graph.poses[match.node])
    recalled = [
        transformed(keyframes[i].surfaces.clusters, T_stored_map @ graph.poses[i])
        for i in nearest[np.isfinite(travel[nearest])]
    ]
    surfaces = [
        Surfaces(concatenated(recalled), np.zeros((6, 6))),
        query.surfaces,
    ]
    bundle = Bundle(np.array([np.eye(4), match.T_stored_query]))
    whiteners = np.diag(1 / tuning.LOOP_SIGMAS)[None]
    prior = RelativeFactor(np.array([0]), np.array([1]), match.T_stored_query[None], whiteners)
    planes = PlaneFactor(surfaces, bundle.poses, voxel_size, thickness)
    adjust(bundle, [planes, prior], tuning.ROUND_ITERATIONS)
    return se3.inverse(bundle.poses[0]) @ bundle.poses[1]
