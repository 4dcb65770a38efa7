"""Placing a pose graph on Earth."""

import numpy as np
import pytest
from aids import geodetic, local
from poses import chain

from mvlivo import Config
from mvlivo.geometry import earth, se3, so3
from mvlivo.measurements import GnssFix
from mvlivo.slam.corrections import ScanPose
from mvlivo.slam.fixes import FixQueue
from mvlivo.slam.georeferencing import place_on_earth
from mvlivo.slam.graph import FIX, Graph

T_ENU_MAP = se3.pose(so3.exp(np.array([0, 0, 2.2])), np.array([300.0, -120, 8]))


def route(count, step, yaw_drift=0.0, sigma=0.5, seed=0):
    """A graph whose fixes wander, with reflections and without some heights; and the truth."""
    rng, turn = (
        np.random.default_rng(seed),
        se3.pose(so3.exp(np.array([0, 0, 0.004])), (step, 0, 0)),
    )
    true = np.array([np.linalg.matrix_power(turn, k) for k in range(count)])
    graph = chain(true, se3.pose(so3.exp(np.array([0, 0, yaw_drift])), np.zeros(3)))
    spots, errors = (T_ENU_MAP @ true)[:, :3, 3], [rng.normal(0, sigma, 3)]
    for _ in range(count - 1):
        errors.append(0.8 * errors[-1] + rng.normal(0, 0.6 * sigma, 3))
    errors = np.array(errors)
    errors[: count // 5] += 9, -8, 3
    graph.fixes = np.zeros(count, FIX)
    graph.fixes["node"], graph.fixes["place"] = np.arange(count), geodetic(spots + errors)
    graph.fixes["sigmas"], graph.fixes["place"][::7, 2] = sigma, np.nan
    return graph, spots


def error_on_earth(graph, spots):
    places = place_on_earth(graph, 0).places(graph.poses[:, :3, 3])
    return np.sqrt(((local(places) - spots) ** 2).sum(1).mean())


def test_geodetic_places_agree_with_proj():
    enu = np.random.default_rng(0).normal(0, 5000, (50, 3))
    origin = geodetic(np.zeros(3))
    assert np.allclose(earth.to_enu(geodetic(enu), origin), enu, 0, 1e-5)
    assert np.allclose(local(earth.from_enu(enu, origin)), enu, 0, 1e-5)


@pytest.mark.short_leg
@pytest.mark.parametrize("seed", range(3))
def test_a_map_that_knows_better_is_placed_and_not_bent(seed):
    graph, spots = route(100, 3.0, seed=seed)
    before = graph.poses.copy()
    assert error_on_earth(graph, spots) < 0.7 and np.array_equal(graph.poses, before)


@pytest.mark.short_leg
def test_fixes_bound_the_drift_of_a_long_open_route():
    graph, spots = route(400, 10.0, yaw_drift=6e-5)
    rigid = place_on_earth(graph, 0, may_bend=False).places(graph.poses[:, :3, 3])
    assert np.abs(local(rigid) - spots).max() > 5
    assert error_on_earth(graph, spots) < 1 and np.allclose(graph.poses[0, :3, 3], 0, atol=1e-6)


def test_a_short_route_gives_no_heading():
    assert not place_on_earth(route(8, 0.2)[0], 0).has_heading
    assert place_on_earth(route(30, 2.0)[0], 0).has_heading


def test_a_wild_first_fix_costs_itself_alone():
    graph, spots = route(60, 2.0)
    clean = error_on_earth(graph.copy(), spots)
    graph.fixes["place"][0] = 10.0, 10.0, 9e4
    assert error_on_earth(graph, spots) < clean + 0.1


def test_a_fix_from_the_future_blocks_no_other():
    queue, graph, place = FixQueue(Config()), Graph(), geodetic(np.zeros(3))
    queue.add([GnssFix(k * 10**9, place, np.ones(3)) for k in (10**6, 1, 2)])
    path = [ScanPose(k, k * 10**8, 0, np.eye(4), np.eye(4)) for k in range(30)]
    queue.attach(graph, 0, np.eye(4), path, path[15])
    assert len(graph.fixes) == 2
