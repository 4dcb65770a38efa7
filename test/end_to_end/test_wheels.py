"""Wheel odometry, in a corridor along which the LiDAR sees no motion."""

import numpy as np
import pytest
from aids import with_wheels
from bags import Recorder, write_bag
from runs import Walked, changed, run_bag, run_events, seconds

from mvlivo import Config, MvlivoError, Odometry
from mvlivo.geometry import se3
from mvlivo.measurements import ImuSample, WheelSample
from mvlivo.sim.motion import Walk
from mvlivo.sim.simulation import Rig, Simulation
from mvlivo.sim.world import corridor

RIG = Rig(camera_rate=0.01, lidar_reach=9, columns=300)
WHEELS = {"mode": "lio", "wheel__T_imu_base": se3.inverse(RIG.T_carrier_imu)}


@pytest.fixture(scope="module")
def drive():
    gait = Walk(speed=1.5, radius=None, sway_deg=(0, 0, 0))
    walked = Walked.record(Simulation(1, RIG, gait, corridor), 20.0)

    def warming(sample):  # or the IMU alone might hold the pose by luck
        return [sample._replace(accel=sample.accel - 0.008 * max(seconds(sample) - 10, 0))]

    return Walked(walked.simulation, changed(walked, ImuSample, warming))


def test_the_scale_is_learned_and_slip_is_ignored(drive):
    without = run_events(drive, mode="lio")
    outcome = run_events(drive, with_wheels(drive, slip=(14, 15)), **WHEELS)
    assert outcome.ate < min(0.08, without.ate / 2)
    assert outcome.sequencer.estimator.belief.state.blocks["wheel"].scale == pytest.approx(
        1 / 1.04, abs=0.01
    )


def test_wheels_that_turn_the_wrong_way_are_named_and_do_no_harm(walk):
    outcome = run_events(
        walk, with_wheels(Walked(walk.simulation, walk.until(9)), scale=-1.0), **WHEELS
    )
    assert outcome.ate < 0.003 and "a wrong sign" in " ".join(outcome.journal.warnings)


def test_standing_still_holds_the_pose_without_scans():
    rest = Walked.record(Simulation(1, RIG, Walk(rest_s=99.0)), 10.0)
    events = [(t, m) for t, m in with_wheels(rest) if t < 2 or not hasattr(m, "points")]
    outcome = run_events(rest, events, **WHEELS)
    assert len(outcome.poses) > 90 and np.abs(outcome.poses[:, :3, 3]).max() < 0.02


@pytest.mark.parametrize(
    "kind",
    ["nav_msgs/Odometry", "geometry_msgs/TwistStamped", "geometry_msgs/TwistWithCovarianceStamped"],
)
def test_a_bags_wheels_are_used_only_when_named(short_walk, tmp_path, kind):
    events = [event for event in with_wheels(short_walk) if event[0] < 2]
    bag = write_bag(tmp_path / "a.bag", Recorder(wheel_type=kind).record(events))
    for topic in ("", "/wheels"):
        outcome = run_bag(short_walk, bag, {"mode": "lio", "wheel.topic": topic})
        assert ("wheel" in outcome.sequencer.estimator.belief.state.blocks) == bool(topic)
    assert np.allclose(outcome.config.wheel.T_imu_base, WHEELS["wheel__T_imu_base"].ravel())


def test_the_library_takes_wheels_once_it_knows_their_place(drive):
    config = Config().updated(RIG.settings() | {"mode": "lio"})
    with pytest.raises(MvlivoError, match="wheel.T_imu_base"):
        Odometry(config).add_wheel(0, (0, 0, 0), (0, 0, 0))
    odometry = Odometry(config.updated({"wheel.T_imu_base": WHEELS["wheel__T_imu_base"]}))
    for _, item in with_wheels(drive):
        if isinstance(item, WheelSample):
            odometry.add_wheel(*item[:3])
        elif not hasattr(item, "pixels"):
            (odometry.add_scan if hasattr(item, "points") else odometry.add_imu)(*item[:3])
    stamps_ns, poses = odometry.trajectory()
    assert drive.ate(stamps_ns, poses[:, :3, 3]) < 0.08
