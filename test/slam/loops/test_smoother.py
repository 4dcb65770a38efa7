"""The pose graph's optimum."""

import numpy as np
import pytest
from poses import chain, random_poses
from scipy.spatial.transform import Rotation

from mvlivo.geometry import se3
from mvlivo.slam.graph import EDGE, LOOP
from mvlivo.slam.loops.smoother import Smoother


@pytest.mark.short_leg
def test_the_smoother_takes_a_right_loop_and_shrugs_off_a_wrong_one():
    rng = np.random.default_rng(0)
    angles = np.linspace(0, 6, 30)
    rotations = Rotation.from_euler("z", angles[:, None]).as_matrix()
    true = np.array([se3.pose(rotation, rotation @ (0, -10, 0)) for rotation in rotations])
    graph = chain(true, random_poses(rng, 29, 1e-3, 1e-2))
    smoother = Smoother(graph)

    def close(first, motion):
        edge = first, 29, motion, np.repeat([2e-3, 0.03], 3), LOOP
        graph.edges = np.append(graph.edges, np.array([edge], EDGE))
        smoother.update()
        return np.linalg.norm((graph.poses[29] - true[29])[:3, 3])

    before = np.linalg.norm((graph.poses[29] - true[29])[:3, 3])
    assert close(0, se3.inverse(true[0]) @ true[29]) < before / 2
    assert close(12, np.eye(4)) < before / 2


@pytest.mark.short_leg
def test_gravity_takes_the_tilt_out_of_a_long_chain():
    true = np.array([se3.pose(np.eye(3), (10.0 * k, 0, 0)) for k in range(100)])
    pitch = se3.pose(Rotation.from_euler("y", 1e-3).as_matrix(), np.zeros(3))
    graph = chain(true, pitch)
    assert abs(graph.poses[-1, 2, 3]) > 40
    Smoother(graph)
    assert np.abs(graph.poses[:, 2, 3]).max() < 3
