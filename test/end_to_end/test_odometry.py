"""The estimator end to end, on the simulator's rig with large rotations and lever arms."""

from dataclasses import replace

import numpy as np
import pytest
from runs import Walked, run_events, seconds
from scipy.spatial.transform import Rotation

import mvlivo
from mvlivo import Config
from mvlivo.geometry import se3, so3
from mvlivo.journal import Journal
from mvlivo.measurements import Image, ImuSample, Scan
from mvlivo.odometry import results
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.sim.motion import Walk
from mvlivo.sim.simulation import Rig, Simulation
from mvlivo.sim.world import cast, corridor, street


def tilts_deg(poses, truth):
    return np.degrees(np.linalg.norm(poses[:, 2, :3] - truth[:, 2, :3], axis=1))


@pytest.fixture(scope="module")
def tunnel():
    return Walked.record(
        Simulation(3, Rig(lidar_reach=10), Walk(speed=2.0, radius=None), corridor), 20.0
    )


def test_the_walk_is_accurate_level_and_has_a_pose_for_each_scan(walk, clean):
    assert len(clean.estimates) == 200 and clean.journal.warnings == []
    assert clean.ate < 0.002
    best = results.trajectory(clean.sequencer)
    truth = walk.simulation.true_poses(best.stamps_ns)
    assert walk.ate(best.stamps_ns, best.T_world_imu[:, :3, 3]) < 0.002
    assert (
        tilts_deg(best.T_world_imu, truth).max() < 0.15 and tilts_deg(clean.poses, truth).max() < 1
    )


def test_the_twist_is_in_the_imu_frame(walk, clean):
    before, now, after = (
        walk.simulation.true_poses(clean.stamps_ns + k * 10**6) for k in (-1, 0, 1)
    )
    velocities = np.einsum("nji,nj->ni", now[:, :3, :3], (after - before)[:, :3, 3] / 2e-3)
    rates = (
        Rotation.from_matrix(before[:, :3, :3].swapaxes(1, 2) @ after[:, :3, :3]).as_rotvec() / 2e-3
    )
    assert np.allclose([estimate.velocity for estimate in clean.estimates], velocities, atol=0.03)
    assert np.allclose(
        [estimate.angular_velocity for estimate in clean.estimates], rates, atol=0.04
    )


def test_the_map_lies_on_the_world_and_has_its_colours(walk, clean):
    cloud = clean.pipeline.overview(30_000, np.eye(4))
    truth = walk.simulation.true_poses(clean.stamps_ns[100:101])[0]
    seen = cloud.colours.any(1)
    points = se3.apply(truth @ se3.inverse(clean.poses[100]), cloud.points[seen])
    eye = np.array([[0.0, 0, 7]])  # high over the square, so that little is hidden
    distances = np.linalg.norm(points - eye, axis=1)
    ranges, colours = cast(walk.simulation.boxes, eye, (points - eye) / distances[:, None], 1e-3)
    in_sight = np.abs(ranges - distances) < 0.08
    assert seen.mean() > 0.5 and in_sight.mean() > 0.85
    assert np.corrcoef(colours[in_sight].ravel(), cloud.colours[seen][in_sight].ravel())[0, 1] > 0.9


@pytest.mark.parametrize("mode", ["lio", "lo"])
def test_the_modes_with_fewer_sensors(walk, clean, mode):
    outcome = run_events(walk, mode=mode)
    assert len(outcome.estimates) == 200 and outcome.calibration is None
    assert outcome.ate < {"lio": 0.002, "lo": 0.02}[mode]
    assert clean.ate < 1.15 * outcome.ate + 0.0005  # the camera does no harm


@pytest.mark.parametrize(
    ("gait", "imu_rate", "limit"),
    [
        (Walk(2.5, rest_s=-5, sway_deg=(12, 12, 35)), 200, 0.005),
        (Walk(13.0, rest_s=-2, radius=None, sway_deg=(0.5, 0.5, 0.5)), 10, 0.03),
        (Walk(30.0, rest_s=-2, radius=None, sway_deg=(0.5, 0.5, 0.5)), 100, 0.03),
        (Walk(), 2000, 0.003),
    ],
)
def test_a_start_in_any_motion_at_any_imu_rate(gait, imu_rate, limit):
    world = {"world": street} if gait.radius is None else {}
    walked = Walked.record(Simulation(3, Rig(imu_rate=imu_rate, columns=900), gait, **world), 4.0)
    outcome = run_events(walked)
    assert len(outcome.estimates) == 40 and outcome.ate < limit
    assert tilts_deg(outcome.poses, walked.simulation.true_poses(outcome.stamps_ns)).max() < 1.5


def test_the_camera_carries_the_estimate_through_a_bare_corridor(tunnel):
    with_camera, without = run_events(tunnel), run_events(tunnel, mode="lio")
    assert with_camera.ate < 0.02 and without.ate > 5 * with_camera.ate
    last = with_camera.estimates[-1]
    (weak,) = last.weak_directions
    true_axis = (
        last.T_world_imu[:3, :3]
        @ tunnel.simulation.true_poses(with_camera.stamps_ns[-1:])[0, 0, :3]
    )
    assert abs(weak[:3] @ true_axis) > 0.99
    assert len(with_camera.estimates[12].weak_directions) == 0
    assert true_axis @ without.estimates[-1].pose_covariance[:3, :3] @ true_axis > 0.1**2


def test_a_start_in_motion_inside_the_corridor(tunnel):
    assert run_events(tunnel, [event for event in tunnel.events if event[0] > 10]).ate < 0.1


def calibration_errors(outcome, rig):
    found, T = outcome.calibration, rig.settings()["camera.T_imu_camera"]
    angle = np.degrees(np.linalg.norm(so3.log(found.T_imu_camera[:3, :3] @ T[:3, :3].T)))
    return (
        angle,
        abs(found.time_offset - rig.camera_delay),
        np.abs(found.K[:2] / rig.K[:2] - 1).max(),
    )


def test_a_wrong_calibration_is_corrected_and_a_right_one_stays(walk, clean):
    walked = Walked.record(Simulation(4, Rig(camera_delay=0.02), Walk(sway_deg=(8, 8, 15))), 20.0)
    T = walked.rig.settings()["camera.T_imu_camera"] @ se3.pose(
        so3.exp(np.radians([0.6, -0.6, 0.5])), (0.02, 0, -0.02)
    )
    outcome = run_events(walked, camera__T_imu_camera=T, camera__K=np.array(walked.rig.K) * 1.01)
    assert outcome.ate < 0.003
    assert (np.array(calibration_errors(outcome, walked.rig)) < (0.3, 0.003, 0.0045)).all()
    assert (np.array(calibration_errors(clean, walk.rig)) < (0.1, 0.001, 0.002)).all()


def test_a_calibration_can_be_held(walk):
    found = run_events(walk, walk.until(5), camera__refine_calibration=False).calibration
    assert (
        np.allclose(found.K, walk.rig.K) and found.time_offset == 0 and not found.K_deviation.any()
    )


def test_the_pose_and_the_maps_hold_still_at_rest():
    outcome = run_events(Walked.record(Simulation(5, walk=Walk(rest_s=99)), 15.0))
    assert np.abs(outcome.poses[:, :3, 3]).max() < 0.005
    assert len(outcome.pipeline.colour_map.points) < 3 * 12_000


@pytest.mark.parametrize("seed", [6, 7])
def test_the_covariance_is_honest(seed):
    walked = Walked.record(Simulation(seed), 15.0)
    outcome = run_events(walked)
    truth = walked.simulation.true_poses(outcome.stamps_ns)
    errors = (outcome.poses - outcome.poses[0] @ se3.inverse(truth[0]) @ truth)[1:, :3, 3]
    deviations = np.sqrt(
        [estimate.pose_covariance.diagonal()[:3] for estimate in outcome.estimates[1:]]
    )
    assert (np.abs(errors) < 3 * deviations).all(1).mean() >= 0.9
    assert np.mean((errors / deviations) ** 2) > 0.03  # and not by being vague


def test_divergence_is_declared_and_restarted_with_no_runaway(walk):
    def kicked(item):
        hit = isinstance(item, ImuSample) and 8 < seconds(item) < 8.15
        return item._replace(accel=item.accel + 300, gyro=item.gyro + 5) if hit else item

    outcome = run_events(walk, [(t, kicked(item)) for t, item in walk.events])
    assert outcome.sequencer.status.restarts >= 1 and "diverged" in outcome.journal.text("diverged")
    assert len(outcome.estimates) == 200 and any(estimate.lost for estimate in outcome.estimates)
    assert np.linalg.norm(np.diff(outcome.poses[:, :3, 3], axis=0), axis=1).max() < 1.0
    assert walk.ate(outcome.stamps_ns[120:], outcome.poses[120:, :3, 3]) < 0.005
    assert outcome.ate < 0.1  # the new start has found its place in the old map


def test_images_are_decoded_only_as_the_filter_needs_them(walk):
    def decoded(events):
        stamps_s = []

        def lazy(image):
            return image._replace(pixels=lambda: stamps_s.append(seconds(image)) or image.pixels)

        run_events(walk, [(t, lazy(e) if isinstance(e, Image) else e) for t, e in events])
        return np.histogram(stamps_s, [4, 7, 12, 15])[0][[0, 2]]

    # The first motion shows the calibration. Later, the camera only matters without the LiDAR.
    assert np.allclose(decoded(walk.until(15)), [30, 10], atol=1)
    unscanned = [(t, e) for t, e in walk.until(15) if not (isinstance(e, Scan) and t > 11)]
    assert decoded(unscanned)[1] > 22


def test_the_order_of_arrival_across_sensors_does_not_matter(walk):
    events = walk.until(5)
    delays = {ImuSample: 0.0, Scan: 0.25, Image: 0.02}
    late = sorted(events, key=lambda event: event[0] + delays[type(event[1])])
    assert np.array_equal(run_events(walk, events).poses, run_events(walk, late).poses)


@pytest.mark.parametrize("mode", ["livo", "lio"])
def test_listeners_get_the_same_steps_early_when_there_is_time(walk, mode):
    config = Config().updated(walk.rig.settings() | {"mode": mode})

    def handed_on(idle):
        sequencer, steps, early = Sequencer(config, Journal()), [], 0
        sequencer.listeners.append(steps.append)
        for _, item in walk.until(5):
            sequencer.add(item)
            before = len(steps)
            if idle:
                sequencer.work_ahead()
            early += len(steps) - before
        sequencer.finish()
        return [(s.number, s.image is None, s.belief.state.position.tolist()) for s in steps], early

    (expected, _), (steps, early) = handed_on(False), handed_on(True)
    assert early > 25 and steps == expected


def test_working_ahead_changes_no_result(walk):
    expected = run_events(walk, walk.until(5))
    sequencer, poses, early = Sequencer(expected.config, Journal()), [], 0
    for _, item in walk.until(5):
        poses += [estimate.T_world_imu for estimate in sequencer.add(item)]
        used = sequencer.status.images_used
        sequencer.work_ahead()
        early += sequencer.status.images_used - used
    assert early > 25 and np.array_equal(poses, expected.poses)


@pytest.mark.short_leg
def test_the_library(walk):
    odometry, estimates = mvlivo.Odometry(mvlivo.load_config(None, walk.rig.settings())), []
    assert odometry.predict() is None and len(odometry.coloured_map().points) == 0
    for _, item in walk.until(6):
        add = {ImuSample: odometry.add_imu, Scan: odometry.add_scan, Image: odometry.add_image}
        estimates += add[type(item)](*item[: 2 if isinstance(item, Image) else 3])
    newest = odometry.predict()
    estimates += odometry.finish()
    assert newest.stamp_ns > estimates[-1].stamp_ns
    stamps_ns, poses = odometry.trajectory()
    assert list(stamps_ns) == [estimate.stamp_ns for estimate in estimates]
    assert (
        walk.ate(
            [*stamps_ns, newest.stamp_ns],
            np.array([e.T_world_imu[:3, 3] for e in [*estimates, newest]]),
        )
        < 0.003
    )
    assert len(poses) == 59 and odometry.coloured_map().colours.any() and odometry.warnings() == []
    assert np.allclose(odometry.calibration().K, walk.rig.K, rtol=0.01)
    with pytest.raises(mvlivo.MvlivoError, match=r"\(N, 3\) points"):
        odometry.add_scan(0, np.zeros((5, 4)), np.zeros(5))
    with pytest.raises(mvlivo.MvlivoError, match="lidar.T_imu_lidar"):
        mvlivo.Odometry(replace(mvlivo.Config(), mode="lio"))
