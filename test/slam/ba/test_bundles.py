"""Bundle adjustment, against direct computation and finite differences."""

from copy import deepcopy

import numpy as np
import pytest
from numerics import SEEDS, finite_differences, random_imu, random_rotation, random_state
from poses import chain, random_poses

from mvlivo.config.sections import ImuConfig
from mvlivo.geometry import se3
from mvlivo.odometry.esikf.propagation import advance
from mvlivo.odometry.esikf.state import Belief
from mvlivo.slam import tuning
from mvlivo.slam.ba import global_ba
from mvlivo.slam.ba.association import FixedClusters, find_planes
from mvlivo.slam.ba.clusters import cluster_points, merged_by_group, transformed
from mvlivo.slam.ba.imu_factor import ImuFactor, preintegrate
from mvlivo.slam.ba.plane_factor import PlaneFactor, Surfaces
from mvlivo.slam.ba.relative_factor import RelativeFactor
from mvlivo.slam.ba.solver import Bundle, adjust
from mvlivo.slam.ba.visual_factor import Observations, VisualFactor
from mvlivo.slam.graph import LOOP
from mvlivo.slam.keyframe import Keyframe
from mvlivo.slam.loops.smoother import Smoother

CONSTRAINED = np.zeros((6, 6))


def stepped(bundle, error):
    result = deepcopy(bundle)
    result.step(error)
    return result


def room(rng, count=6000, noise=0.005):
    """Points on a floor and two walls, which keep clear of the voxels' faces."""
    points = rng.uniform(1.1, 7.9, (count, 3))
    points[np.arange(count), np.arange(count) % 3] = rng.normal(-0.75, noise, count)
    return points


def seen_from(pose, points, degenerate=CONSTRAINED):
    return Surfaces(transformed(cluster_points(points, 0.5), se3.inverse(pose)), degenerate)


@pytest.mark.short_leg
@pytest.mark.parametrize("seed", SEEDS)
def test_pooled_and_moved_clusters_have_their_points_moments(seed):
    rng = np.random.default_rng(seed)
    points, pose = rng.normal(5000, [2, 1, 0.1], (500, 3)), random_poses(rng, 1)[0]
    clusters = transformed(cluster_points(points, 0.5), pose)
    (total,) = merged_by_group(clusters, np.zeros(len(clusters), int), 1)
    points = se3.apply(pose, points)
    assert total["weight"] == 500 and np.allclose(total["mean"], points.mean(0), rtol=0, atol=1e-5)
    assert np.allclose(total["covariance"], np.cov(points.T, bias=True), atol=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_plane_factor_equals_the_schur_complement_over_the_points(seed):
    rng = np.random.default_rng(seed)
    poses, parts = random_poses(rng, 3), []
    for _ in poses:
        part = rng.normal(0, [0.25, 0.25, 0.01], (200, 3)).clip(-0.7, 0.7) + rng.normal(0, 0.05, 3)
        part[:, 2] -= part[:, 2].mean()  # so that the robust weights stay 1
        parts.append(part + 1)
    surfaces = list(map(seen_from, poses, parts))
    information, gradient = np.zeros((18, 18)), np.zeros(18)
    PlaneFactor(surfaces, poses, 0.5, 0.4)(Bundle(poses), information, gradient)

    centre = np.concatenate(parts).mean(0)
    variances, axes = np.linalg.eigh(np.cov(np.concatenate(parts).T, bias=True))

    def heights(error):
        now = stepped(Bundle(poses), error[:18]).poses @ np.linalg.inv(poses)
        points = np.concatenate(list(map(se3.apply, now, parts)))
        return (points - centre) @ (axes @ (1, *error[18:20])) + error[20]

    J = finite_differences(heights, 21) / np.sqrt(variances[0] + 0.1**2)
    H, g = J.T @ J, J.T @ heights(np.zeros(21)) / np.sqrt(variances[0] + 0.1**2)
    eliminate = H[:18, 18:] @ np.linalg.inv(H[18:, 18:])
    assert np.allclose(information, H[:18, :18] - eliminate @ H[18:, :18], rtol=2e-3, atol=2.0)
    assert np.allclose(gradient, g[:18] - eliminate @ g[18:], rtol=2e-2, atol=0.05)
    assert np.abs(gradient).max() > 1


@pytest.mark.short_leg
@pytest.mark.parametrize("seed", SEEDS)
def test_planes_bring_disturbed_poses_back(seed):
    rng = np.random.default_rng(seed)
    true = random_poses(rng, 4)
    surfaces = [seen_from(pose, room(rng)) for pose in true]
    bundle = stepped(
        Bundle(true), np.r_[np.zeros(6), rng.normal(0, np.tile([0.005] * 3 + [0.04] * 3, 3))]
    )
    assert np.abs(bundle.poses - true).max() > 0.03
    for thickness in (0.24, 0.03):
        adjust(bundle, [PlaneFactor(surfaces, bundle.poses, 0.5, thickness)], 5)
    assert np.abs(bundle.poses - true).max() < 0.002


def test_a_degenerate_direction_gets_nothing_from_the_planes():
    rng = np.random.default_rng(0)
    poses, degenerate = random_poses(rng, 2), np.diag([0, 0, 0, 1.0, 0, 0])
    surfaces = [seen_from(poses[0], room(rng)), seen_from(poses[1], room(rng), degenerate)]
    information = np.zeros((12, 12))
    PlaneFactor(surfaces, poses, 0.5, 0.03)(Bundle(poses), information, np.zeros(12))
    along, across = (np.r_[np.zeros(9), poses[1, :3, axis]] for axis in (0, 1))
    assert np.abs(information @ along).max() < 1e-3 and across @ information @ across > 1e5


def test_fixed_clusters_join_the_planes_until_the_rig_has_travelled_on():
    rng, fixed = np.random.default_rng(0), FixedClusters(0.5)
    fixed.add(cluster_points(room(rng), 0.5), travel=0.0)
    few = cluster_points(room(rng, 9), 0.5)
    assert (find_planes(few, 0.5, 0.03).of_cluster < 0).all()
    assert (find_planes(few, 0.5, 0.03, fixed).of_cluster >= 0).all()
    far = cluster_points(room(rng) + 100, 0.5)
    fixed.add(far, travel=20.0)
    fixed.add(far[:1], travel=50.0)
    assert (find_planes(few, 0.5, 0.03, fixed).of_cluster < 0).all()
    assert find_planes(far, 0.5, 0.03, fixed).fixed["weight"].sum() > 5900


@pytest.mark.parametrize("seed", SEEDS)
def test_the_imu_factor_vanishes_on_the_imus_own_path_and_has_its_jacobian(seed):
    rng = np.random.default_rng(seed)
    imu, first = random_imu(rng), random_state(rng)
    second = advance(first, imu.integrate(first, 10**8, 2 * 10**8))
    motion = preintegrate(imu, 10**8, Belief(2 * 10**8, second, np.eye(29)), ImuConfig())
    bundle = Bundle(
        np.array([first.T_world_imu, second.T_world_imu]),
        np.array([first.velocity, second.velocity]),
        np.r_[first.gyro_bias, first.accel_bias, first.gravity],
    )
    factor = ImuFactor([motion], bundle.shared, np.eye(9))
    residuals, jacobians = factor.linearise(bundle)
    expected = finite_differences(lambda error: factor.linearise(stepped(bundle, error))[0], 27)
    assert np.abs(residuals).max() < 1e-9 and np.allclose(jacobians, expected, atol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_relative_and_the_visual_factor_have_their_jacobians(seed):
    rng = np.random.default_rng(seed)
    start = random_poses(rng, 1)[0]
    poses, mount = (
        np.array([start, start @ random_poses(rng, 1, 0.05, 0.2)[0]]),
        random_poses(rng, 1, 1, 0.3)[0],
    )
    points = se3.apply(poses[0] @ mount, rng.normal([0, 0, 8], 1, (5, 3)))
    local = se3.apply(se3.inverse(poses[1] @ mount), points)
    origins, whiteners = np.tile((poses[0] @ mount)[:3, 3], (5, 1)), rng.normal(0, 9, (5, 2, 2))
    axes = random_poses(rng, 5, 0.2, 0)[:, :3, :3]
    local = np.einsum("nji,nj->ni", axes, local)
    seen = Observations(mount, points, origins, axes, local[:, :2] / local[:, 2:], whiteners)
    motion = se3.inverse(poses[0]) @ poses[1]
    for factor in (
        VisualFactor({1: seen}, poses),
        RelativeFactor(np.array([0]), np.array([1]), motion[None], np.eye(6)[None]),
    ):
        residuals, jacobians = factor.linearise(Bundle(poses))
        expected = finite_differences(
            lambda error, factor=factor: factor.linearise(stepped(Bundle(poses), error))[0], 12
        )
        assert np.abs(residuals).max() < 1e-9 and np.allclose(jacobians, expected, atol=1e-6)


@pytest.mark.parametrize("most_poses", [150, 15])
def test_the_global_adjustment_flat_and_in_a_hierarchy(monkeypatch, most_poses):
    monkeypatch.setattr(tuning, "GLOBAL_MAX_POSES", most_poses)
    rng = np.random.default_rng(0)
    true = np.array([se3.pose(random_rotation(rng), rng.normal(3, 1, 3)) for _ in range(23)])
    graph = chain(true, random_poses(rng, 22, 1e-3, 1e-2))
    graph.nodes["tilt_sigma"], graph.edges["kind"][-1] = np.inf, LOOP
    keyframes = [Keyframe(0, *seen_from(pose, room(rng, 3000)), *[None] * 5) for pose in true]
    result = global_ba.adjust_globally(keyframes, graph, 0, 0.5, 0.03)
    assert np.abs(graph.poses - true).max() > 0.03 and np.abs(result.poses - true).max() < 0.002
    adjusted = result.poses.copy()
    Smoother(result)  # as a later run would
    assert np.allclose(result.poses, adjusted, atol=1e-6)
