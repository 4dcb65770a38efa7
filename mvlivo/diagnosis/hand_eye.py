"""A sensor's rough extrinsic and clock, from its own path and the IMU's readings, with no guess."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from mvlivo.config.sections import ImuConfig
from mvlivo.diagnosis import accelerometer
from mvlivo.geometry import se3, so3
from mvlivo.geometry.statistics import rms
from mvlivo.measurements import STANDARD_GRAVITY, ImuSample, Trajectory

SILENT_GYRO = "the gyro reads exactly zero while the rig turns"
_SPAN_S = 0.3  # over which a mean rate of turn is taken
_FEWEST_SPANS = 25
_LEAST_VARIATION = 0.02  # rad/s
_WORST_FIT = 0.5  # RMS residual as a share of the variation
_GAIN_TOLERANCE = 0.06
_LEVER_SIGMA_M, _BIAS_SIGMA, _FORCE_SIGMA = 1.0, 0.1, 0.3  # and m/s^2


class Readings(NamedTuple):
    origin_ns: int
    times: np.ndarray  # seconds after it
    gyro: np.ndarray
    accel: np.ndarray

    @classmethod
    def of(cls, samples: Sequence[ImuSample]) -> "Readings":
        table = np.array([[*sample.gyro, *sample.accel] for sample in samples])
        times = np.array([sample.stamp_ns - samples[0].stamp_ns for sample in samples]) * 1e-9
        sane = np.flatnonzero((np.abs(table) < 1e4).all(1))
        times, firsts = np.unique(times[sane], return_index=True)
        return cls(samples[0].stamp_ns, times, *np.split(table[sane[firsts]], 2, axis=1))


class RateFit(NamedTuple):
    """How a sensor's rates of turn lie on the gyro's."""

    residual: float  # rad/s
    offset: float  # s, to add to the sensor's times
    gain: float  # of the gyro against the sensor
    R_imu_sensor: np.ndarray
    rates: np.ndarray  # (N, 3) the sensor's, less their mean
    unshifted_residual: float = 0.0  # without the offset

    @property
    def gyro_unit(self) -> str:
        """The setting that would correct the gain, if any."""
        return "deg/s" if 40 < self.gain < 80 else "rad/s" if 40 < 1 / self.gain < 80 else ""

    @property
    def is_gain_wrong(self) -> bool:
        """Beyond a real gyro's error, and beyond what the path's noise adds to its rates."""
        noise_share = self.residual / (rms(self.rates) * 3**0.5)
        return bool(abs(np.log(self.gain)) > _GAIN_TOLERANCE + 1.5 * noise_share**2)

    def gain_settings(self, imu: ImuConfig) -> dict[str, object]:
        if self.gyro_unit:
            return {"imu.gyro_unit": self.gyro_unit}
        return {"imu.gyro_scale": float(f"{imu.gyro_scale / self.gain:.3g}")}

    def misfit_of(self, R_imu_sensor: np.ndarray) -> float:
        """What another rotation would add to the residual."""
        return rms(self.rates @ (self.R_imu_sensor - R_imu_sensor).T) * 3**0.5


def fit_rates(
    path: Trajectory, imu: Readings, R_given: np.ndarray, reach_s: float
) -> RateFit | str:
    """The best fit with an offset of up to `reach_s`, or why there is none."""
    times = (path.stamps_ns - imu.origin_ns) * 1e-9
    if len(times) < 4 or np.ptp(times) < _SPAN_S * _FEWEST_SPANS / 3 or len(imu.times) < 2:
        return f"only {len(times)} poses could be had, which is too few"
    # Without a gyro to deskew by, a scan's attitude is best at its middle.
    middles, step = (times[1:] + times[:-1]) / 2, max(round(_SPAN_S / np.median(np.diff(times))), 1)
    attitudes = Slerp(times, Rotation.from_matrix(path.T_world_imu[:, :3, :3]))(middles)
    turned = np.cumsum((attitudes[:-1].inv() * attitudes[1:]).as_rotvec(), axis=0)
    starts, ends = middles[1:-step], middles[1 + step :]
    rates = (turned[step:] - turned[:-step]) / (ends - starts)[:, None]
    rates -= rates.mean(0)  # the gyro's bias goes out with its mean
    if (variation := rms(rates) * 3**0.5) < _LEAST_VARIATION:
        return "the rig hardly turns"
    if not imu.gyro.any():
        return SILENT_GYRO
    steps = np.diff(imu.times)[:, None] * (imu.gyro[1:] + imu.gyro[:-1]) / 2
    angles = np.vstack([np.zeros(3), np.cumsum(steps, axis=0)])
    # Where the motion leaves an axis open, a weak prior keeps the given rotation.
    prior = 0.01 * variation * len(rates) ** 0.5 * np.eye(3)

    def fit(offset: float) -> RateFit:
        before, after = (
            [np.interp(t + offset, imu.times, axis) for axis in angles.T] for t in (starts, ends)
        )
        sensed = (np.array(after) - before).T / (ends - starts)[:, None]
        sensed -= sensed.mean(0)
        gain = rms(sensed) / rms(rates) + 1e-9
        R = so3.best_rotation(
            np.vstack([rates, prior]), np.vstack([sensed / gain, prior @ R_given.T])
        )
        return RateFit(rms(sensed / gain - rates @ R.T) * 3**0.5, offset, gain, R, rates)

    best = min(map(fit, np.arange(-reach_s, reach_s, 0.01)), key=lambda each: each.residual)
    near = best.offset + np.arange(-0.01, 0.0101, 0.001)
    best = min(map(fit, near), key=lambda each: each.residual)
    if best.residual > _WORST_FIT * variation:
        return f"at best it differs from the gyro by {best.residual:.3f} of {variation:.3f} rad/s"
    return best._replace(unshifted_residual=fit(0.0).residual)


def fit_forces(
    path: Trajectory, imu: Readings, rates: RateFit, T_given: np.ndarray
) -> tuple[np.ndarray, accelerometer.Reading | None]:
    """T_imu_sensor, and a way to read the accelerometer that is far better than the given one.

    The path's acceleration is linear in the lever arm, the bias and gravity. A rig that turns about
    one axis leaves the rotation about that one to the accelerometer too.
    """
    times = (path.stamps_ns - imu.origin_ns) * 1e-9 + rates.offset
    found = accelerometer.accelerations(times, path.T_world_imu, imu.times, imu.accel)
    if found is None:
        return se3.pose(rates.R_imu_sensor, T_given[:3, 3]), None
    axis = np.linalg.svd(rates.rates, full_matrices=False)[2][0]
    angles = np.radians(sorted(range(-180, 180), key=abs))
    rotations = [rates.R_imu_sensor @ so3.exp(angle * axis) for angle in angles]
    rotations = [R for R in rotations if rates.misfit_of(R) <= 0.7 * rates.residual]

    count = len(found.of_path)
    design = np.dstack([-found.of_axes, -found.attitudes, np.tile(np.eye(3), (count, 1, 1))])
    priors = np.diag(_FORCE_SIGMA / np.repeat([_LEVER_SIGMA_M, _BIAS_SIGMA, np.inf], 3))
    design = np.vstack([design.reshape(-1, 9), priors])
    # Each column is one term of the target: an entry of the matrix that reads the forces, the
    # given lever arm, and the path.
    terms = [
        -found.forces.reshape(-1, 9),
        found.of_axes.reshape(-1, 3),
        found.of_path.reshape(-1, 1),
    ]
    targets = np.pad(np.hstack(terms), ((0, 9), (0, 0)))
    solutions = np.linalg.lstsq(design, targets, rcond=None)[0]
    squares = (left := targets - design @ solutions).T @ left / count

    R_sensor_imu = np.swapaxes(rotations, 1, 2)
    arms, ways, extrinsics = -R_sensor_imu @ T_given[:3, 3], [], []
    for factor in accelerometer.FACTORS:
        for relabelling in accelerometer.RELABELLINGS:
            matrices = (factor * R_sensor_imu @ relabelling).reshape(-1, 9)
            weights = np.column_stack([matrices, arms, np.ones(len(arms))])
            scatters = np.sqrt(np.abs(np.einsum("ki,ij,kj->k", weights, squares, weights)))
            best = int(np.argmax(scatters <= 1.02 * scatters.min()))
            shift, _, gravity = np.split(solutions @ weights[best], 3)
            extrinsics.append(se3.inverse(se3.pose(R_sensor_imu[best], arms[best] + shift)))
            misfit = accelerometer.misfit(
                scatters[best], np.linalg.norm(gravity) - STANDARD_GRAVITY
            )
            ways.append(accelerometer.Reading(relabelling, factor, True, float(misfit)))
    better = accelerometer.better_reading(ways)
    return next(
        (T for T, way in zip(extrinsics, ways, strict=True) if way is better), extrinsics[0]
    ), better
