"""The first belief, from the first second of data. Rest is not assumed; it only saves time."""

from collections import Counter
from dataclasses import replace

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3, so3
from mvlivo.journal import Journal
from mvlivo.measurements import STANDARD_GRAVITY, ImuSample, Scan
from mvlivo.odometry import tuning
from mvlivo.odometry.esikf import state as layout
from mvlivo.odometry.esikf.imu import ImuBuffer
from mvlivo.odometry.esikf.propagation import propagate
from mvlivo.odometry.esikf.state import Belief, State
from mvlivo.odometry.esikf.updater import Context
from mvlivo.odometry.first_velocity import missed_velocity, search_velocity
from mvlivo.odometry.intensity.updater import IntensityUpdater
from mvlivo.odometry.lio.plane_map import PlaneMap
from mvlivo.odometry.lio.registration import Registration, ScanMatcher
from mvlivo.odometry.measurement_queue import Batch, MeasurementQueue

_MAP_BUDGET = 200_000


def scans_of_one_lidar(batches: list[Batch]) -> list[Scan]:
    """Those of the LiDAR that is the reference of most of the poses."""
    scans = [m for batch in batches for m in batch.measurements if isinstance(m, Scan)]
    poses_ns = {batch.stamp_ns for batch in batches}
    counts = Counter(scan.lidar for scan in scans if scan.stamp_ns in poses_ns)
    best = max(counts, key=counts.__getitem__, default="")
    return [scan for scan in scans if scan.lidar == best and scan.stamp_ns >= batches[0].stamp_ns]


def initial_belief(
    scans: list[Scan], calibrated: State, imu: ImuBuffer, config: Config
) -> tuple[Belief, str]:
    """The belief at the first scan's end, the origin of a level world, and why it may be wrong.

    The sensors' blocks are taken from `calibrated`. A map from scans that were deskewed with a
    wrong velocity is bent, so each pass makes a new one with what the pass before found.
    """
    start_ns, inertial = scans[0].stamp_ns, config.mode != "lo"
    state = State(gravity=np.zeros(3), blocks=calibrated.blocks)
    if inertial:
        state = _unaccelerated(scans, imu, calibrated)
    covariance, fault = _covariance(state, inertial, *tuning.START_UP_PASSES[0]), ""
    if len(scans) > 2:
        searched = search_velocity(scans, imu, state, config)
        state = replace(state, velocity=searched)
        for sigmas in tuning.START_UP_PASSES:
            guess = Belief(start_ns, state, _covariance(state, inertial, *sigmas))
            path = _follow(scans if inertial else scans[:2], imu, guess, config)
            beliefs = [found.belief for found in path]
            if inertial:
                state, fault = _fit_start(beliefs, imu, _unseen(path), searched)
            else:
                state = _first_step(beliefs)
            state = replace(state, blocks=calibrated.blocks)
            if inertial and scans[3:] and sigmas == tuning.START_UP_PASSES[-2]:
                ground = _against_ground(state, scans, imu, beliefs, config)
                if ground is not None:  # a further pass would follow the crowd again
                    return Belief(start_ns, ground, _firm_covariance(ground, _unseen(path))), fault
        if path[-1].matched_share < tuning.LEAST_START_FIT:
            fault = f"only {path[-1].matched_share:.0%} of the points fit the first scans' map"
        covariance = _settled_covariance(state, inertial, _unseen(path), tuning.SETTLED_SIGMAS)
    return Belief(start_ns, state, covariance), fault


class RestProbe:
    """Looks at the first measurements while the real queue still holds them, to fit their stamps.

    At rest, uneven stamps do no harm. The IMU alone cannot tell that from a steady drive.
    """

    def __init__(self, config: Config, calibrated: State) -> None:
        self.belief: Belief | None = None  # if the rig stands
        self._config, self._calibrated, self._is_done = config, calibrated, config.mode == "lo"
        self._queue, self._batches = MeasurementQueue(config, Journal(quiet=True)), list[Batch]()
        self._queue.stop_holding()

    def finds_rest(self, measurement: Scan | ImuSample) -> bool:
        """True once at most."""
        if self._is_done:
            return False
        self._queue.add(measurement)
        while (batch := self._queue.next_batch(running=False, ended=False)) is not None:
            self._batches.append(batch)
        if len(scans := scans_of_one_lidar(self._batches)) >= tuning.REST_SCANS:
            self.belief = _resting_belief(scans, self._calibrated, self._queue.imu, self._config)
            self._is_done, self._batches = True, []
        return self.belief is not None


def _against_ground(
    state: State, scans: list[Scan], imu: ImuBuffer, path: list[Belief], config: Config
) -> State | None:
    """The first state, if the path from which it was fitted has followed a crowd."""
    is_still = _is_still(imu, scans)
    if not (missed := missed_velocity(scans, imu, path, config, is_still)).any():
        return None
    velocity = state.velocity + state.R_world_imu @ path[0].state.R_world_imu.T @ missed
    if is_still and np.linalg.norm(velocity) < 2 * tuning.REST_SPEED:
        return _unaccelerated(scans, imu, state)
    return replace(state, velocity=velocity)


def _unaccelerated(scans: list[Scan], imu: ImuBuffer, calibrated: State) -> State:
    """At rest, and levelled by the mean force."""
    start_ns = scans[0].stamp_ns
    motion = imu.integrate(State(), start_ns, max(scans[-1].stamp_ns, start_ns + 1))
    return State(so3.from_roll_pitch(motion.velocities[-1]), blocks=calibrated.blocks)


def _is_still(imu: ImuBuffer, scans: list[Scan]) -> bool:
    if len(readings := imu.readings_between(scans[0].stamp_ns, scans[-1].stamp_ns)[1:-1]) < 8:
        return False
    spans = np.ptp([part.mean(0) for part in np.array_split(readings, 4)], axis=0)
    return bool(spans[:3].max() < tuning.REST_RATE and spans[3:].max() < tuning.REST_FORCE)


def _resting_belief(
    scans: list[Scan], calibrated: State, imu: ImuBuffer, config: Config
) -> Belief | None:
    """None unless the scans and the IMU show that the rig stands."""
    start_ns, state = scans[0].stamp_ns, _unaccelerated(scans, imu, calibrated)
    motion = imu.integrate(state, start_ns, scans[-1].stamp_ns)
    force, rate = motion.velocities[-1] / motion.times[-1], motion.rates.mean(0)
    if (
        not _is_still(imu, scans)
        or abs(np.linalg.norm(force) - STANDARD_GRAVITY) > tuning.WORST_GRAVITY
        or np.linalg.norm(rate) > tuning.REST_RATE * 2
        or search_velocity(scans, imu, state, config).any()
    ):
        return None
    guess = Belief(start_ns, state, _covariance(state, True, *tuning.START_UP_PASSES[0]))
    path = _follow(scans, imu, guess, config)
    speed = np.linalg.norm(path[-1].belief.state.velocity)
    if speed > tuning.REST_SPEED or path[-1].matched_share < tuning.LEAST_START_FIT:
        return None
    return Belief(start_ns, state, _firm_covariance(state, _unseen(path)))


def restart_covariance() -> np.ndarray:
    return np.diag(np.repeat(tuning.RESTART_SIGMAS, 3) ** 2)


def moved_to(belief: Belief, T_world_imu: np.ndarray, level: bool) -> Belief:
    """A fresh start, carried to a known pose. If it stays `level`, it turns about the vertical."""
    state = belief.state
    turn = T_world_imu[:3, :3] @ state.R_world_imu.T
    if level:
        turn = so3.exp(
            np.array([0, 0, np.arctan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])])
        )
    J = np.eye(len(belief.covariance))
    J[layout.VELOCITY, layout.VELOCITY] = J[layout.GRAVITY, layout.GRAVITY] = turn
    state = replace(
        state,
        R_world_imu=turn @ state.R_world_imu,
        position=T_world_imu[:3, 3].copy(),
        velocity=turn @ state.velocity,
        gravity=turn @ state.gravity,
    )
    return Belief(belief.stamp_ns, state, J @ belief.covariance @ J.T)


def at_base(belief: Belief, config: Config) -> Belief:
    """A first belief in a world that starts at the robot's base, and heads its way."""
    T_world_base = belief.state.T_world_imu @ se3.from_values(config.base.T_imu_base)
    origin = T_world_base if config.mode == "lo" else se3.levelled(T_world_base)
    return moved_to(belief, se3.inverse(origin) @ belief.state.T_world_imu, level=False)


def _follow(
    scans: list[Scan], imu: ImuBuffer, start: Belief, config: Config, is_bare: bool = False
) -> list[Registration]:
    """The first scan's intensities are mapped only if the second shows that the place `is_bare`."""
    planes = PlaneMap(config.map.voxel_size_m, _MAP_BUDGET)
    matcher, guess = ScanMatcher(config.lidars[scans[0].lidar], planes, imu), start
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
            return _follow(scans, imu, start, config, is_bare=True)
        matcher.extend_map(found.belief, deskewed)
        prior = prior._replace(belief=found.belief)
        context = Context(degeneracy=found.degeneracy) if path or is_bare else Context()
        update = intensity.update(prior, [found], context)
        belief = intensity.conclude(prior.belief, update, True)
        left = update.degeneracy if update.innovation else found.degeneracy
        path.append(found._replace(belief=belief, degeneracy=left))
    return path


def _unseen(path: list[Registration]) -> np.ndarray:
    """The projector onto the translations that about half of the scans leave open, or more. The
    few others would decide them by their noise."""
    projectors = [each.degeneracy.translations.T @ each.degeneracy.translations for each in path]
    shares, axes = np.linalg.eigh(np.mean(projectors[1:], axis=0))
    return axes * (shares > tuning.UNSEEN_SHARE) @ axes.T


def _fit_start(
    path: list[Belief], imu: ImuBuffer, unseen: np.ndarray, searched: np.ndarray
) -> tuple[State, str]:
    """Fit p0 + v t + g t^2 / 2 to the positions less the IMU's integral, and level the world.

    Along `unseen` directions, the rig is taken to keep the `searched` velocity on average.
    """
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
    gravity = gravity - unseen @ (gained + gravity)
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


def _first_step(pair: list[Belief]) -> State:
    """Without an IMU: the constant velocity that leads from the first pose to the second."""
    first, second = pair[0].state, pair[1].state
    interval = (pair[1].stamp_ns - pair[0].stamp_ns) * 1e-9
    rate = so3.log(first.R_world_imu.T @ second.R_world_imu) / interval
    velocity = (second.position - first.position) / interval
    return replace(first, velocity=velocity, unmeasured_rate=rate)


def _settled_covariance(
    state: State, has_imu: bool, unseen: np.ndarray, sigmas: tuple[float, float]
) -> np.ndarray:
    """Along a direction that the LiDAR cannot see, the first uncertainty remains."""
    first = _covariance(state, has_imu, *tuning.START_UP_PASSES[0])
    kept = np.zeros_like(first)
    for block in (layout.VELOCITY, layout.GRAVITY):
        kept[block, block] = unseen
    return _covariance(state, has_imu, *sigmas) + kept @ first @ kept


def _firm_covariance(state: State, unseen: np.ndarray) -> np.ndarray:
    """For a known acceleration: the tilt is wrong by just what hides the accelerometer's bias. Such
    a filter is not drawn along by a crowd, since that would take an acceleration."""
    F = np.eye(state.dimension)
    F[layout.GRAVITY, layout.ACCEL_BIAS][:2] = state.R_world_imu[:2]
    return F @ _settled_covariance(state, True, unseen, tuning.FIRM_SIGMAS) @ F.T


def _covariance(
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
