"""Does the gyro turn as the LiDAR does? If not, which unit, rotation or time offset mends it?"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from mvlivo.config.schema import LidarConfig
from mvlivo.geometry import se3, so3
from mvlivo.inputs.sensors import mounting
from mvlivo.measurements import ImuSample, Trajectory
from mvlivo.tools.evaluation import best_rotation, rms

_SPAN = 3  # scans over which a mean rate of turn is taken
_OFFSETS_S = np.arange(-1.0, 1.0005, 0.001)
_LEAST_VARIATION = 0.03  # rad/s
_WORST_FIT = 0.4  # RMS residual as a share of the variation
_TOLERATED_DEG, _TOLERATED_S = 5.0, 0.015


class GyroCheck(NamedTuple):
    faults: list[str]
    remark: str
    conclusive: bool = False


class _Fit(NamedTuple):
    residual: float  # rad/s
    offset: float  # to add to the LiDAR's times
    gain: float  # of the gyro against the LiDAR
    R_imu_lidar: np.ndarray


def compare_rotations(
    lidar_path: Trajectory, samples: list[ImuSample], lidar: LidarConfig, section: str
) -> GyroCheck:
    """`lidar_path` comes from mode lo, which knows nothing of the IMU."""
    origin_ns = samples[0].stamp_ns
    imu_times, firsts = np.unique(
        [(sample.stamp_ns - origin_ns) * 1e-9 for sample in samples], return_index=True
    )
    gyro = np.nan_to_num(np.array([sample.gyro for sample in samples])[firsts], posinf=0, neginf=0)
    angles = np.cumsum(
        np.diff(imu_times, prepend=0)[:, None] * (gyro + np.roll(gyro, 1, 0)) / 2, axis=0
    )
    times = (lidar_path.stamps_ns - origin_ns) * 1e-9
    if len(times) < 10 * _SPAN:
        return GyroCheck(
            [], f"not compared: it takes {10 * _SPAN} scans, and {len(times)} were usable"
        )
    # Without a gyro to deskew by, a scan's attitude is best at its middle.
    middles = (times[1:] + times[:-1]) / 2
    attitudes = Slerp(times, Rotation.from_matrix(lidar_path.T_world_imu[:, :3, :3]))(middles)
    turned = np.cumsum((attitudes[:-1].inv() * attitudes[1:]).as_rotvec(), axis=0)
    starts, ends = middles[1:-_SPAN], middles[1 + _SPAN :]
    rates = (turned[_SPAN:] - turned[:-_SPAN]) / (ends - starts)[:, None]
    rates -= rates.mean(0)  # the gyro's bias goes out with its mean
    if (variation := rms(rates) * 3**0.5) < _LEAST_VARIATION:
        return GyroCheck(
            [], "not compared: the rig hardly turns here; choose a stretch with --start"
        )
    given = mounting(lidar)

    def fit(offset: float) -> _Fit:
        before, after = (
            [np.interp(t + offset, imu_times, axis) for axis in angles.T] for t in (starts, ends)
        )
        sensed = (np.array(after) - before).T / (ends - starts)[:, None]
        sensed -= sensed.mean(0)
        gain = rms(sensed) / rms(rates) + 1e-9
        # Where the motion leaves an axis open, a weak pull keeps the given rotation.
        pull = 0.03 * variation * len(rates) ** 0.5 * np.eye(3)
        R = best_rotation(
            np.vstack([rates, pull]), np.vstack([sensed / gain, pull @ given[:3, :3].T])
        )
        return _Fit(rms(sensed / gain - rates @ R.T) * 3**0.5, offset, gain, R)

    best = min(map(fit, _OFFSETS_S), key=lambda candidate: candidate.residual)
    if best.residual > _WORST_FIT * variation:
        remark = (
            f"inconclusive: at best they differ by {best.residual:.3f} of {variation:.3f} rad/s"
        )
        return GyroCheck([], f"{remark}; choose a stretch of gentle, varied turning with --start")
    faults = _faults(best, fit(0.0), rates, lidar, section)
    remark = "they disagree" if faults else f"they agree to {best.residual:.3f} rad/s"
    return GyroCheck(faults, remark, conclusive=True)


def _faults(
    best: _Fit, unshifted: _Fit, rates: np.ndarray, lidar: LidarConfig, section: str
) -> list[str]:
    faults, given = [], mounting(lidar)
    if not 0.7 < best.gain < 1.4:
        unit = "deg/s" if 40 < best.gain < 80 else "rad/s" if 40 < 1 / best.gain < 80 else ""
        remedy = (
            f"It is in {unit}: set imu.gyro_unit to {unit}."
            if unit
            else "Check its scale in the driver."
        )
        faults.append(f"The gyro reads {best.gain:.3g} times the LiDAR's rate of turn. {remedy}")
    if abs(best.offset) > _TOLERATED_S and unshifted.residual > 1.3 * best.residual:
        faults.append(
            f"The LiDAR's times are {-best.offset * 1e3:+.0f} ms off the gyro's. Set "
            f"{section}.time_offset_s to {lidar.time_offset_s + best.offset:.3f}."
        )
    angle = np.degrees(np.linalg.norm(so3.log(best.R_imu_lidar @ given[:3, :3].T)))
    matters = rms(rates @ (best.R_imu_lidar - given[:3, :3]).T) * 3**0.5 > best.residual
    if not lidar.T_imu_lidar or (angle > _TOLERATED_DEG and matters):
        values = ", ".join(
            f"{value:.4f}" for value in se3.pose(best.R_imu_lidar, given[:3, 3]).ravel()
        )
        cause = f"is {angle:.0f} deg off what the gyro shows" if lidar.T_imu_lidar else "is not set"
        one_axis = bool(
            np.linalg.svd(rates, compute_uv=False)[1] < 3 * best.residual * len(rates) ** 0.5
        )
        faults.append(
            f"The LiDAR-IMU rotation {cause}. The gyro suggests "
            f"{section}.T_imu_lidar=[{values}]; the translation in it is not estimated."
            + (
                " The rig turned about one axis only, so the rotation about that one is a guess."
                * one_axis
            )
        )
    return faults
