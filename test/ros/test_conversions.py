"""Estimates as ROS messages."""

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not installed; `make test` sets it up")

from scipy.spatial.transform import Rotation

from mvlivo.geometry import se3
from mvlivo.ros import conversions


def test_covariances_move_to_the_base_frame(short_clean):
    rng, estimate = np.random.default_rng(0), short_clean.estimates[50]
    T_imu_base = se3.pose(Rotation.from_rotvec([1, 2, 0.5]).as_matrix(), (2, -1, 0.5))
    T = estimate.T_world_imu
    errors = rng.multivariate_normal(np.zeros(6), estimate.pose_covariance, 20_000)
    bases = (
        T[:3, 3]
        + errors[:, :3]
        + Rotation.from_rotvec(errors[:, 3:]).apply(T[:3, :3] @ T_imu_base[:3, 3])
    )
    covariance = conversions.odometry(estimate, T_imu_base, "odom", "base").pose.covariance.reshape(
        6, 6
    )
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    assert np.allclose(
        whiten @ np.cov(np.c_[bases, errors[:, 3:]].T) @ whiten.T, np.eye(6), atol=0.05
    )
