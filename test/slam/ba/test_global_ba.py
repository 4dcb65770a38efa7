"""The global adjustment's hierarchy, on simulated runs."""

import numpy as np
from laps import side_by_side

from mvlivo.geometry import se3
from mvlivo.slam import tuning
from mvlivo.slam.ba.global_ba import adjust_globally
from mvlivo.slam.graph import EDGE, LOOP, ODOMETRY


def test_no_submap_of_the_hierarchy_straddles_two_runs(here, other_world, monkeypatch):
    """The first run ends in another yard than the second begins, so no plane ties those two."""
    for name, value in {
        "GLOBAL_MAX_POSES": 15,
        "SUBMAP_KEYFRAMES": 3,
        "SUBMAP_MARGIN_KEYFRAMES": 1,
    }.items():
        monkeypatch.setattr(tuning, name, value)
    _, keyframes, graph = here
    far = other_world[2].copy()
    far.poses[:] = se3.pose(np.eye(3), np.array([200.0, 0, 0])) @ far.poses
    whole = side_by_side(side_by_side(graph, far), graph)
    count, second = len(keyframes), len(keyframes) + len(far.nodes)
    for first, other, kind in ((count - 1, count, ODOMETRY), (0, second, LOOP)):
        motion = se3.inverse(whole.poses[first]) @ whole.poses[other]
        link = np.array([(first, other, motion, np.full(6, 1e-3), kind)], EDGE)
        whole.edges = np.append(whole.edges, link)
    everything = keyframes + other_world[1] + keyframes
    whole = adjust_globally(everything, whole, second, 0.5, 0.03)
    true = whole.poses.copy()
    whole.poses[second:, :3, 3] += 0.03  # as the pose graph may leave it
    poses = adjust_globally(everything, whole, second, 0.5, 0.03).poses
    assert np.abs(poses - true).max() < 0.005
