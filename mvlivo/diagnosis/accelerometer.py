"""Whether the accelerometer feels the accelerations of a path, and how else it could be read."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation, Slerp

from mvlivo.config.rules import axes_matrix, axes_text
from mvlivo.config.sections import ImuConfig
from mvlivo.diagnosis import tuning
from mvlivo.diagnosis.finding import Finding
from mvlivo.measurements import STANDARD_GRAVITY

# All the ways to relabel three axes. Those that change least come first.
RELABELLINGS = np.array(
    sorted(
        (
            np.diag(signs)[list(order)]
            for order in itertools.permutations(range(3))
            for signs in itertools.product((1.0, -1.0), repeat=3)
        ),
        key=lambda matrix: (not (matrix == np.eye(3) * matrix[0, 0]).all(), -matrix.trace()),
    )
)
FACTORS = 1.0, STANDARD_GRAVITY, 1 / STANDARD_GRAVITY  # for a unit that was mistaken
_FEWEST_POSES = 15
_GRAVITY_TOLERANCE = 0.5  # m/s^2, for the bias and the scale


class Accelerations(NamedTuple):
    """Means under a triangular window around each of N poses, in the world's axes."""

    of_path: np.ndarray  # (N, 3)
    of_axes: np.ndarray  # (N, 3, 3): times a lever arm, what its end has beyond the path's
    attitudes: np.ndarray  # (N, 3, 3)
    forces: np.ndarray  # (N, 3, 3, 3): [n, :, j, k] is reading k, laid along the body's axis j

    def felt(self, matrix: np.ndarray) -> np.ndarray:
        """The specific force, if `matrix` carries readings into the body's frame."""
        return np.einsum("nijk,...jk->...ni", self.forces, matrix)


class Reading(NamedTuple):
    """A way to read the accelerometer."""

    relabelling: np.ndarray
    factor: float
    has_gravity: bool
    misfit: float  # m/s^2


def accelerations(
    times: np.ndarray, poses: np.ndarray, imu_times: np.ndarray, forces: np.ndarray
) -> Accelerations | None:
    """A second difference of positions is just such a mean. None if the path is too short."""
    within = (times >= imu_times.min(initial=np.inf)) & (times <= imu_times.max(initial=-np.inf))
    times, poses = times[within], poses[within]
    if len(times) < _FEWEST_POSES or np.ptp(times) < 5 * tuning.ACCELERATION_SPAN_S:
        return None
    step = max(round(tuning.ACCELERATION_SPAN_S * len(times) / np.ptp(times)), 1)
    attitudes = Slerp(times, Rotation.from_matrix(poses[:, :3, :3]))(
        np.clip(imu_times, times[0], times[-1])
    ).as_matrix()
    terms = attitudes[..., None] * np.column_stack([forces, np.ones(len(forces))])[:, None, None]
    for _ in range(2):
        areas = np.diff(imu_times)[:, None, None, None] * (terms[1:] + terms[:-1]) / 2
        terms = np.concatenate([0 * terms[:1], np.cumsum(areas, axis=0)])
    flat = terms.reshape(len(terms), -1)
    integrals = np.column_stack([np.interp(times, imu_times, column) for column in flat.T])

    def second_differences(values: np.ndarray) -> np.ndarray:
        slopes = (values[step:] - values[:-step]).T / (times[step:] - times[:-step])
        return (2 * (slopes[..., step:] - slopes[..., :-step]) / spans).T

    spans = times[2 * step :] - times[: -2 * step]
    means, moves = second_differences(integrals).reshape(-1, 3, 3, 4), second_differences(poses)
    return Accelerations(moves[:, :3, 3], moves[:, :3, :3], means[..., 3], means[..., :3])


def readings(found: Accelerations) -> list[Reading]:
    """Every plausible way, with the given one first. The body must be the IMU."""
    felt, ways = found.felt(RELABELLINGS), []
    for factor in FACTORS:
        gravities = found.of_path - factor * felt
        means = gravities.mean(1, keepdims=True)
        scatters = np.sqrt(((gravities - means) ** 2).sum(2).mean(1))
        for weight in (STANDARD_GRAVITY, 0.0):
            misfits = misfit(scatters, np.linalg.norm(means[:, 0], axis=1) - weight).tolist()
            ways += [
                Reading(matrix, factor, weight > 0, each)
                for matrix, each in zip(RELABELLINGS, misfits, strict=True)
            ]
    return ways


def misfit(scatter: ArrayLike, gravity_error: ArrayLike) -> np.ndarray:
    return np.hypot(scatter, np.maximum(np.abs(gravity_error) - _GRAVITY_TOLERANCE, 0))


def better_reading(ways: list[Reading]) -> Reading | None:
    """The simplest way that fits far better than the given one, if there is one."""
    given, least = ways[0].misfit, min(way.misfit for way in ways)
    if given < tuning.LEAST_ACCEL_MISFIT or least > tuning.BETTER_READING_SHARE * given:
        return None
    return next(way for way in ways if way.misfit <= 1.3 * least)


def is_confirmed(ways: list[Reading]) -> bool:
    """Whether the motion was such that the given way clearly beats its opposite."""
    opposite = ways[1].misfit
    return opposite > 2 * tuning.LEAST_ACCEL_MISFIT and ways[0].misfit < 0.2 * opposite


def settings_for(way: Reading, imu: ImuConfig) -> dict[str, object]:
    found: dict[str, object] = {}
    if way.factor != 1:
        found["imu.accel_unit"] = "g" if way.factor > 1 else "m/s^2"
    if (way.relabelling != np.eye(3)).any():
        found["imu.accel_axes"] = axes_text(way.relabelling @ axes_matrix(imu.accel_axes))
    return found


def complaint(way: Reading, imu: ImuConfig) -> Finding:
    if not way.has_gravity:
        return Finding(
            "fault",
            "The accelerometer's readings fit the path only without gravity, so its driver seems "
            "to take that out. Have it publish the raw specific force, or use mode lo.",
        )
    return Finding(
        "fault",
        "The accelerometer does not feel the accelerations that the LiDAR sees. Possible causes: "
        "its unit, a sign or an axis, or the LiDAR's extrinsic.",
        settings=settings_for(way, imu),
    )
