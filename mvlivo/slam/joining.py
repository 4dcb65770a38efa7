"""Joining two maps of a graph from a rough pose, where no place was recognised."""

import numpy as np
from scipy.spatial import KDTree

from mvlivo.errors import InputError
from mvlivo.geometry import se3, so3
from mvlivo.slam import tuning
from mvlivo.slam.graph import CONFIRMED_LOOP, Graph
from mvlivo.slam.keyframe import Keyframe
from mvlivo.slam.loops.places import poses_agree
from mvlivo.slam.loops.registration import RegistrationTarget
from mvlivo.slam.loops.smoother import Smoother

_MOST_PAIRS = 20


def rough_join(
    keyframes: list[Keyframe],
    graph: Graph,
    is_own: np.ndarray,
    T_first_own: np.ndarray,
    voxel_size: float,
) -> int:
    """Move these nodes into the first map, and link them. Returns the number of links."""
    own, first = np.flatnonzero(is_own), np.flatnonzero((maps := graph.maps()) == maps[0])
    places = (T_first_own @ graph.poses[own])[:, :3, 3]
    distances, nearest = KDTree(graph.poses[first, :3, 3]).query(places)
    found = []  # the two nodes, the motion between them, and the T_first_own that it gives
    for k in np.argsort(distances)[:_MOST_PAIRS]:
        stored, node = first[nearest[k]], own[k]
        target = RegistrationTarget(keyframes[stored].cloud, voxel_size)
        guess = se3.inverse(graph.poses[stored]) @ T_first_own @ graph.poses[node]
        turns = (
            se3.pose(so3.exp(np.array([0, 0, yaw])), (0, 0, 0)) for yaw in tuning.GUESS_YAWS_RAD
        )
        fits = [target.align(keyframes[node], guess @ turn) for turn in turns]
        if (fit := max(fits, key=lambda each: min(each.overlap, each.share))).is_close:
            T = graph.poses[stored] @ fit.T_target_source @ se3.inverse(graph.poses[node])
            found.append((stored, node, fit.T_target_source, T))

    def agreeing(T: np.ndarray) -> list[tuple[int, int, np.ndarray, np.ndarray]]:
        return [
            each
            for each in found
            if poses_agree(
                T @ graph.poses[each[1]], each[3] @ graph.poses[each[1]], *tuning.CONSISTENT_M_DEG
            )
        ]

    links = max((agreeing(each[3]) for each in found), key=len, default=[])
    if len(links) < min(2, len(own)):
        raise InputError(
            f"Near that pose, {len(links)} of the run's keyframes fit the first map, which is too "
            "few, so nothing has changed. The pose must be right to about a metre and 20 degrees, "
            "and the two maps must overlap."
        )
    graph.poses[own] = links[0][3] @ graph.poses[own]
    for stored, node, motion, _ in links:
        graph.link(stored, node, motion, tuning.CONFIRMED_LOOP_SIGMAS, CONFIRMED_LOOP)
    Smoother(graph, int(own[0]))
    return len(links)
