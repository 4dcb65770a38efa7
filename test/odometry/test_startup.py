"""The first belief, at rest and in motion."""

import numpy as np
import pytest

from mvlivo import Config
from mvlivo.geometry import se3
from mvlivo.journal import Journal
from mvlivo.measurements import Image, Scan
from mvlivo.odometry import startup
from mvlivo.odometry.esikf.state import VELOCITY
from mvlivo.odometry.first_velocity import search_velocity
from mvlivo.odometry.measurement_queue import MeasurementQueue
from mvlivo.odometry.returns import usable_returns
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.sim.motion import Walk
from mvlivo.sim.simulation import EPOCH_NS, Rig, Simulation
from mvlivo.sim.world import BOX, make_box, meadow, street

RIG = Rig(camera_rate=0.01)
CONFIG = Config().updated(RIG.settings() | {"mode": "lio"})
T_IMU_LIDAR = RIG.settings()["lidar.T_imu_lidar"]
CALIBRATED = Sequencer(CONFIG, Journal()).estimator.belief.state


def measurements(simulation):
    return [
        usable_returns(item, CONFIG.lidar) if isinstance(item, Scan) else item
        for _, item in simulation.measurements(1.2)
        if not isinstance(item, Image)
    ]


def queued(items):
    queue = MeasurementQueue(CONFIG, Journal())
    for item in items:
        queue.add(item)
    queue.end()
    batches = list(iter(lambda: queue.next_batch(False, True), None))
    return queue, startup.scans_of_one_lidar(batches)


def started(items):
    queue, scans = queued(items)
    return startup.initial_belief(scans, CALIBRATED, queue.imu, CONFIG)


def drive(speed):
    return Simulation(3, RIG, Walk(speed, rest_s=-2, radius=None, sway_deg=(0.5,) * 3), street)


@pytest.mark.parametrize("speed", [2.0, 25.0])
def test_the_first_velocity_and_the_tilt_are_found_in_motion(speed):
    belief, fault = started(measurements(simulation := drive(speed)))
    before, now, after = simulation.true_poses(belief.stamp_ns + np.array([-1, 0, 1]) * 10**6)
    velocity, R = (after - before)[:3, 3] / 2e-3 @ now[:3, :3], belief.state.R_world_imu
    assert not fault and np.allclose(belief.state.velocity @ R, velocity, atol=0.15)
    assert np.allclose(R[2], now[2, :3], atol=0.02)


def test_the_few_scans_that_see_a_direction_do_not_decide_its_velocity():
    simulation = Simulation(3, RIG, Walk(rest_s=9), lambda rng: meadow(rng)[:1])  # bare ground
    items, rng = measurements(simulation), np.random.default_rng(0)
    scans = [k for k, item in enumerate(items) if isinstance(item, Scan)]
    T_world_imu = simulation.true_poses(np.array([EPOCH_NS]))[0]
    T_lidar_world = se3.inverse(T_world_imu @ T_IMU_LIDAR)
    for k, shift in zip(scans[:3], (0.0, 0.06, 0.12), strict=True):  # a door that swings by
        door = rng.uniform((3 + shift, -7, 0), (3 + shift, -3, 2.5), (600, 3))
        points = np.vstack([se3.apply(T_lidar_world, door), items[k].points]).astype(np.float32)
        times = np.append(np.zeros(len(door)), items[k].times)
        items[k] = usable_returns(Scan(items[k].stamp_ns, points, times), CONFIG.lidar)
    assert np.linalg.norm(started(items)[0].state.velocity) < 0.15


def test_ground_that_rolls_too_gently_to_hold_the_pose_still_tells_the_first_velocity():
    gait = Walk(1.5, rest_s=-2, radius=None, sway_deg=(0, 0, 0))
    simulation = Simulation(3, RIG, gait, lambda rng: meadow(rng)[:1])

    def rolling(scan):
        stamps_ns = scan.stamp_ns + (scan.times * 1e9).astype(int)
        poses = simulation.true_poses(stamps_ns) @ T_IMU_LIDAR
        ground = np.einsum("nij,nj->ni", poses[:, :2, :3], scan.points) + poses[:, :2, 3]
        heights = 0.15 * np.sin(0.7 * ground).sum(1, keepdims=True)
        return scan._replace(points=(scan.points + heights * poses[:, 2, :3]).astype(np.float32))

    items = [rolling(m) if isinstance(m, Scan) else m for m in measurements(simulation)]
    assert abs(np.linalg.norm(started(items)[0].state.velocity) - 1.5) < 0.3


def test_one_wall_of_an_aisle_is_not_laid_on_the_other():
    def aisle(_):
        sides = [((0, 0, -1), (99, 9, 1)), ((0, 1.7, 0), (99, 1, 5)), ((0, -1.7, 0), (99, 1, 5))]
        return np.array([make_box(*side, 0.0, (200, 200, 200)) for side in sides], BOX)

    simulation = Simulation(3, RIG, Walk(rest_s=9, radius=None), aisle)
    R_world_lidar = (simulation.true_poses(np.array([EPOCH_NS]))[0] @ T_IMU_LIDAR)[:3, :3]
    items = measurements(simulation)
    scans = [k for k, item in enumerate(items) if isinstance(item, Scan)]
    for k, side in zip(scans, (1, -1), strict=False):  # a narrow view that swings across
        items[k] = items[k].taken(np.flatnonzero(side * items[k].points @ R_world_lidar[1] > 0))
    queue, scans = queued(items[: scans[2]])
    level = startup._unaccelerated(scans, queue.imu, CALIBRATED)
    assert len(scans) == 2 and not search_velocity(scans, queue.imu, level, CONFIG).any()


def test_a_rig_at_rest_that_sees_only_walls_is_known_not_to_climb():
    def shaft(_):
        sides = [((x, 0, -50), (1, 9, 99)) for x in (-4, 4)]
        sides += [((0, y, -50), (9, 1, 99)) for y in (-4, 4)]
        return np.array([make_box(*side, 0.0, (200, 200, 200)) for side in sides], BOX)

    probe = startup.RestProbe(CONFIG, CALIBRATED)
    simulation = Simulation(3, RIG, Walk(rest_s=9, radius=None), shaft)
    assert any(map(probe.finds_rest, measurements(simulation)))
    assert probe.belief.covariance[VELOCITY, VELOCITY].trace() < 0.3**2


def test_an_imu_that_does_not_fit_the_scans_makes_the_start_unreliable():
    items = measurements(drive(2.0))
    doubled = [m if isinstance(m, Scan) else m._replace(accel=2 * m.accel) for m in items]
    assert "with gravity at" in started(doubled)[1]


@pytest.mark.parametrize("rests", [True, False])
def test_rest_is_told_from_a_steady_drive(rests):
    steady = Walk(5.0, rest_s=-9, radius=None, sway_deg=(0, 0, 0))
    simulation = Simulation(3, RIG, Walk(rest_s=9) if rests else steady, street)
    probe = startup.RestProbe(CONFIG, CALIBRATED)
    assert sum(map(probe.finds_rest, measurements(simulation))) == rests
