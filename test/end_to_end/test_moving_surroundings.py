"""Near things that move together must not outvote the few far ones that stand."""

import numpy as np
import pytest
from runs import Walked, changed, run_events, seconds

from mvlivo.geometry import se3
from mvlivo.measurements import ImuSample, Scan
from mvlivo.sim.motion import Walk
from mvlivo.sim.simulation import Rig, Simulation
from mvlivo.sim.world import BOX, make_box

SPARSE = Rig(rings=16, columns=900, camera_rate=0.01)
GREY = (150, 150, 150)


class Busy(Simulation):
    """A concourse with a few pillars. `movers` gives further boxes for each time."""

    def __init__(self, walk, movers):
        slabs = [((0, 0, -1), (300, 30, 1)), *(((0, y, 0), (300, 1, 7)) for y in (-11, 11))]
        slabs += [((x, y, 0), (0.7, 0.7, 7)) for x in (-19, -8, 13, 24) for y in (-6.5, 6.5)]
        self.fixed, self.movers = [make_box(*slab, 0.0, GREY) for slab in slabs], movers
        super().__init__(1, SPARSE, walk, lambda _: np.array(self.fixed, BOX))

    def _cast(self, times, *rays):
        self.boxes = np.array(self.fixed + self.movers(times.mean()), BOX)
        return super()._cast(times, *rays)


def last_error(walked, outcome):
    truth = walked.simulation.true_poses(outcome.stamps_ns[[0, -1]])
    travels = [
        (se3.inverse(first) @ last)[:3, 3] for first, last in (truth, outcome.poses[[0, -1]])
    ]
    return np.linalg.norm(travels[0] - travels[1])


def error_in_a_crowd(walk, scatter, view):
    rng = np.random.default_rng(0)
    people = np.c_[rng.normal(0, 5, 60), rng.uniform(1.2, 4.5, 60), rng.normal(1.2, scatter, 60)]
    people[::2, 1] *= -1

    def crowd(time):
        return [make_box((x + v * time, y, 0), (0.35, 0.5, 1.75), 0.0, GREY) for x, y, v in people]

    walked = Walked.record(Busy(walk, crowd), 3.0)
    events = changed(walked, Scan, lambda s: [s.taken(np.flatnonzero(s.times < 0.1 * view))])
    return last_error(walked, run_events(walked, events, mode="lio"))


@pytest.mark.parametrize(("scatter", "view", "limit"), [(0.15, 1.0, 0.03), (0.1, 0.6, 0.15)])
def test_a_rig_at_rest_does_not_take_on_a_crowd_s_speed(scatter, view, limit):
    """With a part of the view blocked, the crowd outweighs the pillars."""
    assert error_in_a_crowd(Walk(rest_s=9, radius=None), scatter, view) < limit


def test_a_rig_that_walks_with_a_crowd_in_step_does_not_take_it_for_the_ground():
    assert error_in_a_crowd(Walk(speed=0.8, rest_s=-5, radius=None), 0.02, 0.6) < 0.15


def test_a_lorry_that_sets_off_with_the_rig_does_not_hold_it_back():
    walk = Walk(speed=3.0, radius=None, sway_deg=(0.5, 0.5, 0.5))

    def lorry(time):
        way = walk.poses(np.array([time]))[1][0, 0]
        return [make_box((7.8 + 0.3 * time + way, 0, 0), (12, 2.5, 3.2), 0.0, GREY)]

    walked = Walked.record(Busy(walk, lorry), 3.5)
    assert last_error(walked, run_events(walked, mode="lio", imu__accel_noise=0.05)) < 0.02


def test_a_hum_that_is_aliased_to_a_slow_error_does_not_lose_the_map(short_walk):
    def humming(sample):
        time = seconds(sample) - 3  # the second line sweeps through the sampling rate then
        phases = 2 * np.pi * np.array([73 * time, 200 * time + 1.5 * time**2])
        return [sample._replace(accel=sample.accel + 4.0 * np.cos(phases).sum() * np.ones(3))]

    outcome = run_events(short_walk, changed(short_walk, ImuSample, humming), mode="lio")
    assert outcome.ate < 0.01 and not any(estimate.lost for estimate in outcome.estimates)
