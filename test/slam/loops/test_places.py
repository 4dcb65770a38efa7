"""Recognising places: those that must be found, and those that must be told apart."""

import numpy as np
from laps import (
    RIG,
    MappedWalk,
    way_back,
)
from runs import Walked

from mvlivo.sim.motion import Walk
from mvlivo.sim.simulation import Simulation
from mvlivo.sim.world import corridor, courtyard
from mvlivo.slam.loops.places import Candidate, PlaceDatabase, poses_agree
from mvlivo.slam.loops.registration import RegistrationTarget


def glimpse(world, walk, seed=1):
    """The keyframe of one second, and its true pose."""
    mapped = MappedWalk(Walked.record(Simulation(seed, RIG, walk, world), 1.0))
    return mapped.keyframes[0], mapped.true[0]


def verified(query, stored, guess):
    return PlaceDatabase([stored], 0.5).verify(query, Candidate("test", 0, guess), None)


def test_each_detector_finds_the_place_from_the_other_direction(mapped):
    back, places = MappedWalk(way_back()), PlaceDatabase(mapped.keyframes, 0.5)
    right = {"btc": 0, "scan_context": 0}
    for query, true in zip(back.keyframes, back.true, strict=True):
        for candidate in places.candidates(query, np.arange(len(mapped.keyframes)), {}):
            if candidate.detector in right and (match := places.verify(query, candidate, None)):
                assert poses_agree(mapped.true[match.node] @ match.T_stored_query, true, 0.05, 0.3)
                right[candidate.detector] += 1
    assert min(right.values()) >= 4, right


def test_the_camera_recognises_places_for_which_the_lidar_has_no_descriptors(mapped):
    def blind(keyframe):
        return keyframe._replace(keypoints=keyframe.keypoints[:0], context=0 * keyframe.context)

    places, found = PlaceDatabase(list(map(blind, mapped.keyframes[:9])), 0.5), 0
    for query, true in zip(mapped.keyframes[11:], mapped.true[11:], strict=True):
        if match := places.find(blind(query), np.arange(9), {}):
            assert poses_agree(mapped.true[match.node] @ match.T_stored_query, true, 0.05, 0.3)
            found += 1
    assert found >= 4


def test_the_same_shapes_in_other_paint_are_told_apart_by_the_camera():
    def repainted(rng):
        boxes = np.roll(courtyard(rng), 5)  # a box's pattern goes by its number
        boxes["tint"] = np.roll(boxes["tint"], 2, axis=0)
        return boxes

    stored, same, other = (
        glimpse(world, Walk(rest_s=rest_s))[0]
        for world, rest_s in ((courtyard, -2.0), (courtyard, -2.3), (repainted, -2.3))
    )
    assert verified(same, stored, np.eye(4)) and not verified(other, stored, np.eye(4))
    assert verified(other._replace(thumbnail=None), stored, np.eye(4))


def test_the_same_walls_with_other_furniture_are_no_loop():
    def refurnished(rng):
        boxes = courtyard(rng)
        boxes["centre"][13:, :2] *= -1
        return boxes

    stored, other = (
        glimpse(world, Walk(rest_s=-2.0))[0]._replace(thumbnail=None)
        for world in (courtyard, refurnished)
    )
    assert RegistrationTarget(stored.cloud, 0.5).align(other, np.eye(4)).is_close
    assert not verified(other, stored, np.eye(4))


def test_two_stretches_of_a_bare_corridor_are_no_loop_and_no_start_to_refine():
    walks = (Walk(rest_s=-distance, radius=None) for distance in (60.0, 90.0))
    first, second = (
        MappedWalk(Walked.record(Simulation(0, RIG, walk, corridor), 1.0)) for walk in walks
    )
    stored, query = (each.keyframes[0]._replace(thumbnail=None) for each in (first, second))
    assert RegistrationTarget(stored.cloud, 0.5).align(query, np.eye(4)).overlap > 0.8
    assert not verified(query, stored, np.eye(4))
    assert "three directions" in first.mapper.start_faults[0]
