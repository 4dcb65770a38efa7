"""Flawed sensors and hard places: the estimate holds, or it says that it cannot."""

import json
from dataclasses import replace

import numpy as np
import pytest
from runs import Walked, changed, run_events, seconds, without_scans

from mvlivo.geometry import se3, so3
from mvlivo.measurements import Image, ImuSample, Scan
from mvlivo.odometry import results
from mvlivo.odometry.esikf.state import SCALE_INDICES
from mvlivo.results.export.result import Result
from mvlivo.results.folder import ResultFolder
from mvlivo.sim.flaws import Flaws
from mvlivo.sim.motion import LiftRide, Walk
from mvlivo.sim.simulation import Rig, Simulation
from mvlivo.sim.world import BOX, make_box, meadow, thicket

NO_CAMERA = Rig(camera_rate=0.01)
LIVELY = Walk(sway_deg=(10, 10, 20))


def lio(walked, events=None, **settings):
    return run_events(walked, events, mode="lio", **settings)


def flawed(walked, **flaws):
    return list(Flaws(**flaws).applied(walked.events))


def errors(walked, outcome):
    """Of each position, with the first poses laid on each other."""
    truth = walked.simulation.true_poses(outcome.stamps_ns)
    return (outcome.poses - outcome.poses[0] @ se3.inverse(truth[0]) @ truth)[:, :3, 3]


def lost_span(outcome):
    lost = [seconds(estimate) for estimate in outcome.estimates if estimate.lost]
    return lost[0], lost[-1]


def assert_never_silently_wrong(walked, outcome):
    lengths = np.linalg.norm(errors(walked, outcome), axis=1)
    first = np.flatnonzero(lengths > 0.5)[0]
    assert any(estimate.lost for estimate in outcome.estimates[: first + 20])


@pytest.fixture(scope="module")
def lively():
    return Walked.record(Simulation(2, Rig(readout_time=0.03), LIVELY), 10.0)


@pytest.fixture(scope="module")
def open_ground():
    gait = Walk(speed=3.0, radius=None)
    return Walked.record(Simulation(3, Rig(lidar_reach=10), gait, meadow), 12.0)


@pytest.mark.parametrize(
    ("flaws", "warning"),
    [
        ({"burst_s": 0.016}, "IMU_jitter"),
        ({"scan_jitter_s": 0.004}, "lidar_jitter"),
        ({"hum": 2.5}, None),
        ({"has_body": True}, None),
        ({"burst_s": 0.016, "imu_loss": 0.01}, "IMU_jitter"),
        ({"imu_delay_s": 0.002, "imu_loss": 0.01}, "IMU_jitter"),
        ({"scan_jitter_s": 0.001, "stamp_grid_s": 0.01}, "lidar_jitter"),
        ({"hum": 2.5, "imu_cutoff_hz": 60.0}, None),
    ],
    ids=str,
)
def test_a_flaw_costs_millimetres(short_walk, flaws, warning):
    outcome = lio(short_walk, flawed(short_walk, **flaws))
    assert outcome.ate < 0.005 and not any(estimate.lost for estimate in outcome.estimates)
    assert not outcome.journal.dropped
    assert outcome.journal.text(warning) if warning else outcome.journal.warnings == []


@pytest.fixture(scope="module")
def spun():
    return Walked.record(Simulation(1, NO_CAMERA, Walk(spin=(3.0, 4.0))), 6.0)


def test_clipping_is_bridged_though_a_filter_and_a_calibration_hide_its_form(spun):
    hidden = {"imu_cutoff_hz": 40.0, "imu_cross_axis": 0.01}
    outcome = lio(spun, flawed(spun, gyro_range=np.radians(400), accel_range=19.6, **hidden))
    assert outcome.ate < 0.03 and outcome.sequencer.status.restarts == 0


def test_a_turn_beyond_the_range_of_the_imu_is_bridged(spun):
    outcome = lio(spun, flawed(spun, gyro_range=np.radians(400), accel_range=19.6))
    assert outcome.ate < 0.02 and outcome.sequencer.status.restarts == 0
    assert outcome.journal.text("gyro_clipped") and outcome.journal.text("accelerometer_clipped")


def test_the_scale_and_the_skew_of_a_gyro_are_estimated(lively):
    error = np.array([[0.01, 0.003, 0], [0.003, -0.008, -0.004], [0, -0.004, 0.012]])
    events = changed(lively, ImuSample, lambda s: [s._replace(gyro=s.gyro + error @ s.gyro)])
    outcome = lio(lively, events)
    found = outcome.sequencer.status.belief.state.gyro_scale[SCALE_INDICES]
    assert np.abs(found - error).max() < 0.003 and outcome.ate < 0.002


def test_a_hum_near_the_rate_of_a_slow_imu_does_not_pass_for_motion():
    walked = Walked.record(Simulation(1, replace(NO_CAMERA, imu_rate=82.0)), 7.0)
    assert lio(walked, flawed(walked, hum=1.5)).ate < 0.01


@pytest.mark.parametrize("seed", [2, 4])
def test_a_still_image_holds_a_rig_at_rest_though_the_lidar_gives_it_no_depths(seed):
    walked = Walked.record(Simulation(seed, Rig(lidar_reach=4.5, rings=3), Walk(rest_s=9)), 4.0)

    def wandering(sample):
        return [sample._replace(accel=sample.accel + 0.15 * np.sin(3 * seconds(sample)))]

    outcome = run_events(walked, changed(walked, ImuSample, wandering))
    assert np.linalg.norm(errors(walked, outcome), axis=1).max() < 0.2


def test_a_wrong_extrinsic_and_clock_are_found_told_and_stored(lively, tmp_path):
    truth = lively.rig.settings()["lidar.T_imu_lidar"]
    given = truth @ se3.pose(so3.exp(np.radians([2.0, -1.5, 1.5])), (0.04, -0.03, 0.03))
    outcome = lio(lively, flawed(lively, scan_delay_s=0.03), lidar__T_imu_lidar=given)
    assert outcome.ate < 0.035 and "its rotation is about 2.9 deg" in outcome.journal.text(
        "lidar_calibration"
    )
    outcome.pipeline.write_to(ResultFolder(tmp_path))
    folder = outcome.pipeline.snapshot()()
    stored = json.loads((folder / "calibration.json").read_text())["lidars"]["lidar"]
    left = se3.inverse(truth) @ stored["T_imu_lidar"]
    assert np.degrees(np.linalg.norm(so3.log(left[:3, :3]))) < 0.3
    assert np.linalg.norm(left[:3, 3]) < 0.03 and abs(stored["time_offset"] - 0.03) < 0.002
    assert np.allclose(Result(folder).config.lidar.T_imu_lidar, np.ravel(stored["T_imu_lidar"]))


def test_a_rolling_shutter_is_measured_and_a_right_extrinsic_stays(lively):
    outcome, without = run_events(lively), lio(lively)
    document = results.calibration_document(outcome.sequencer)
    assert abs(document["readout_time"] - 0.03) < 0.002 and outcome.journal.warnings == []
    assert outcome.ate < 1.15 * without.ate + 0.0005
    lidar = document["lidars"]["lidar"]
    assert np.allclose(lidar["T_imu_lidar"], lively.rig.settings()["lidar.T_imu_lidar"])
    assert lidar["time_offset"] == 0 and not results.calibration_document(without.sequencer)


def test_a_miscalibrated_camera_seldom_pulls_a_pose_that_the_lidar_holds():
    """For a moment, the first evidence can blame the LiDAR in its place."""
    error, ratios = se3.pose(so3.exp(np.radians([1.5, -1, 1])), (0.04, -0.03, 0.03)), []
    for seed in (1, 2, 3):
        walked = Walked.record(Simulation(seed, Rig(camera_delay=0.03), LIVELY), 5.0)
        given = walked.rig.settings()["camera.T_imu_camera"] @ error
        outcome = run_events(walked, camera__T_imu_camera=given)
        assert outcome.journal.text("camera_calibration") and outcome.ate < 0.005
        ratios.append(outcome.ate / lio(walked).ate)
    assert np.median(ratios) < 1.6


@pytest.mark.parametrize("elevation", [0.005, -0.003])
def test_beams_that_point_too_high_or_low_are_measured(lively, elevation):
    outcome = lio(lively, flawed(lively, beam_elevation=elevation))
    found = results.lidar_calibrations(outcome.sequencer)["lidar"]
    assert abs(found.beam_elevation - elevation) < 3 * found.beam_elevation_deviation < 0.0015
    assert outcome.ate < 0.002


def test_the_lidar_alone_holds_a_rig_in_a_hand(lively):
    assert run_events(lively, mode="lo").ate < 0.03


def test_trunks_and_leaves_hold_the_pose_without_planes():
    outcome = lio(Walked.record(Simulation(1, NO_CAMERA, world=thicket), 6.0))
    assert outcome.ate < 0.007 and not len(outcome.estimates[-1].weak_directions)


@pytest.mark.parametrize(("rise", "mode"), [(3.0, "livo"), (3.0, "lio"), (0.0, "lio")])
def test_a_lift_carries_the_pose_and_a_closed_room_does_not(rise, mode):
    rig = Rig() if mode == "livo" else NO_CAMERA
    walked = Walked.record(Simulation(1, rig, LiftRide(rise=rise)), 14.0)
    outcome = run_events(walked, mode=mode)
    heights = errors(walked, outcome)[:, 2]
    assert np.abs(heights).max() < (0.25 if rise else 0.01) and abs(heights[-1]) < 0.05
    assert outcome.sequencer.status.restarts == 0
    assert bool(outcome.journal.text("lift")) == bool(rise)
    best = results.trajectory(outcome.sequencer).T_world_imu
    assert np.abs(best[:, 2, 3] - outcome.poses[:, 2, 3]).max() < 0.15


def test_a_rig_that_sways_in_a_small_room_keeps_its_height_from_the_lidar():
    ride = LiftRide(rise=0, sway_deg=(12, 12, 15), closed=(2, 99))
    walked = Walked.record(Simulation(1, NO_CAMERA, ride), 8.0)
    scales = 1.01, 0.99, 1.008  # in each turn, they feel like a cabin that sets off
    events = changed(walked, ImuSample, lambda s: [s._replace(accel=s.accel * scales)])
    assert lio(walked, events).ate < 0.0025


@pytest.mark.parametrize(("width", "is_cabin"), [(2.5, True), (4.0, False)])
def test_a_room_is_too_large_for_a_cabin(width, is_cabin):
    def room(_):
        sides = [((0, 0, z), (9, 9, 1)) for z in (-1, 2.2)]
        sides += [((x * (width + 1) / 2, 0, 0), (1, 9, 3)) for x in (-1, 1)]
        sides += [((0, y * (width + 1) / 2, 0), (9, 1, 3)) for y in (-1, 1)]
        return np.array([make_box(*side, 0.0, (200, 200, 200)) for side in sides], BOX)

    walked = Walked.record(Simulation(1, NO_CAMERA, Walk(0.0, radius=None), room), 4.0)
    states = []
    run_events(walked, None, [lambda _, status: states.append(status.belief.state)], mode="lio")
    assert any("cabin" in state.blocks for state in states) == is_cabin


def test_an_accelerometer_that_drifts_in_a_small_room_is_no_ride():
    walked = Walked.record(Simulation(1, NO_CAMERA, LiftRide(rise=0, closed=(2, 99))), 9.0)

    def drifted(sample):
        return [sample._replace(accel=sample.accel * (1.005 if seconds(sample) > 5 else 1))]

    outcome = lio(walked, changed(walked, ImuSample, drifted))
    assert outcome.ate < 0.005 and outcome.journal.warnings == []


@pytest.mark.parametrize("reason", ["setting", "narrow view"])
def test_no_lift_is_assumed_without_the_setting_or_without_walls_all_round(reason):
    walked = Walked.record(Simulation(1, NO_CAMERA, LiftRide(rise=3.0)), 9.0)

    def narrowed(item):
        is_kept = reason == "setting" or not isinstance(item, Scan)
        return (
            item
            if is_kept
            else item.taken(np.flatnonzero(item.points[:, 0] > abs(item.points[:, 1])))
        )

    events = [(t, narrowed(item)) for t, item in walked.events]
    assert not lio(walked, events, lift__enabled=reason != "setting").journal.text("lift")
    assert lio(walked).journal.text("lift")


@pytest.mark.parametrize("span", [1.5, 3.0])
def test_a_covered_lidar_costs_no_more_than_dropping_its_scans(walk, span):
    def covered(arrival, item):
        if not (isinstance(item, Scan) and 4 <= arrival < 4 + span):
            return item
        ranges = np.linalg.norm(item.points, axis=1, keepdims=True)
        return item._replace(points=0.6 * item.points / (ranges + 1e-9))

    events = walk.until(9)
    outcome = run_events(walk, [(t, covered(t, item)) for t, item in events])
    dropped = run_events(walk, without_scans(events, "lidar", 4, 4 + span))
    assert (
        outcome.sequencer.status.restarts == 0 and outcome.ate < 1.1 * dropped.ate + 0.0005 < 0.005
    )
    assert len(outcome.estimates) == len(dropped.estimates) == 89
    assert "covered" in outcome.journal.text("lidar_disabled")
    assert not any(estimate.lost for estimate in outcome.estimates)  # the camera holds it


def test_a_wild_stamp_costs_one_sample_and_a_stray_point_time_nothing(short_walk):
    def spoiled(item):
        if isinstance(item, ImuSample) and 3 < seconds(item) < 3.005:
            return item._replace(stamp_ns=item.stamp_ns + 900_000_000)
        if isinstance(item, Scan) and 3.95 < seconds(item) < 4.05:
            return item._replace(times=np.where(np.arange(len(item.times)) == 240, 0.9, item.times))
        return item

    outcome = lio(short_walk, [(t, spoiled(item)) for t, item in short_walk.events])
    assert outcome.journal.dropped == {"imu_out_of_order": 1} and outcome.ate < 0.002
    assert np.array_equal(outcome.stamps_ns, lio(short_walk).stamps_ns)


@pytest.mark.parametrize("mode", ["lio", "lo"])
def test_a_pause_of_the_recording_is_no_motion(short_walk, mode):
    def resumed(arrival, item):
        return item._replace(stamp_ns=item.stamp_ns + 95 * 10**9 * (seconds(item) >= 4))

    events = [(t + 95 * (seconds(item) >= 4), resumed(t, item)) for t, item in short_walk.events]
    paused = run_events(short_walk, sorted(events, key=lambda event: event[0]), mode=mode)
    whole = run_events(short_walk, mode=mode)
    assert np.abs(paused.poses[-1] - whole.poses[-1]).max() < 0.02 and paused.journal.text("pause")
    assert len(paused.poses) < len(whole.poses) + 5


def test_the_camera_holds_the_pose_on_open_ground_and_without_it_the_pose_is_lost(open_ground):
    outcome = run_events(open_ground)
    assert outcome.ate < 0.05 and outcome.journal.warnings == []
    without = lio(open_ground)
    assert without.estimates[-1].lost and "open ground" in without.journal.text("pose_lost")
    last = errors(open_ground, without)[-1]
    assert last @ np.linalg.solve(without.estimates[-1].pose_covariance[:3, :3], last) < 15


def test_tracks_without_depth_from_the_lidar_carry_the_pose(walk):
    outcome = run_events(walk, without_scans(walk.until(14), "lidar", 4, 99))
    assert outcome.ate < 0.03 and len(outcome.estimates) >= 135


def test_a_blackout_of_all_but_the_imu_is_told_at_once_and_ends(walk):
    events = [
        (t, item) for t, item in walk.until(14) if isinstance(item, ImuSample) or not 4 < t < 11
    ]
    outcome = run_events(walk, events)
    first, last = lost_span(outcome)
    assert (
        4 < first < 4.5
        and 10.8 < last < 11.5
        and "only the IMU" in outcome.journal.text("pose_lost")
    )
    assert np.linalg.norm(errors(walk, outcome)[-1]) < 0.02


@pytest.mark.parametrize("axis", range(3))
def test_an_extrinsic_that_is_far_off_is_told(lively, axis):
    given = lively.rig.settings()["lidar.T_imu_lidar"] @ se3.pose(
        so3.exp(np.radians(30) * np.eye(3)[axis]), (0, 0, 0)
    )
    events = [event for event in lively.until(6) if not isinstance(event[1], Image)]
    outcome = lio(lively, events, lidar__T_imu_lidar=given)
    assert_never_silently_wrong(lively, outcome)
    assert any("extrinsic" in text for text in outcome.journal.warnings)
    assert not any("time offset is" in text for text in outcome.journal.warnings)


def test_points_that_a_scan_repeats_from_the_last_one_are_used_once(short_walk):
    events, last = [], None
    for arrival, item in short_walk.events:
        if isinstance(item, Scan):
            earlier, last = last, item
            if earlier is not None:
                tail = earlier.times > 0.05
                points = np.vstack([earlier.points[tail], item.points])
                item = item._replace(
                    points=points, times=np.r_[earlier.times[tail] - 0.1, item.times]
                )
        events.append((arrival, item))
    assert np.allclose(lio(short_walk, events).poses, lio(short_walk).poses, atol=1e-6)


def with_body(events, rows, fading=1):
    """The images' last rows show the rig. If the rest is faded, the rig has the best corners."""
    blocks = np.random.default_rng(0).integers(0, 255, (rows // 10, 32, 1))
    body = np.kron(blocks, np.ones((10, 10, 3)))
    for arrival, item in events:
        if isinstance(item, Image):
            pixels = item.pixels // fading + 40 * (fading - 1)
            pixels[-len(body) :] = body
            item = item._replace(pixels=pixels)
        yield arrival, item


def test_the_rig_s_own_body_in_the_image_is_not_tracked(short_walk):
    outcome = run_events(short_walk, with_body(short_walk.until(4), 100, fading=3))
    status = outcome.sequencer.status
    rows = status.last_image.tracks["pixel"][:, 1]
    assert len(rows) > 20 and rows.max() < 140
    assert status.sensors["camera"].noise_scale < 5 and outcome.ate < 0.003


class Tremor(Walk):
    def poses(self, times):
        return super().poses(4 * times)[0], np.tile((0, 0, 1.4), (len(times), 1))


def test_the_body_does_not_turn_a_tremor_into_travel():
    gait = Tremor(rest_s=-2, radius=None, sway_deg=(0.4, 0.4, 0.4))
    walked = Walked.record(Simulation(3, Rig(), gait, lambda rng: meadow(rng)[:1]), 3.0)
    outcome = run_events(walked, with_body(walked.events, 40))
    assert np.abs(errors(walked, outcome)).max() < 0.03
