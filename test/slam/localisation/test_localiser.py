"""Localising in an atlas of several maps, and after a restart."""

import numpy as np
from laps import configured, frames_of, keyframes_and_graph, side_by_side, way_back

from mvlivo.slam.localisation.localiser import Localiser, PoseGuess
from mvlivo.slam.localisation.prior_map import AtlasMap
from mvlivo.slam.loops.places import poses_agree

CONFIG = configured(mode="lio")


def followed(localiser, frames):
    return [localiser.add(frame) for frame in frames]


def test_each_run_of_the_node_chooses_its_map_afresh(here, other_world):
    prior = AtlasMap(here[1] + other_world[1], side_by_side(here[2], other_world[2]), 0.5)
    for frames in (other_world[0], here[0]):
        assert not followed(Localiser(CONFIG, prior), frames[:30])[-1].lost


def test_a_run_that_began_from_a_guess_stays_in_that_map(here, other_world):
    prior = AtlasMap(here[1] + other_world[1], side_by_side(here[2], other_world[2]), 0.5)
    localiser, start = Localiser(CONFIG, prior), here[0][0].state.T_world_imu
    localiser.set_guess(PoseGuess(start[:3, 3], np.arctan2(start[1, 0], start[0, 0]), np.eye(4)))
    assert not followed(localiser, here[0][:10])[-1].lost
    assert followed(localiser, other_world[0][:10] * 6)[-1].lost


def test_the_scrap_of_an_aborted_run_is_no_map_to_localise_in(here):
    frames = frames_of(way_back(), until=3.1, mode="lio")
    scrap, scrap_graph = keyframes_and_graph(frames[10:20])
    prior = AtlasMap(here[1] + scrap, side_by_side(here[2], scrap_graph), 0.5)
    found = followed(Localiser(CONFIG, prior), frames[10:20] * 3)[-1].T_map_odom
    assert found is not None and not poses_agree(found, np.eye(4), 1.0, 10.0)  # the scrap's frame


def test_no_pose_counts_as_localised_between_a_restart_and_the_next_fix(here):
    frames, keyframes, graph = here
    localiser = Localiser(CONFIG, AtlasMap(keyframes, graph, 0.5))
    assert not followed(localiser, frames[:30])[-1].lost
    statuses = followed(localiser, [frame._replace(segment=1) for frame in frames[30:40]])
    assert [status.lost for status in statuses] == 9 * [True] + [False]
    assert localiser.result().facts["times_lost"] == 1
