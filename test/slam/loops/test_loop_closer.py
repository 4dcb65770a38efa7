"""Loops through drift, among places that are alike, on a patrol, and between runs."""

import numpy as np
import pytest
from laps import RIG, MappedWalk, side_by_side, way_back
from runs import Walked, ate

from mvlivo.geometry import se3, so3
from mvlivo.sim.motion import Walk
from mvlivo.sim.simulation import Simulation
from mvlivo.sim.world import BOX, courtyard, make_box
from mvlivo.slam.ba.global_ba import adjust_globally
from mvlivo.slam.graph import CONFIRMED_LOOP, ODOMETRY, Graph
from mvlivo.slam.loops.loop_closer import LoopCloser
from mvlivo.slam.loops.places import poses_agree


def closed(keyframes, poses, stored=(), graph=None, unsure=None):
    """The odometry says of no step that it is unsure, but of that to the keyframe `unsure`."""
    closer = LoopCloser(list(stored), graph or Graph(), 0.5, 0.03)
    for number, (keyframe, pose) in enumerate(zip(keyframes, poses, strict=True)):
        variances = np.repeat([0, 4.0 * (number == unsure)], 3)
        closer.add(keyframe, pose, variances if number else None)
    return closer


def placed(closer, poses):
    return np.array([closer.graph.poses[node] @ T for node, T, _ in closer.ties]) @ poses


def shifted(poses, by):
    result = poses.copy()
    result[:, :3, 3] += by
    return result


@pytest.mark.parametrize("drift", [(2.9, 2.2, 0), (8, 6, 0), (0, 0, 3)], ids=str)
def test_a_short_lap_is_closed_through_drift_that_the_place_refutes(mapped, drift):
    drifted = shifted(mapped.local, np.linspace((0, 0, 0), drift, len(mapped.local)))
    graph = closed(mapped.keyframes, drifted).graph
    assert CONFIRMED_LOOP in graph.edges["kind"]
    poses = adjust_globally(mapped.keyframes, graph, 0, 0.5, 0.03).poses
    assert ate(poses[:, :3, 3], mapped.true[:, :3, 3]) < 0.01


def indoors(furniture, walk, seconds):
    def world(rng):
        return np.append(
            furniture(rng), np.array([make_box((0, 0, 3), (80, 80, 0.3), 0, (9,) * 3)], BOX)
        )

    return MappedWalk(Walked.record(Simulation(1, RIG, walk, world), seconds), mode="lio")


@pytest.fixture(scope="module")
def storey():
    return indoors(courtyard, Walk(speed=3.0, rest_s=-2.0), 10.0)


def test_floors_that_are_alike_stay_apart(storey):
    poses = np.concatenate([shifted(storey.local, (0, 0, 3.3 * floor)) for floor in range(3)])
    closer = closed(3 * storey.keyframes, poses)
    assert ate(placed(closer, poses)[:, :3, 3], poses[:, :3, 3]) < 0.01


def test_bays_that_are_alike_stay_apart_and_the_true_loop_closes():
    def ring_of_bays(_):
        boxes = [make_box((0, 0, -1), (80, 80, 1), 0, (9,) * 3)]
        parts = (10.5, 0, 1, 22), (3, 0, 4, 6), (9.2, 2, 1.6, 1), (9, -3, 2, 0.5), (5.3, 1, 0.7, 1)
        for yaw in np.arange(4) * np.pi / 2:
            for x, y, *size in parts:
                boxes.append(
                    make_box(so3.exp(np.array([0, 0, yaw])) @ (x, y, 0), (*size, 3), yaw, (9,) * 3)
                )
        return np.array(boxes, BOX)

    ring = indoors(ring_of_bays, Walk(speed=4.0, rest_s=-2.0, radius=7.0), 14.0)
    closer = closed(ring.keyframes, ring.local)
    assert closer.loops >= 2
    assert ate(placed(closer, ring.local)[:, :3, 3], ring.true[:, :3, 3]) < 0.01


def test_a_loop_that_an_unsure_stretch_allowed_is_taken_back_when_the_place_differs(storey):
    other = indoors(
        lambda _: courtyard(np.random.default_rng(7)), Walk(speed=3.0, rest_s=-2.0), 10.0
    )
    keyframes = storey.keyframes + storey.keyframes[:4] + other.keyframes[4:]
    poses = np.concatenate([storey.local, shifted(storey.local, (0, 0, 3.3))])
    early = closed(keyframes[:14], poses[:14], unsure=10)
    assert abs(placed(early, poses[:14])[-1, 2, 3] - poses[13, 2, 3]) > 3
    closer = closed(keyframes, poses, unsure=10)
    assert closer.loops_taken_back >= 2 and np.abs(placed(closer, poses) - poses).max() < 0.05


def test_on_a_patrol_the_keyframes_follow_the_area_and_the_error_does_not_grow(mapped):
    laps, back = 8, MappedWalk(way_back())
    T_local_world = mapped.local[0] @ se3.inverse(mapped.true[0])
    true = np.concatenate([mapped.local, *[T_local_world @ back.true] * laps])
    drifted = shifted(true, np.outer(np.arange(len(true)), (0.004, 0, 0.002)))
    closer = closed(mapped.keyframes + laps * back.keyframes, drifted)
    assert len(closer.graph.nodes) < len(mapped.keyframes) + len(back.keyframes)
    errors = np.linalg.norm((placed(closer, drifted) - true)[:, :3, 3], axis=1)
    second, *_, last = errors[len(mapped.local) :].reshape(laps, -1)[1:].max(1)
    assert last < min(second + 0.002, 0.05) and (closer.graph.edges["kind"] != ODOMETRY).any()


ELSEWHERE = se3.pose(so3.exp(np.array([0, 0, 1.0])), np.array([40.0, -7, 0]))


def after_a_run(stored, graph, keyframes, poses):
    closer = closed(keyframes, poses, stored, graph.copy())
    everything = closer.places.keyframes
    return everything, adjust_globally(everything, closer.graph, len(stored), 0.5, 0.03)


def test_later_runs_neither_tilt_an_atlas_nor_loosen_its_links(here):
    _, keyframes, first = here
    tilt = se3.pose(so3.exp(np.radians([1.0, 0, 0])), np.zeros(3))  # gravity was judged otherwise
    stored, graph = keyframes, first.copy()
    graph.nodes["up"] = graph.nodes["up"] @ tilt[:3, :3]
    for _ in range(2):
        stored, graph = after_a_run(stored, graph, keyframes[:3], ELSEWHERE @ first.poses[:3])
    assert np.abs(graph.poses[0] - first.poses[0]).max() < 1e-4
    older, newer = graph.edges["sigmas"][graph.edges["kind"] == CONFIRMED_LOOP]
    assert (older == newer).all()


def test_a_third_run_joins_two_maps_even_where_they_overlap(here):
    _, keyframes, graph = here
    moved = graph.copy()
    moved.poses[:] = ELSEWHERE @ graph.poses
    _, joined = after_a_run(2 * keyframes, side_by_side(graph, moved), keyframes, moved.poses)
    assert len(set(joined.maps())) == 1
    for pose, true in zip(joined.poses, np.tile(graph.poses, (3, 1, 1)), strict=True):
        assert poses_agree(pose, true, 0.02, 0.1)
