"""Shared by the tests of the mathematics."""

import numpy as np
from scipy.spatial.transform import Rotation

from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.state import State
from mvlivo.odometry.lio.calibration import LidarState
from mvlivo.odometry.vio.calibration import CameraState

SEEDS = range(4)
DIMENSION = 47  # of `random_state`


def finite_differences(function, size, step=1e-6):
    """The Jacobian of `function` at zero, with the input's axis last."""
    return np.stack(
        [(function(d) - function(-d)) / (2 * step) for d in step * np.eye(size)], axis=-1
    )


def random_rotation(rng):
    return Rotation.from_quat(rng.normal(size=4)).as_matrix()


def random_state(rng):
    return State(
        random_rotation(rng),
        *rng.normal(0, [[20], [5], [0.02], [0.1]], (4, 3)),
        np.array([0.1, -0.2, -9.8]),
        rng.normal(0, 0.5, 3),
        rng.normal(0, 0.002, 6),
        {
            "lidar": LidarState(random_rotation(rng), rng.normal(0, 0.5, 3), 0.0),
            "camera": CameraState(
                random_rotation(rng),
                rng.normal(0, 0.5, 3),
                rng.normal(0, 0.01),
                np.array([400.0, 410, 320, 240]),
                rng.normal(0, 0.02),
            ),
        },
    )


def random_imu(rng, rate=200, unmeasured=(0, 0, 0)):
    """Brisk, smooth readings from 0 to 1 s."""
    imu, base, swing = ImuBuffer(), rng.normal(0, np.repeat([1, 6], 3)), rng.normal(0, 1, 6)
    for k in range(rate + 1):
        imu.append(k * 10**9 // rate, base + swing * np.sin(9 * k / rate))
    imu.set_noise(-(10**9), np.r_[np.zeros(6), 2.0 * np.array(unmeasured), 1.0, 1.0])
    return imu
