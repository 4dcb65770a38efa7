import numpy as np
import pytest
from numerics import SEEDS, finite_differences, random_imu, random_state

from mvlivo import Config
from mvlivo.measurements import ImuSample
from mvlivo.odometry.esikf import state as layout
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import advance, propagate, transition
from mvlivo.odometry.esikf.state import DIMENSION, Belief, State
from mvlivo.odometry.esikf.update import NormalEquations, iterated_update, prior_transport
from mvlivo.sim.simulation import EPOCH_NS


@pytest.mark.parametrize("seed", SEEDS)
def test_minus_undoes_plus(seed):
    rng = np.random.default_rng(seed)
    state, error = random_state(rng), rng.normal(0, 0.5, 29)
    assert np.allclose(state.plus(error).minus(state), error)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("to_ns", [603_000_000, 411_000_000])
def test_transition_jacobian_forwards_and_backwards(seed, to_ns):
    rng = np.random.default_rng(seed)
    state, imu = random_state(rng), random_imu(rng)

    def moved(start):
        return advance(start, imu.integrate(start, 502_000_000, to_ns))

    numeric = finite_differences(lambda d: moved(state.plus(d)).minus(moved(state)), DIMENSION)
    F, _ = transition(state, imu.integrate(state, 502_000_000, to_ns))
    assert np.allclose(F, numeric, atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_prior_transport_jacobian(seed):
    rng = np.random.default_rng(seed)
    prior, offset = random_state(rng), rng.normal(0, 0.4, DIMENSION)
    numeric = finite_differences(
        lambda d: prior.plus(offset + d).minus(prior.plus(offset)), DIMENSION
    )
    assert np.allclose(prior_transport(offset), numeric, atol=1e-7)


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
        return propagate(Belief(0, state, np.zeros((29, 29))), imu, 500_000_000, noise)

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


@pytest.mark.parametrize("seed", SEEDS)
def test_update_equals_the_kalman_filter_on_a_linear_problem(seed):
    rng = np.random.default_rng(seed)
    root, H = rng.normal(0, 0.1, (DIMENSION, DIMENSION)), rng.normal(size=(50, DIMENSION))
    root[layout.ROTATION] = root[layout.CAMERA_ROTATION] = 0  # held fixed, so nothing is curved
    prior, z = Belief(0, random_state(rng), root @ root.T), rng.normal(size=50)

    def linearise(state, _):
        return NormalEquations(H.T @ H, H.T @ (H @ state.minus(prior.state) - z))

    posterior = iterated_update(prior, prior.state, linearise, 5)
    gain = prior.covariance @ H.T @ np.linalg.inv(H @ prior.covariance @ H.T + np.eye(50))
    assert np.allclose(posterior.state.minus(prior.state), gain @ z)
    assert np.allclose(posterior.covariance, (np.eye(DIMENSION) - gain @ H) @ prior.covariance)
