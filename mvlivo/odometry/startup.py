"""The first belief, from the first second of data. Rest is not assumed, and is no special case."""

from dataclasses import replace

import numpy as np

from mvlivo.config.schema import CameraConfig, Config
from mvlivo.geometry import se3, so3
from mvlivo.measurements import STANDARD_GRAVITY, Scan
from mvlivo.odometry.esikf import state as layout
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import propagate
from mvlivo.odometry.esikf.state import Belief, State
from mvlivo.odometry.first_velocity import search_velocity
from mvlivo.odometry.lio.updater import LidarUpdater

WINDOW_NS = 10**9
RESTART_DOUBT = np.diag(np.repeat([0.1, 0.5], 3) ** 2)  # of the rotation and position at the join

# Deviations of velocity (m/s) and gravity (m/s^2) that each pass over the window starts with.
_PASSES = ((1.5, 2.0), (0.5, 1.0), (0.2, 0.3))
_SETTLED = (0.05, 0.1)
_LEAST_FIT, _WORST_MISFIT_M, _LARGEST_GYRO_BIAS = 0.1, 0.15, 0.1
_MAP_BUDGET = 200_000


def initial_belief(scans: list[Scan], imu: ImuBuffer, config: Config) -> tuple[Belief, str]:
    """The belief at the first scan's end, the origin of a level world, and any reason to doubt it.

    A map from scans that were deskewed with a wrong velocity is bent, so each pass makes a new
    one with the velocity, gravity and gyro bias that the pass before found.
    """
    start_ns, inertial = scans[0].stamp_ns, config.mode != "lo"
    state = State(gravity=np.zeros(3))
    if inertial:
        motion = imu.integrate(state, start_ns, max(scans[-1].stamp_ns, start_ns + 1))
        state = State(R_world_imu=so3.from_roll_pitch(motion.velocities[-1]))
    covariance = _covariance(*_PASSES[0], inertial)
    doubt = ""
    if len(scans) > 2:
        state = replace(state, velocity=search_velocity(scans, imu, state, config))
        for doubts in _PASSES:
            lidar, guess = (
                LidarUpdater(config, _MAP_BUDGET),
                Belief(start_ns, state, _covariance(*doubts, inertial)),
            )
            if inertial:
                state, doubt = _fit_start(_follow(lidar, scans, imu, guess, config), imu)
            else:
                state = _first_step(_follow(lidar, scans[:2], imu, guess, config))
        if lidar.matched_share < _LEAST_FIT:
            doubt = f"only {lidar.matched_share:.0%} of the points fit the first scans' map"
        # Along a direction that the LiDAR cannot see, the first doubt remains.
        unseen = np.zeros_like(covariance)
        for block in (layout.VELOCITY, layout.GRAVITY):
            unseen[block, block] = lidar.degeneracy.translations.T @ lidar.degeneracy.translations
        covariance = _covariance(*_SETTLED, inertial) + unseen @ covariance @ unseen
    return Belief(
        start_ns, replace(state, time_offset=config.camera.time_offset_s), covariance
    ), doubt


def moved_to(belief: Belief, T_world_imu: np.ndarray) -> Belief:
    """A fresh start, turned about the vertical and shifted to carry on from a known pose."""
    state = belief.state
    gap = T_world_imu[:3, :3] @ state.R_world_imu.T
    turn = so3.exp(np.array([0, 0, np.arctan2(gap[1, 0] - gap[0, 1], gap[0, 0] + gap[1, 1])]))
    turn = turn if state.gravity.any() else gap  # without an IMU, nothing tells the vertical
    J = np.eye(layout.DIMENSION)
    J[layout.VELOCITY, layout.VELOCITY] = J[layout.GRAVITY, layout.GRAVITY] = turn
    state = replace(
        state,
        R_world_imu=turn @ state.R_world_imu,
        position=T_world_imu[:3, 3].copy(),
        velocity=turn @ state.velocity,
    )
    return Belief(belief.stamp_ns, state, J @ belief.covariance @ J.T)


def with_camera(belief: Belief, camera: CameraConfig) -> Belief:
    """Fill in the calibration, when the first image has shown what it is scaled to."""
    T_imu_camera = se3.from_values(camera.T_imu_camera)
    state = replace(
        belief.state,
        R_imu_camera=T_imu_camera[:3, :3].copy(),
        camera_position=T_imu_camera[:3, 3].copy(),
        K=np.array(camera.K),
    )
    return replace(belief, state=state)


def with_calibration_freed(belief: Belief) -> Belief:
    """Until this, the calibration is held, so that it cannot absorb the errors of the start."""
    deviations = np.zeros(layout.DIMENSION)
    deviations[layout.CAMERA_ROTATION] = np.radians(0.5)
    deviations[layout.CAMERA_POSITION] = 0.02
    deviations[layout.TIME_OFFSET] = 0.01
    deviations[layout.INTRINSICS] = 0.005 * belief.state.K[0]
    doubt = np.diag(deviations**2)
    fx, fy = layout.INTRINSICS.start, layout.INTRINSICS.start + 1
    doubt[fx, fy] = doubt[fy, fx] = 0.999 * doubt[fx, fx]  # a focal length errs; pixels stay square
    return replace(belief, covariance=belief.covariance + doubt)


def _follow(
    lidar: LidarUpdater, scans: list[Scan], imu: ImuBuffer, belief: Belief, config: Config
) -> list[Belief]:
    guess, path = belief, []
    for scan in scans:
        guess = propagate(guess, imu, scan.stamp_ns, config.imu)
        belief = propagate(belief, imu, scan.stamp_ns, config.imu)
        # All scans keep the pass's first guess, for scans that are bent alike still fit together.
        sweep = lidar.thin(lidar.deskew(scan, guess.state, imu)).rigid()
        belief = lidar.update(belief, sweep, belief.state)
        lidar.extend_map(belief, sweep)
        path.append(belief)
    return path


def _fit_start(path: list[Belief], imu: ImuBuffer) -> tuple[State, str]:
    """Fit p0 + v t + g t^2 / 2 to the positions less the IMU's integral, and level the world."""
    start = replace(path[0].state, gyro_bias=path[-1].state.gyro_bias)
    motions = [imu.integrate(start, path[0].stamp_ns, belief.stamp_ns) for belief in path]
    t = np.array([motion.times[-1] for motion in motions])
    falls = [
        belief.state.position - start.R_world_imu @ motion.positions[-1]
        for belief, motion in zip(path, motions, strict=True)
    ]
    basis = np.column_stack([np.ones_like(t), t, t**2 / 2])
    _, velocity, gravity = fitted = np.linalg.lstsq(basis, np.array(falls), rcond=None)[0]
    misfit = np.linalg.norm(basis @ fitted - falls, axis=1).max()
    weight, bias = np.linalg.norm(gravity), np.linalg.norm(start.gyro_bias)
    doubt = ""
    if not (
        misfit < _WORST_MISFIT_M
        and abs(weight - STANDARD_GRAVITY) < 1.5
        and bias < _LARGEST_GYRO_BIAS
    ):
        doubt = (
            f"the IMU misses the LiDAR's path by {misfit:.2f} m, with gravity at "
            f"{weight:.2f} m/s^2 "
            f"and a gyro bias of {bias:.3f} rad/s"
        )
    R_level_imu = so3.from_roll_pitch(start.R_world_imu.T @ -gravity)
    velocity = R_level_imu @ start.R_world_imu.T @ velocity
    return State(R_world_imu=R_level_imu, velocity=velocity, gyro_bias=start.gyro_bias), doubt


def _first_step(pair: list[Belief]) -> State:
    """Without an IMU: the constant velocity that leads from the first pose to the second."""
    first, second = pair[0].state, pair[1].state
    interval = (pair[1].stamp_ns - pair[0].stamp_ns) * 1e-9
    rate = so3.log(first.R_world_imu.T @ second.R_world_imu) / interval
    return replace(first, velocity=(second.position - first.position) / interval, gyro_bias=-rate)


def _covariance(velocity_doubt: float, gravity_doubt: float, inertial: bool) -> np.ndarray:
    deviations = np.zeros(layout.DIMENSION)  # the first pose defines the world, so it is certain
    deviations[layout.VELOCITY] = velocity_doubt
    deviations[layout.GYRO_BIAS] = 0.01 if inertial else 0.3
    if inertial:
        deviations[layout.ACCEL_BIAS] = 0.1
        deviations[layout.GRAVITY] = gravity_doubt, gravity_doubt, 0.02
    return np.diag(deviations**2)
