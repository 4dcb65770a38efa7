"""When the pose counts as lost, and when the filter needs a new start."""

import numpy as np

from mvlivo.geometry import se3
from mvlivo.journal import Journal
from mvlivo.measurements import Estimate
from mvlivo.odometry.covariance import PoseCovariance
from mvlivo.odometry.esikf.consistency import ConsistencyTest
from mvlivo.odometry.esikf.degeneracy import Degeneracy
from mvlivo.odometry.esikf.state import IMU_DIMENSION, Belief, State
from mvlivo.odometry.esikf.update import Innovation
from mvlivo.odometry.esikf.updater import Update
from mvlivo.odometry.health import Monitor

FITS, MISFITS = Innovation(6.0, 6.0, 1.0), Innovation(1e9, 6.0, 1e8)


class Drive:
    """Along x at 1 m/s, with a pose every 0.1 s."""

    def __init__(self):
        self.journal, self.count = Journal(quiet=True), 0
        self.tests = {k: ConsistencyTest(k, k, "dust", self.journal) for k in ("lidar", "camera")}
        self.monitor = Monitor(self.tests, ["lidar"], self.journal)
        self.step(10, lidar=FITS)

    def step(self, times=1, sigma=0.01, speed=1.0, turning=0.0, slip=0.0, **innovations):
        for _ in range(times):
            self.count += 1
            belief = Belief(self.count * 10**8, State(), sigma**2 * np.eye(IMU_DIMENSION))
            accepted = {
                name: self.tests[name].judge(Update(belief, each, Degeneracy()))
                for name, each in innovations.items()
            }
            pose, twist = se3.pose(np.eye(3), (self.count / 10, 0, 0)), speed * np.eye(3)[0]
            covariances = 1e-4 * np.eye(6), 1e-4 * np.eye(6)
            estimate = Estimate(belief.stamp_ns, pose, twist, np.zeros(3), *covariances, [], False)
            drift = PoseCovariance()
            drift.inherit(turning**2 * np.eye(6) / 3)
            drift.slip = slip**2
            reported = self.monitor.judge(estimate, belief, drift, accepted.get("lidar", False), "")
        return reported


def test_the_pose_is_lost_soon_after_the_last_sensor_and_any_one_brings_it_back():
    drive = Drive()
    assert not drive.step(3).lost and drive.step().lost and "only the IMU" in drive.monitor.lost
    assert not drive.step(camera=FITS).lost and not drive.monitor.fault


def test_a_rejected_lidar_asks_for_a_restart_while_the_camera_holds_the_pose():
    drive = Drive()
    assert not drive.step(8, lidar=MISFITS, camera=FITS).lost and "dust" in drive.monitor.fault
    assert drive.step(4, lidar=MISFITS).lost and "lidar is rejected" in drive.monitor.lost


def test_a_sigma_that_keeps_growing_is_lost_though_every_scan_fits():
    drive = Drive()
    assert not drive.step(sigma=0.15, lidar=FITS).lost
    assert drive.step(sigma=0.3, lidar=FITS).lost and "open ground" in drive.monitor.lost


def test_a_map_whose_rotation_drifts_fast_is_lost_and_one_that_drifts_slowly_is_not():
    drive = Drive()
    assert not any(drive.step(110, turning=0.02 * k**0.5, lidar=FITS).lost for k in range(9))
    assert drive.step(turning=0.07, lidar=FITS).lost and "turned by" in drive.monitor.lost
    assert not drive.step(110, turning=0.07, lidar=FITS).lost


def test_a_pose_that_may_have_slipped_far_within_seconds_is_lost():
    drive = Drive()
    assert not any(drive.step(110, slip=0.5 * k**0.5, lidar=FITS).lost for k in range(5))
    assert drive.step(slip=1.5, lidar=FITS).lost and "slipped by 1.1 m" in drive.monitor.lost
    assert not drive.step(110, slip=1.5, lidar=FITS).lost


def test_a_runaway_coasts_at_the_last_credible_speed_and_then_stands():
    drive = Drive()
    soon, later = drive.step(5, speed=50.0), drive.step(60, speed=500.0)
    assert soon.lost and np.isclose(soon.T_world_imu[0, 3], 1.5)
    assert np.isclose(later.T_world_imu[0, 3], 3.0) and "speed" in drive.monitor.fault
