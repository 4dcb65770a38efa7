"""The policy that the LiDARs and the camera share, on made-up evidence."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numerics import SEEDS

from mvlivo.diagnosis.calibration import verdicts
from mvlivo.odometry.calibration import Calibrator, Evidence, Parameter
from mvlivo.odometry.esikf.state import IMU_DIMENSION, Belief, Block, State

SIGMA = 0.03  # of each value, before any data
ROTATION = {"rotation": np.eye(2)}


@dataclass(frozen=True)
class Values(Block):
    values: np.ndarray


class Rig:
    """Two sensors with a rotation of two values each. `rows` are the combinations observed."""

    def __init__(self, errors, rows, seed=0, camera=ROTATION):
        self.errors, self.rows = np.array(errors), np.array(rows, float)
        self.calibrator, self.rng = Calibrator(), np.random.default_rng(seed)
        self.belief = Belief(1, State(), np.zeros((IMU_DIMENSION,) * 2))
        for name, parts in (("lidar", ROTATION), ("camera", camera)):
            self.belief = self.belief.with_block(name, Values(np.zeros(2)))
            parameters = [Parameter(name, *part, SIGMA, 1e-4) for part in parts.items()]
            nothing = np.zeros((len(self.belief.covariance), 2))
            self.belief = self.calibrator.add(self.belief, parameters, nothing)

    @property
    def values(self):
        return np.concatenate([each.values for each in self.belief.state.blocks.values()])

    def run(self, seconds=20, lasting_sigma=0.0, scale=1.0, limits=None):
        """Each update claims a sigma of 3 mrad. The lasting error changes every two seconds."""
        for k in range(10 * seconds):
            if k % 20 == 0:
                lasting = self.rng.normal(0, lasting_sigma, len(self.rows))
            measured = self.rows @ (self.errors - self.values) + self.rng.normal(lasting, 3e-3)
            H, old = self.rows * SIGMA / 3e-3, self.belief.consider
            new = old._replace(
                information=old.information + H.T @ H,
                information_vector=old.information_vector + H.T @ measured / 3e-3,
            )
            self.belief = replace(self.belief, stamp_ns=self.belief.stamp_ns + 10**8, consider=new)
            if self.calibrator.is_due(self.belief.stamp_ns):
                scales = dict.fromkeys(("lidar", "camera"), scale)
                self.belief, _ = self.calibrator.review(self.belief, scales, limits or {})
        return self


@pytest.mark.parametrize("seed", SEEDS)
def test_a_right_calibration_stays_exactly_and_a_wrong_one_is_corrected(seed):
    rig = Rig([0, 0, 0.03, -0.02], np.eye(4), seed).run()
    assert not rig.values[:2].any() and np.allclose(rig.values, rig.errors, atol=1e-3)
    assert [v.outcome for name in ("lidar", "camera") for v in verdicts(rig.calibrator, name)] == [
        "right",
        "wrong",
    ]


def test_what_the_motion_cannot_observe_stays_as_given():
    rig = Rig([0.03, 0.03, 0, 0], [[1, 0, 0, 0]]).run()
    assert rig.values[0] == pytest.approx(0.03, abs=1e-3) and not rig.values[1:].any()
    assert next(verdicts(rig.calibrator, "camera")).outcome == "unobservable"


def test_weak_evidence_moves_a_value_far_less_than_it_asks_for():
    rig = Rig([0.03, 0.03, 0, 0], [[1, 0, 0, 0], [0, 0.012, 0, 0]]).run()
    asked = SIGMA * rig.calibrator.evidence.fit(np.ones(4))[0]
    assert rig.values[0] == pytest.approx(0.03, abs=1e-3)
    assert abs(rig.values[1]) < abs(asked[1]) / 5 and abs(asked[1]) > 0.005


def test_values_that_are_tied_move_together():
    """The sensors' difference is observed far better than either."""
    rig = Rig([0.04, 0, 0.04, 0], [[1, 0, -1, 0], [0.1, 0, 0, 0]]).run(60)
    assert rig.values[0] == pytest.approx(0.04, abs=0.006)
    assert abs(rig.values[0] - rig.values[2]) < 1e-3


def test_where_either_sensor_may_be_wrong_both_are_named():
    rig = Rig([0, 0, 0.04, 0], [[1, 0, -1, 0]]).run()
    (verdict,) = verdicts(rig.calibrator, "camera")
    assert not rig.values[:2].any() and verdict.alternatives == ["the lidar's rotation"]


def test_an_elevation_is_corrected_but_not_claimed_to_be_wrong():
    rig = Rig([0, 0, 0.03, 0], np.eye(4), camera={"beam elevation": np.eye(2)}).run()
    assert rig.values[2] > 0.028 and not list(verdicts(rig.calibrator, "camera"))


def test_correlated_errors_widen_the_sigmas_until_they_hold():
    squares = []
    for seed in range(8):
        consider = (rig := Rig(np.zeros(4), np.eye(4), seed).run(40, 3e-3)).belief.consider
        errors = consider.mean + rig.calibrator.correction
        squares += list(errors**2 / consider.covariance.diagonal())
    assert 0.2 < np.mean(squares) < 2  # taken for independent, they would give 20


def test_on_distorted_data_only_a_gross_error_is_corrected():
    assert not Rig([0.003, 0, 0, 0], np.eye(4)).run(scale=100).values.any()
    assert Rig([0.003, 0, 0, 0], np.eye(4)).run().values[0] == pytest.approx(0.003, abs=1e-3)
    assert Rig([0.03, 0, 0, 0], np.eye(4)).run(scale=100).values[0] > 0.028


def test_a_limit_holds_and_what_is_tied_to_that_value_stops_with_it():
    rig = Rig([0.04, 0, 0.04, 0], [[1, 0, -1, 0], [0.1, 0, 0, 0]])
    rig.run(60, limits={("lidar", "rotation"): 0.01})
    assert rig.values[[0, 2]] == pytest.approx([0.01, 0.01], abs=1e-3)


def test_the_gains_of_freeing_values_are_those_of_whole_fits():
    rng = np.random.default_rng(0)
    evidence = Evidence(rng.normal(size=(9, 12)), rng.normal(size=9), rng.uniform(0.01, 0.1, 9))
    sigmas = rng.choice([0, 0.1, 1], 12)
    others = np.maximum(sigmas, rng.random((20, 12)) < 0.25)
    expected = [evidence.fit(sigmas)[2] - evidence.fit(each)[2] for each in others]
    assert np.allclose(evidence.gains(sigmas, others), expected) and max(expected) > 1


def test_the_lidar_is_not_blamed_for_what_two_errors_of_the_camera_explain():
    """One error of the LiDAR would fit as well, but to correct that would move the path."""
    parts = {"rotation": np.eye(2)[:, :1], "position": np.eye(2)[:, 1:]}
    rig = Rig([0, 0, 0.03, 0.03], [[-1, 0, 1, 0], [-1, 0, 0, 1]], camera=parts).run()
    assert not rig.values[:2].any() and np.allclose(rig.values, rig.errors, atol=1e-3)
