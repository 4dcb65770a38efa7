"""The cabin's update, on a made-up belief."""

import numpy as np
import pytest

from mvlivo import Config
from mvlivo.journal import Journal
from mvlivo.measurements import STANDARD_GRAVITY, Scan
from mvlivo.odometry.esikf.degeneracy import Degeneracy
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import propagate
from mvlivo.odometry.esikf.state import IMU_DIMENSION, Belief, State
from mvlivo.odometry.esikf.updater import Context
from mvlivo.odometry.lift import CABIN, Cabin, LiftUpdater
from mvlivo.odometry.lio.calibration import LidarState


@pytest.mark.parametrize("sees_floor", [True, False])
def test_a_cabin_that_creeps_is_put_back_only_if_the_lidar_sees_its_floor(sees_floor):
    """Otherwise the creep is the LiDAR's error, and would be learned as the IMU's."""
    imu, now_ns = ImuBuffer(), 2 * 10**9
    for stamp_ns in range(0, 2 * now_ns, 10**7):
        imu.append(stamp_ns, [0, 0, 0, 0, 0, STANDARD_GRAVITY])
    belief = Belief(now_ns, State(), 1e-6 * np.eye(IMU_DIMENSION))
    belief = belief.with_block("lidar", LidarState(np.eye(3), np.zeros(3)))
    belief = belief.with_block(CABIN, Cabin(0.05))
    belief = belief.with_noise(belief.state.columns(CABIN), 0.02**2 * np.eye(2))
    around = np.linspace(0, 2 * np.pi, 4000)
    walls = np.column_stack([np.cos(around), np.sin(around), 0 * around]).astype(np.float32)
    context = (
        Context() if sees_floor else Context(degeneracy=Degeneracy(translations=np.eye(3)[2:]))
    )
    prior = propagate(belief, imu, now_ns + 10**8, Config().imu)
    update = LiftUpdater(imu, Journal()).update(prior, [Scan(now_ns, walls, 0 * around)], context)
    height = update.belief.state.blocks[CABIN].height
    assert height == pytest.approx(0 if sees_floor else 0.05, abs=0.003)
