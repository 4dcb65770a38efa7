"""Poses between the scans."""

import numpy as np
import pytest
from poses import assert_near
from scipy.spatial.transform import Rotation

from mvlivo.measurements import ImuSample, Trajectory
from mvlivo.results.export.interpolation import Interpolator


@pytest.mark.parametrize("seed", range(3))
def test_the_gyro_recovers_a_shake_between_poses_despite_its_bias(seed):
    rng = np.random.default_rng(seed)
    swing, hertz = rng.uniform(0.02, 0.05, 3), rng.uniform(3, 7, 3)

    def poses(stamps_ns):
        times = stamps_ns[:, None] / 1e9
        T = np.tile(np.eye(4), (len(times), 1, 1))
        T[:, :3, :3] = Rotation.from_rotvec(
            swing * np.sin(6.28 * hertz * times) + times
        ).as_matrix()
        T[:, :3, 3] = np.sin(times * [1, 2, 3])
        return T

    scans, ticks = np.delete(np.arange(20), [12, 13, 14]) * 10**8, np.arange(400) * 5 * 10**6
    rotations = (np.linalg.inv(poses(ticks - 10**5)) @ poses(ticks + 10**5))[:, :3, :3]
    rates = Rotation.from_matrix(rotations).as_rotvec() / 2e-4 + rng.normal(0, 0.02, 3)
    imu = [ImuSample(*sample, None) for sample in zip(ticks, rates, strict=True)]
    path, wanted = Interpolator(Trajectory(scans, poses(scans))), rng.integers(1, 10**9, 50)
    # At the ends, a parabola misses by 0.064 step^3 x jerk, which is 1.7 mm.
    assert_near(path.poses(wanted, imu), poses(wanted), 0.002, 0.05)
    with pytest.raises(AssertionError):
        assert_near(path.poses(wanted), poses(wanted), 0.002, 0.5)
    covered = [path.covers(round(time * 1e9)) for time in (-0.01, 0.5, 1.3, 1.85, 1.91)]
    assert covered == [False, True, False, True, False]
