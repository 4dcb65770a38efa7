"""Loops through drift, and between runs."""

import numpy as np
from laps import side_by_side
from runs import ate

from mvlivo.geometry import se3, so3
from mvlivo.slam.ba.global_ba import adjust_globally
from mvlivo.slam.graph import ODOMETRY, PROVEN_LOOP, Graph
from mvlivo.slam.loops.loop_closer import LoopCloser
from mvlivo.slam.loops.places import poses_agree


def closed_through(mapped, drift_m):
    drifted, closer = mapped.local.copy(), LoopCloser([], Graph(), 0.5)
    drifted[:, :3, 3] += np.linspace(0, drift_m, len(drifted))[:, None] * (0.8, 0.6, 0)
    for number, (keyframe, pose) in enumerate(zip(mapped.keyframes, drifted, strict=True)):
        closer.add(keyframe, pose, follows=number > 0)
    return closer.graph


def test_a_loop_is_closed_through_drift_of_a_twelfth_of_the_way(mapped):
    graph = closed_through(mapped, 3.6)
    assert PROVEN_LOOP in graph.edges["kind"]
    poses = adjust_globally(mapped.keyframes, graph, 0, 0.5, 0.03).poses
    assert ate(poses[:, :3, 3], mapped.true[:, :3, 3]) < 0.01


def test_more_drift_than_the_way_allows_is_no_loop(mapped):
    assert (closed_through(mapped, 10.0).edges["kind"] == ODOMETRY).all()


ELSEWHERE = se3.pose(so3.exp(np.array([0, 0, 1.0])), np.array([40.0, -7, 0]))


def after_a_run(stored, graph, keyframes, poses):
    closer = LoopCloser(stored, graph.copy(), 0.5)
    for number, (keyframe, pose) in enumerate(zip(keyframes, poses, strict=True)):
        closer.add(keyframe, pose, follows=number > 0)
    everything = closer.places.keyframes
    return everything, adjust_globally(everything, closer.graph, len(stored), 0.5, 0.03)


def test_later_runs_neither_tilt_an_atlas_nor_loosen_its_links(here):
    _, keyframes, first = here
    tilt = se3.pose(so3.exp(np.radians([1.0, 0, 0])), np.zeros(3))  # gravity was judged otherwise
    stored, graph = keyframes, first.copy()
    graph.nodes["up"] = graph.nodes["up"] @ tilt[:3, :3]
    for _ in range(2):
        stored, graph = after_a_run(stored, graph, keyframes[:3], ELSEWHERE @ first.poses[:3])
    assert np.abs(graph.poses[0] - first.poses[0]).max() < 1e-4
    older, newer = graph.edges["sigmas"][graph.edges["kind"] == PROVEN_LOOP]
    assert (older == newer).all()


def test_a_third_run_joins_two_maps_even_where_they_overlap(here):
    _, keyframes, graph = here
    moved = graph.copy()
    moved.poses[:] = ELSEWHERE @ graph.poses
    _, joined = after_a_run(2 * keyframes, side_by_side(graph, moved), keyframes, moved.poses)
    assert len(set(joined.maps())) == 1
    for pose, true in zip(joined.poses, np.tile(graph.poses, (3, 1, 1)), strict=True):
        assert poses_agree(pose, true, 0.02, 0.1)
