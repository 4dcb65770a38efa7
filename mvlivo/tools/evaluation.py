"""Absolute and relative trajectory error, after a rigid alignment."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial.transform import Rotation, Slerp

from mvlivo.config.sections import EvalConfig
from mvlivo.errors import InputError
from mvlivo.geometry import so3
from mvlivo.geometry.statistics import rms
from mvlivo.inputs.kitti import is_kitti_drive, kitti_truth
from mvlivo.inputs.trajectories import PoseSeries, read_poses
from mvlivo.tools.protocols import Protocol, protocol_for

_SAME_STAMP_S = 1e-6
_SAME_AXES = np.radians(20)
# A step of the truth is a jump if it misses its neighbours' velocity by this, and by more than
# this acceleration explains.
_JUMP_M, _ACCELERATION, _NEIGHBOURS = 1.0, 10.0, 11
# The truth should have a sample in this share of the run's stretches of this length.
_LEAST_COVERED, _STRETCH_S = 0.75, 2.0


class Evaluation(NamedTuple):
    times: np.ndarray  # (N,)
    truth: np.ndarray  # (N, 3)
    aligned: np.ndarray  # (N, 3): the estimate in the truth's frame
    relative_errors: np.ndarray  # m, over each span of `delta` seconds
    relative_angles: np.ndarray | None  # rad; None unless both have attitudes in the same axes
    coverage: float  # the share of the truth's duration that the pairs span
    protocol: Protocol
    warnings: tuple[str, ...]  # about the truth

    @property
    def errors(self) -> np.ndarray:
        return np.linalg.norm(self.aligned - self.truth, axis=1)


def read_truth(path: Path) -> PoseSeries:
    return kitti_truth(path) if is_kitti_drive(path) else read_poses(path)


def evaluate(
    estimate: PoseSeries, truth: PoseSeries, settings: EvalConfig, delta: float
) -> Evaluation:
    duration, protocol = np.ptp(truth.times), protocol_for(truth, settings)
    warnings = _doubts(truth, estimate.times[0], estimate.times[-1])
    if protocol.drops_repeats:
        truth = _rows(truth, np.concatenate([[True], np.diff(truth.positions, axis=0).any(1)]))
    if protocol.lever_arm:
        if estimate.quaternions_xyzw is None:
            raise InputError("A lever arm needs the trajectory's attitudes. Give a TUM file.")
        arms = Rotation.from_quat(estimate.quaternions_xyzw).apply(np.array(protocol.lever_arm))
        estimate = estimate._replace(positions=estimate.positions + arms)
    pair = (_interpolated if protocol.interpolates else _nearest)(
        estimate, truth, protocol.max_gap_s
    )
    if len(pair[0].times) < 3:
        remedy = "raise eval.max_gap_s" if protocol.interpolates else "choose another protocol"
        raise InputError(
            f"It takes 3 pairs of poses, and there are {len(pair[0].times)}: the trajectory spans "
            f"{estimate.times[0]:.3f} to {estimate.times[-1]:.3f} s, and the ground truth "
            f"{truth.times[0]:.3f} to {truth.times[-1]:.3f} s. Check that they are of one "
            f"recording, or {remedy}."
        )
    estimate, truth = pair

    centred, true_centre = estimate.positions - estimate.positions.mean(0), truth.positions.mean(0)
    turn = so3.best_rotation(centred, truth.positions - true_centre)
    aligned = centred @ turn.T + true_centre
    return Evaluation(
        truth.times,
        truth.positions,
        aligned,
        *_relative_errors(estimate, truth, turn, delta),
        float(np.ptp(truth.times) / duration),
        protocol,
        warnings,
    )


def _doubts(truth: PoseSeries, start: float, end: float) -> tuple[str, ...]:
    """What is wrong with the truth between these times."""
    times, positions, _ = _rows(truth, (start <= truth.times) & (truth.times <= end))
    if len(times) < 3:
        return ()
    found, spans, steps = [], np.diff(times)[:, None], np.diff(positions, axis=0)
    usual = median_filter(steps / spans, (_NEIGHBOURS, 1), mode="mirror")
    misses = np.linalg.norm(steps - usual * spans, axis=1)
    if len(jumps := np.flatnonzero(misses > _JUMP_M + _ACCELERATION / 2 * spans[:, 0] ** 2)):
        first, last = times[jumps[[0, -1]]] - start
        found.append(
            f"The ground truth jumps {len(jumps)} times, by up to {misses[jumps].max():.1f} m, "
            f"between {first:.0f} and {last:.0f} s of the run. The ATE counts those errors too; "
            "cut that stretch from the file to leave them out."
        )
    stretches = (end - start) // _STRETCH_S + 1
    if (share := len(np.unique((times - start) // _STRETCH_S)) / stretches) < _LEAST_COVERED:
        found.append(
            f"The ground truth covers only {share:.0%} of the run. The ATE says nothing of the "
            "rest."
        )
    return tuple(found)


def _nearest(
    estimate: PoseSeries, truth: PoseSeries, tolerance: float
) -> tuple[PoseSeries, PoseSeries]:
    """As evo pairs them: each pose of the shorter series with the other's nearest in time."""
    is_longer = len(estimate.times) > len(truth.times)
    short, long = (truth, estimate) if is_longer else (estimate, truth)
    nearest = np.searchsorted((long.times[1:] + long.times[:-1]) / 2, short.times)
    is_near = np.abs(long.times[nearest] - short.times) <= tolerance
    short = _rows(short, is_near)
    long = _rows(long, nearest[is_near])._replace(times=short.times)
    return (long, short) if is_longer else (short, long)


def _interpolated(
    estimate: PoseSeries, truth: PoseSeries, max_gap: float
) -> tuple[PoseSeries, PoseSeries]:
    """Both at the same times: the denser is interpolated at the sparser's."""
    truth_is_denser = len(truth.times) > 1 and _period(truth) <= 1.05 * _period(estimate)
    dense, sparse = (truth, estimate) if truth_is_denser else (estimate, truth)
    after = np.clip(np.searchsorted(dense.times, sparse.times), 1, len(dense.times) - 1)
    since, until = sparse.times - dense.times[after - 1], dense.times[after] - sparse.times
    between = (since >= 0) & (until >= 0) & (since + until < max_gap)
    sparse = _rows(sparse, between | (np.minimum(np.abs(since), np.abs(until)) < _SAME_STAMP_S))
    if len(sparse.times) < 3:
        return sparse, sparse
    times = np.clip(sparse.times, dense.times[0], dense.times[-1])
    positions = np.column_stack([np.interp(times, dense.times, axis) for axis in dense.positions.T])
    quaternions = dense.quaternions_xyzw
    if quaternions is not None:
        quaternions = Slerp(dense.times, Rotation.from_quat(quaternions))(times).as_quat()
    dense = PoseSeries(sparse.times, positions, quaternions)
    return (sparse, dense) if truth_is_denser else (dense, sparse)


def _relative_errors(
    estimate: PoseSeries, truth: PoseSeries, turn: np.ndarray, delta: float
) -> tuple[np.ndarray, np.ndarray | None]:
    slack = _period(truth) / 2
    ends = np.minimum(
        np.searchsorted(truth.times, truth.times + delta - slack), len(truth.times) - 1
    )
    starts = np.flatnonzero(
        np.abs(truth.times[ends] - truth.times - delta) <= min(slack, delta / 2)
    )
    ends = ends[starts]
    steps, true_steps = (
        series.positions[ends] - series.positions[starts] for series in (estimate, truth)
    )
    if len(starts) and estimate.quaternions_xyzw is not None and truth.quaternions_xyzw is not None:
        own, true = (Rotation.from_quat(series.quaternions_xyzw) for series in (estimate, truth))
        local, true_local = own[starts].inv().apply(steps), true[starts].inv().apply(true_steps)
        # A placeholder attitude, or one in other axes than the positions, must not be believed.
        same_axes = rms(local - true_local) < _SAME_AXES * rms(true_steps)
        if same_axes and np.ptp(truth.quaternions_xyzw, axis=0).any():
            angles = (
                (true[starts].inv() * true[ends]).inv() * own[starts].inv() * own[ends]
            ).magnitude()
            return np.linalg.norm(local - true_local, axis=1), np.atleast_1d(angles)
    return np.linalg.norm(steps @ turn.T - true_steps, axis=1), None


def _period(series: PoseSeries) -> float:
    return float(np.median(np.diff(series.times)))


def _rows(series: PoseSeries, kept: np.ndarray) -> PoseSeries:
    quaternions = series.quaternions_xyzw
    return PoseSeries(
        series.times[kept],
        series.positions[kept],
        None if quaternions is None else quaternions[kept],
    )
