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
from mvlivo.odometry.esikf.state import Belief, State
from mvlivo.odometry.first_path import (
    first_step,
    fit_start,
    follow,
    guess_covariance,
    misfit_of,
    unmeasured_in,
    unseen_in,
    velocity_by_slopes,
)
from mvlivo.odometry.first_velocity import search_velocity
from mvlivo.odometry.measurement_queue import Batch, MeasurementQueue
from mvlivo.odometry.people import without_people

_LEVEL = np.diag([1.0, 1.0, 0.0])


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
    covariance, fault = guess_covariance(state, inertial, *tuning.START_UP_PASSES[0]), ""
    if len(scans) > 2:
        searched = search_velocity(scans, imu, state, config)
        state = replace(state, velocity=searched)
        for sigmas in tuning.START_UP_PASSES:
            guess = Belief(start_ns, state, guess_covariance(state, inertial, *sigmas))
            path = follow(scans if inertial else scans[:2], imu, guess, config)
            beliefs = [found.belief for found in path]
            if inertial:
                is_open_ground = round(unseen_in(path).trace()) >= 2
                if sigmas == tuning.START_UP_PASSES[0] and is_open_ground:
                    searched = velocity_by_slopes(scans, imu, state, config, unseen_in(path))
                state, fault = fit_start(path, imu, searched)
            else:
                state = first_step(beliefs)
            state = replace(state, blocks=calibrated.blocks)
            if inertial and scans[3:] and sigmas == tuning.START_UP_PASSES[-2]:
                ground = _against_ground(state, scans, imu, beliefs, config)
                if ground is not None:  # a further pass would follow the crowd again
                    covariance = _firm_covariance(ground, unseen_in(path))
                    return Belief(start_ns, ground, covariance), fault
        if path[-1].matched_share < tuning.LEAST_START_FIT:
            fault = f"only {path[-1].matched_share:.0%} of the points fit the first scans' map"
        unmeasured = unmeasured_in(path)
        covariance = _settled_covariance(state, inertial, unmeasured, tuning.SETTLED_SIGMAS)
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
    """The first state, if the path from which it was fitted has followed a crowd.

    The IMU cannot tell a crowd that walks in step from the ground, and the crowd may fill most of
    the view. So the path is found again without whatever might be a person.
    """
    clear = [without_people(scan, at.state) for scan, at in zip(scans, path, strict=True)]
    if min(len(scan.points) for scan in clear) < tuning.FEWEST_CLEAR:
        return None
    start_ns, seconds = path[0].stamp_ns, (path[-1].stamp_ns - path[0].stamp_ns) * 1e-9
    followed, (slowest, fastest) = path[-1].state.position / seconds, tuning.CROWD_SPEEDS
    for sigmas in tuning.VELOCITY_PASSES:
        guess = Belief(start_ns, state, guess_covariance(state, True, *sigmas))
        found = follow(clear, imu, guess, config)
        end, seen = found[-1].belief, so3.IDENTITY - unseen_in(found)
        missed = np.linalg.norm((seen @ (end.state.position / seconds - followed))[:2])
        variance = (seen @ end.covariance[layout.POSITION, layout.POSITION] @ seen)[:2, :2].trace()
        sigma = (variance * max(misfit_of(found), 1.0)) ** 0.5 / seconds
        fitted, fault = fit_start(found, imu, followed)
        if fault or not max(slowest, tuning.CROWD_SIGMAS * sigma) < missed < fastest:
            return None
        state = replace(fitted, blocks=state.blocks)
    is_slow = np.linalg.norm(end.state.position) / seconds < 2 * tuning.REST_SPEED
    return _unaccelerated(scans, imu, state) if is_slow and _is_still(imu, scans) else state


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
    guess = Belief(start_ns, state, guess_covariance(state, True, *tuning.START_UP_PASSES[0]))
    path = follow(scans, imu, guess, config)
    speed = np.linalg.norm(path[-1].belief.state.velocity)
    if speed > tuning.REST_SPEED or path[-1].matched_share < tuning.LEAST_START_FIT:
        return None
    # A steady drive may pass for rest, but nothing climbs that smoothly.
    return Belief(start_ns, state, _firm_covariance(state, _LEVEL @ unseen_in(path)))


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


def _settled_covariance(
    state: State, has_imu: bool, unseen: np.ndarray, sigmas: tuple[float, float]
) -> np.ndarray:
    """Along a direction that the LiDAR cannot see, the first uncertainty remains."""
    first = guess_covariance(state, has_imu, *tuning.START_UP_PASSES[0])
    kept = np.zeros_like(first)
    for block in (layout.VELOCITY, layout.GRAVITY):
        kept[block, block] = unseen
    return guess_covariance(state, has_imu, *sigmas) + kept @ first @ kept.T


def _firm_covariance(state: State, unseen: np.ndarray) -> np.ndarray:
    """For a known acceleration: the tilt is wrong by just what hides the accelerometer's bias. Such
    a filter is not drawn along by a crowd, since that would take an acceleration."""
    F = np.eye(state.dimension)
    F[layout.GRAVITY, layout.ACCEL_BIAS][:2] = state.R_world_imu[:2]
    return F @ _settled_covariance(state, True, unseen, tuning.FIRM_SIGMAS) @ F.T
