"""Random poses, a pose graph along them, and comparing them."""

import numpy as np
from scipy.spatial.transform import Rotation

from mvlivo.geometry import se3
from mvlivo.slam.graph import EDGE, NODE, ODOMETRY, Graph


def assert_near(poses, truth, metres, degrees):
    errors = np.linalg.inv(truth) @ poses
    assert np.linalg.norm(errors[:, :3, 3], axis=1).max() < metres
    assert np.degrees(Rotation.from_matrix(errors[:, :3, :3]).magnitude()).max() < degrees


def random_poses(rng, count, rotation=1.0, translation=3.0):
    rotations = Rotation.from_rotvec(rng.normal(0, rotation, (count, 3))).as_matrix()
    return np.array(list(map(se3.pose, rotations, rng.normal(0, translation, (count, 3)))))


def chain(true, errors, sigmas=(1e-3, 1e-2)):
    """A graph whose steps are each off by one of `errors`."""
    steps, poses = np.linalg.inv(true[:-1]) @ true[1:] @ errors, [true[0]]
    for step in steps:
        poses.append(poses[-1] @ step)
    edges = [(k, k + 1, step, np.repeat(sigmas, 3), ODOMETRY) for k, step in enumerate(steps)]
    nodes = [(pose, level[2, :3], 1e-3) for pose, level in zip(poses, true, strict=True)]
    return Graph(np.array(nodes, NODE), np.array(edges, EDGE))
