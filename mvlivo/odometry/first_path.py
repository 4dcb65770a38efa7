"""The path through the first scans, and the velocity and gravity that it shows."""

from dataclasses import replace

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import so3
from mvlivo.journal import Journal
from mvlivo.measurements import STANDARD_GRAVITY, Scan
from mvlivo.odometry import tuning
from mvlivo.odometry.esikf import state as layout
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import propagate
from mvlivo.odometry.esikf.state import Belief, State
from mvlivo.odometry.esikf.updater import Context
from mvlivo.odometry.intensity.updater import IntensityUpdater
from mvlivo.odometry.lio.plane_map import PlaneMap
from mvlivo.odometry.lio.registration import Registration, ScanMatcher

_MAP_BUDGET = 200_000


def follow(
    scans: list[Scan],
    imu: ImuBuffer,
    start: Belief,
    config: Config,
    is_bare: bool = False,
    tests_degeneracy: bool = True,
) -> list[Registration]:
    """The first scan's intensities are mapped only if the second shows that the place `is_bare`."""
    planes = PlaneMap(config.map.voxel_size_m, _MAP_BUDGET)
    lidar, guess = config.lidars[scans[0].lidar], start
    matcher = ScanMatcher(lidar, planes, imu, tests_degeneracy=tests_degeneracy)
    path: list[Registration] = []
    intensity = IntensityUpdater(config, planes, Journal(quiet=True))
    # A bias that started from the last pass's would count the same scans again.
    belief = replace(start, state=replace(start.state, gyro_bias=np.zeros(3)))
    for scan in scans:
        guess = propagate(guess, imu, scan.stamp_ns, config.imu).belief
        # All scans keep the pass's first guess, for scans that are bent alike still fit together.
        deskewed = matcher.deskew(scan, guess).rigid()
        prior = propagate(belief, imu, scan.stamp_ns, config.imu)
        found = matcher.register(prior, deskewed)._replace(scan=deskewed)
        if len(path) == 1 and found.degeneracy.size and not is_bare:
            return follow(scans, imu, start, config, is_bare=True)
        matcher.extend_map(found.belief, deskewed)
        prior = prior._replace(belief=found.belief)
        context = Context(degeneracy=found.degeneracy) if path or is_bare else Context()
        update = intensity.update(prior, [found], context)
        belief = intensity.conclude(prior.belief, update, True)
        left = update.degeneracy if update.innovation else found.degeneracy
        path.append(found._replace(belief=belief, degeneracy=left))
    return path


def unseen_in(path: list[Registration]) -> np.ndarray:
    """The projector onto the translations that about half of the scans leave open, or more. The
    few others would decide them by their noise."""
    projectors = [each.degeneracy.translations.T @ each.degeneracy.translations for each in path]
    shares, axes = np.linalg.eigh(np.mean(projectors[1:], axis=0))
    return axes * (shares > tuning.UNSEEN_SHARE) @ axes.T


def misfit_of(path: list[Registration]) -> float:
    """The scans' NIS for each degree of freedom."""
    nis, freedom = np.sum([found.innovation[:2] for found in path], axis=0)
    return nis / max(freedom, 1.0)


def velocity_by_slopes(
    scans: list[Scan], imu: ImuBuffer, state: State, config: Config, unseen: np.ndarray
) -> np.ndarray:
    """The mean velocity that fits the scans, or the state's if that fits as well when it is held
    along the `unseen` directions.

    Rolling ground is too weak to hold a path, but it tells walking from standing.
    """
    searched, start_ns, seen = state.velocity, scans[0].stamp_ns, np.eye(state.dimension)
    for block in (layout.VELOCITY, layout.GRAVITY):
        seen[block, block] -= unseen
    seen[layout.ACCEL_BIAS, layout.ACCEL_BIAS] = 0
    held = seen @ guess_covariance(state, True, *tuning.START_UP_PASSES[0]) @ seen
    misfit = _usual_misfit(follow(scans, imu, Belief(start_ns, state, held), config))
    for sigmas in tuning.VELOCITY_PASSES:
        guess = Belief(start_ns, state, guess_covariance(state, True, *sigmas))
        path = follow(scans, imu, guess, config, tests_degeneracy=False)
        guessed = propagate(guess, imu, scans[-1].stamp_ns, config.imu).belief.state.position
        way, seconds = path[-1].belief.state.position, (scans[-1].stamp_ns - start_ns) * 1e-9
        state = replace(state, velocity=state.velocity + (way - guessed) / seconds)
    return way / seconds if _usual_misfit(path) < misfit else searched


def _usual_misfit(path: list[Registration]) -> float:
    """The median scan's, so that something that passes by does not count."""
    return float(np.median([misfit_of([found]) for found in path[1:]]))


def unmeasured_in(path: list[Registration]) -> np.ndarray:
    """By direction, the share of the acceleration that this path cannot tell from a tilt."""
    seconds, unseen = (path[-1].belief.stamp_ns - path[0].belief.stamp_ns) * 1e-9, unseen_in(path)
    seen = so3.IDENTITY - unseen
    ends = seen @ path[-1].belief.covariance[layout.POSITION, layout.POSITION] @ seen
    fitted = ends * max(misfit_of(path), 1.0) * (tuning.FIT_FACTOR / seconds**2) ** 2
    return unseen + fitted @ np.linalg.inv(fitted + tuning.USUAL_ACCELERATION**2 * so3.IDENTITY)


def fit_start(found: list[Registration], imu: ImuBuffer, searched: np.ndarray) -> tuple[State, str]:
    """Fit p0 + v t + g t^2 / 2 to the positions less the IMU's integral, and level the world.

    Along unseen directions, the rig is taken to keep the `searched` velocity on average.
    """
    path, unseen = [each.belief for each in found], unseen_in(found)
    start = replace(path[0].state, gyro_bias=path[-1].state.gyro_bias)
    motions = [imu.integrate(start, path[0].stamp_ns, belief.stamp_ns) for belief in path]
    t = np.array([motion.times[-1] for motion in motions])
    falls = [
        belief.state.position - start.R_world_imu @ motion.positions[-1]
        for belief, motion in zip(path, motions, strict=True)
    ]
    basis = np.column_stack([np.ones_like(t), t, t**2 / 2])
    _, velocity, gravity = fitted = np.linalg.lstsq(basis, np.array(falls), rcond=None)[0]
    misfit = np.linalg.norm((basis @ fitted - falls) @ (so3.IDENTITY - unseen), axis=1).max()
    gained = start.R_world_imu @ motions[-1].velocities[-1] / t[-1]
    gone = start.R_world_imu @ motions[-1].positions[-1] / t[-1]
    doubted = unmeasured_in(found) @ (gained + gravity)
    gravity, velocity = gravity - doubted, velocity + doubted * t[-1] / 2
    velocity = velocity + unseen @ (searched - gone - gravity * t[-1] / 2 - velocity)
    weight, bias = np.linalg.norm(gravity), np.linalg.norm(start.gyro_bias)
    fault = ""
    if not (
        misfit < tuning.WORST_START_MISFIT_M
        and abs(weight - STANDARD_GRAVITY) < tuning.WORST_GRAVITY
        and bias < tuning.WORST_GYRO_BIAS
    ):
        fault = (
            f"the IMU misses the LiDAR's path by {misfit:.2f} m, with gravity at "
            f"{weight:.2f} m/s^2 and a gyro bias of {bias:.3f} rad/s"
        )
    R_level_imu = so3.from_roll_pitch(start.R_world_imu.T @ -gravity)
    velocity = R_level_imu @ start.R_world_imu.T @ velocity
    return State(R_level_imu, velocity=velocity, gyro_bias=start.gyro_bias), fault


def first_step(pair: list[Belief]) -> State:
    """Without an IMU: the constant velocity that leads from the first pose to the second."""
    first, second = pair[0].state, pair[1].state
    interval = (pair[1].stamp_ns - pair[0].stamp_ns) * 1e-9
    rate = so3.log(first.R_world_imu.T @ second.R_world_imu) / interval
    velocity = (second.position - first.position) / interval
    return replace(first, velocity=velocity, unmeasured_rate=rate)


def guess_covariance(
    state: State, has_imu: bool, velocity_sigma: float, gravity_sigma: float
) -> np.ndarray:
    sigmas = np.zeros(state.dimension)  # the first pose defines the world, so it is certain
    sigmas[layout.VELOCITY], sigmas[layout.UNMEASURED_RATE] = velocity_sigma, tuning.RATE_SIGMA
    if has_imu:
        sigmas[layout.GYRO_BIAS], sigmas[layout.ACCEL_BIAS] = (
            tuning.GYRO_BIAS_SIGMA,
            tuning.ACCEL_BIAS_SIGMA,
        )
        sigmas[layout.GYRO_SCALE] = np.repeat(tuning.GYRO_SCALE_SIGMAS, 3)
        sigmas[layout.GRAVITY] = gravity_sigma, gravity_sigma, tuning.GRAVITY_SIGMA
    return np.diag(sigmas**2)
