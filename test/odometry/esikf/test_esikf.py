import numpy as np
import pytest
from numerics import DIMENSION, SEEDS, finite_differences, random_imu, random_state

from mvlivo import Config
from mvlivo.measurements import ImuSample
from mvlivo.odometry.esikf import consider
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import advance, propagate, transition
from mvlivo.odometry.esikf.state import IMU, Belief, State
from mvlivo.odometry.esikf.update import NormalEquations, Observed, iterated_update
from mvlivo.sim.simulation import EPOCH_NS


@pytest.mark.parametrize("seed", SEEDS)
def test_minus_undoes_plus(seed):
    rng = np.random.default_rng(seed)
    state, error = random_state(rng), rng.normal(0, 0.5, DIMENSION)
    assert np.allclose(state.plus(error).minus(state), error)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("to_ns", [603_000_000, 411_000_000])
def test_transition_jacobian_forwards_and_backwards(seed, to_ns):
    rng = np.random.default_rng(seed)
    state, imu = random_state(rng), random_imu(rng, unmeasured=(0, seed % 2, 1))

    def moved(start):
        return advance(start, imu.integrate(start, 502_000_000, to_ns))

    numeric = finite_differences(lambda d: moved(state.plus(d)).minus(moved(state)), DIMENSION)
    F, _ = transition(state, imu.integrate(state, 502_000_000, to_ns))
    assert np.allclose(F, numeric[IMU, IMU], atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_past_poses_jacobian(seed):
    rng = np.random.default_rng(seed)
    imu, times = random_imu(rng, unmeasured=(0, 1, 1)), np.array([0.0, -0.04, -0.1])
    start = Belief(500_000_000, random_state(rng), np.zeros((DIMENSION, DIMENSION)))
    prior = propagate(start, imu, 600_000_000, Config().imu)

    def poses(error):
        def past(state, t):
            return advance(state, imu.integrate(state, 600_000_000, round(6e8 + t * 1e9)))

        end = prior.belief.state
        return np.array([past(end.plus(error), t).minus(past(end, t))[:6] for t in times])

    numeric = finite_differences(poses, DIMENSION)[..., IMU]
    by_state, _ = prior.pose_jacobians(times)
    assert np.allclose(by_state[:, :3, :9], numeric[:, :3, :9], atol=1e-6)
    assert np.allclose(by_state[:, :3], numeric[:, :3], atol=0.012)  # of 0.1
    assert np.allclose(by_state[:, 3:, 3:], numeric[:, 3:, 3:], atol=0.006)


def test_the_noise_of_a_span_leaves_the_pose_at_its_start_certain():
    rng = np.random.default_rng(0)
    imu = random_imu(rng, unmeasured=(1, 1, 1))
    start = Belief(500_000_000, random_state(rng), np.zeros((DIMENSION, DIMENSION)))
    prior = propagate(start, imu, 600_000_000, Config().imu)
    by_state, by_noise = prior.pose_jacobians(np.array([0.0, -0.1]))
    end, first = np.linalg.norm((by_state @ prior.by_noise + by_noise)[:, :3], axis=(1, 2))
    assert end > 0.03 and first < 1e-9


def test_propagated_covariance_matches_monte_carlo():
    rng, noise = (
        np.random.default_rng(0),
        Config().updated({"imu.gyro_noise": 0.01, "imu.accel_noise": 0.05}).imu,
    )
    state, reading = random_state(rng), np.array([0.5, -0.3, 1.0, 2.0, 1.0, 9.0])
    deviations = np.repeat([noise.gyro_noise, noise.accel_noise], 3) * 200**0.5

    def propagated(scale):
        imu = ImuBuffer()
        for k, error in enumerate(rng.normal(0, scale * deviations, (101, 6))):
            imu.append(k * 5_000_000, reading + error)
        return propagate(
            Belief(0, state, np.zeros((DIMENSION, DIMENSION))), imu, 500_000_000, noise
        ).belief

    exact = propagated(0)
    errors = np.array([propagated(1).state.minus(exact.state)[:9] for _ in range(1000)])
    whitened = errors @ np.linalg.inv(np.linalg.cholesky(exact.covariance[:9, :9])).T
    assert np.allclose(np.cov(whitened.T), np.eye(9), atol=0.15)


def test_integration_follows_the_simulated_motion(walk):
    imu = ImuBuffer()
    for _, sample in walk.events:
        if isinstance(sample, ImuSample):
            imu.append(sample.stamp_ns, np.concatenate(sample[1:]))
    start_ns, end_ns = EPOCH_NS + 8 * 10**9, EPOCH_NS + 8_500_000_000
    before, start, after, end = walk.simulation.true_poses(
        np.array([start_ns - 10**6, start_ns, start_ns + 10**6, end_ns])
    )
    state = State(
        start[:3, :3], start[:3, 3], (after - before)[:3, 3] / 2e-3, *walk.simulation.biases
    )
    assert np.allclose(
        advance(state, imu.integrate(state, start_ns, end_ns)).T_world_imu, end, atol=3e-3
    )


def linear_problem(seed):
    """Rotations are held fixed, so that nothing is curved."""
    rng = np.random.default_rng(seed)
    state, root = random_state(rng), rng.normal(0, 0.1, (DIMENSION, DIMENSION))
    for start in (0, state.columns("lidar").start, state.columns("camera").start):
        root[start : start + 3] = 0
    return state, root, rng.normal(size=(50, DIMENSION)), rng.normal(size=50)


def updated(prior, H, z):
    observed = Observed.linear(prior, H, np.full(len(z), 1e-9))
    return iterated_update(prior, observed, lambda e, _: NormalEquations(np.eye(len(z)), e - z), 5)


@pytest.mark.parametrize("seed", SEEDS)
def test_update_equals_the_kalman_filter_on_a_linear_problem(seed):
    state, root, H, z = linear_problem(seed)
    z /= 10  # so small a scatter raises no noise scale
    prior = Belief(0, state, root @ root.T)
    posterior = updated(prior, H, z).belief
    gain = prior.covariance @ H.T @ np.linalg.inv(H @ prior.covariance @ H.T + np.eye(50))
    assert np.allclose(posterior.state.minus(prior.state), gain @ z)
    assert np.allclose(posterior.covariance, (np.eye(DIMENSION) - gain @ H) @ prior.covariance)


@pytest.mark.parametrize("seed", SEEDS)
def test_consider_states_stay_and_once_corrected_equal_the_full_filter(seed):
    state, root, H, z = linear_problem(seed)
    columns, sigmas = slice(24, 28), np.array([0.3, 0.2, 0.1, 0.5])
    root[columns], z = 0, z / 10  # so small a scatter raises no noise scale
    exact = Belief(0, state, root @ root.T)
    full = exact.with_noise(columns, np.diag(sigmas**2))
    fixed = consider.considering(exact, np.eye(DIMENSION)[:, columns] * sigmas)
    for rows in (slice(0, 20), slice(20, 50)):
        full, fixed = (
            updated(each, H[rows], z[rows] - H[rows] @ each.state.minus(state)).belief
            for each in (full, fixed)
        )
    assert not fixed.state.minus(state)[columns].any()
    covariance = np.linalg.inv(np.eye(4) + fixed.consider.information)
    assert np.allclose(covariance.diagonal() * sigmas**2, full.covariance.diagonal()[columns])
    corrected = consider.corrected(fixed, covariance @ fixed.consider.information_vector)
    assert np.allclose(corrected.state.minus(full.state), 0)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_nis_is_the_kalman_filters_with_the_calibration_allowed_for(seed):
    state, root, H, z = linear_problem(seed)
    directions = np.random.default_rng(seed).normal(0, 0.2, (DIMENSION, 3))
    prior = consider.considering(Belief(0, state, root @ root.T), directions)
    S = H @ (prior.covariance + directions @ directions.T) @ H.T + np.eye(50)
    innovation = updated(prior, H, z).innovation
    assert innovation.nis == pytest.approx(z @ np.linalg.solve(S, z))
    assert innovation.degrees_of_freedom == pytest.approx(50)


@pytest.mark.parametrize("seed", SEEDS)
def test_residuals_that_scatter_more_than_their_noise_count_for_less(seed):
    state, root, H, z = linear_problem(seed)
    prior = Belief(0, state, 1e-6 * root @ root.T)
    usual, wide = updated(prior, H, z / 2), updated(prior, H, 10 * z)
    assert wide.innovation.noise_scale == pytest.approx((10 + 100 * z @ z) / (10 + 50), rel=0.01)
    gains = (np.trace(prior.covariance - each.belief.covariance) for each in (usual, wide))
    assert np.divide(*gains) == pytest.approx(wide.innovation.noise_scale, rel=0.01)
