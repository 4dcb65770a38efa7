"""The LiDAR's intensities hold the pose where geometry cannot, if they show a texture."""

import numpy as np
import pytest
from runs import Walked, changed, in_world, run_events

from mvlivo import Config, Odometry
from mvlivo.errors import InputError
from mvlivo.measurements import ImuSample, Scan
from mvlivo.sim.motion import Walk
from mvlivo.sim.simulation import Rig, Simulation
from mvlivo.sim.world import corridor, meadow

RIG = Rig(rings=16, camera_rate=0.01, lidar_reach=15, has_intensity=True)


@pytest.fixture(scope="module")
def tunnel():
    """It starts in motion, with nothing but the paint to show that."""
    walk = Walk(rest_s=-2, radius=None)
    return Walked.record(Simulation(1, RIG, walk, lambda rng: corridor(rng)[:4]), 4.0)


@pytest.fixture(scope="module")
def without(tunnel):
    return run_events(tunnel, mode="lio", lidar__use_intensity=False)


def with_intensities(walked, make):
    return changed(walked, Scan, lambda scan: [scan._replace(intensities=make(scan))])


def is_ever_lost(outcome):
    return any(estimate.lost for estimate in outcome.estimates)


@pytest.mark.parametrize("scale", [1 / 255, 257])
def test_paint_holds_a_bare_tunnel_whatever_the_driver_s_scale(tunnel, without, scale):
    outcome = run_events(
        tunnel, with_intensities(tunnel, lambda s: scale * s.intensities), mode="lio"
    )
    assert outcome.ate < 0.03 and not is_ever_lost(outcome) and outcome.journal.warnings == []
    assert without.ate > 0.3 and without.estimates[-1].lost


@pytest.mark.parametrize("gloss", [0.0, 0.3])
def test_faint_stains_hold_it_even_under_a_pattern_that_rides_along(gloss):
    rng, walk = np.random.default_rng(0), Walk(rest_s=0.5, radius=None)
    tunnel = Walked.record(Simulation(1, RIG, walk, lambda rng: corridor(rng)[:4]), 4.0)

    def stained(scan):
        values, is_hit = np.zeros(len(scan.times)), scan.points.any(1)
        x, y, z = in_world(tunnel, scan)[0].T
        stains = np.sin(9 * x + 2 * np.sin(5 * y + 7 * z)) + np.sin(13 * x - 6 * y + 9 * z)
        # It depends on the azimuth, which the response does not model.
        shine = gloss * np.tanh(scan.points[is_hit, 1] / 3)
        values[is_hit] = 100 * (1 + 0.03 * stains + shine + rng.normal(0, 0.03, len(x)))
        return values

    outcome = run_events(tunnel, with_intensities(tunnel, stained), mode="lio")
    assert outcome.ate < 0.03 and not outcome.estimates[-1].lost


def test_scan_lines_across_a_tunnel_do_not_pass_for_walls_that_face_along_it():
    rig = Rig(rings=48, columns=900, camera_rate=0.01, has_intensity=True)
    walk = Walk(rest_s=-2, radius=None, sway_deg=(8, 8, 15))
    walked = Walked.record(Simulation(1, rig, walk, lambda rng: corridor(rng)[:4]), 3.0)

    def ahead(scan):
        return [scan.taken(np.flatnonzero(-0.4 * scan.points[:, 1] > abs(scan.points[:, 0])))]

    outcome = run_events(walked, changed(walked, Scan, ahead), mode="lio")
    assert all(len(each.weak_directions) for each in outcome.estimates) and outcome.ate < 0.04


def test_paint_holds_the_heading_too_on_open_ground():
    walk = Walk(speed=3.0, rest_s=0.5, radius=None)
    outcome = run_events(
        Walked.record(Simulation(3, RIG, walk, lambda rng: meadow(rng)[:1]), 4.0), mode="lio"
    )
    assert len(outcome.estimates[-1].weak_directions) == 3
    assert outcome.ate < 0.05 and not is_ever_lost(outcome)


def test_lines_along_a_road_do_not_pass_for_a_hold_along_it():
    walk = Walk(speed=3.0, rest_s=0.5, radius=None)
    walked = Walked.record(Simulation(3, RIG, walk, lambda rng: meadow(rng)[:1]), 3.0)

    def lined(scan):
        values = np.zeros(len(scan.times))
        values[scan.points.any(1)] = 100 + 60 * np.sin(5 * in_world(walked, scan)[0][:, 1])
        return values

    assert run_events(walked, with_intensities(walked, lined), mode="lio").estimates[-1].lost


def of_an_even_surface(scan, rng):
    """A pattern that rides along with the LiDAR."""
    ranges = np.linalg.norm(scan.points, axis=1) + 1e-3
    gains = 1 + 0.2 * np.sin(300 * scan.points[:, 2] / ranges)
    return 200 * gains / (1 + ranges) * rng.normal(1, 0.03, len(ranges))


@pytest.mark.parametrize(
    "make",
    [
        lambda scan, rng: np.zeros(0),
        lambda scan, rng: np.full(len(scan.times), 100.0),
        lambda scan, rng: rng.uniform(0, 255, len(scan.times)),
        of_an_even_surface,
    ],
    ids=["missing", "constant", "random", "even"],
)
def test_intensities_that_show_no_texture_change_nothing(tunnel, without, make):
    rng = np.random.default_rng(0)
    outcome = run_events(tunnel, with_intensities(tunnel, lambda s: make(s, rng)), mode="lio")
    assert np.allclose(outcome.poses, without.poses, atol=1e-4) and outcome.estimates[-1].lost


def test_they_change_nothing_where_geometry_suffices():
    walked = Walked.record(Simulation(1, Rig(camera_rate=0.01, has_intensity=True)), 2.5)
    used, unused = (run_events(walked, mode="lio", lidar__use_intensity=on) for on in (True, False))
    assert np.array_equal(used.poses, unused.poses)
    assert "intensity" not in used.journal.stage_seconds


def test_the_library_takes_them(tunnel):
    odometry, estimates = Odometry(Config().updated(RIG.settings() | {"mode": "lio"})), []
    for _, item in tunnel.until(2.5):
        if isinstance(item, ImuSample):
            estimates += odometry.add_imu(*item)
        elif isinstance(item, Scan):
            estimates += odometry.add_scan(*item[:3], intensities=item.intensities.astype("u1"))
    assert abs(np.linalg.norm(estimates[-1].velocity) - 1.5) < 0.3 and not estimates[-1].lost
    with pytest.raises(InputError, match=r"3 points takes as many numbers .* \(2,\)"):
        odometry.add_scan(0, np.ones((3, 3)), np.zeros(3), intensities=[1, 2])
