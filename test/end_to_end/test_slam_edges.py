"""The back end when runs are short, repeated, saved early, restarted, or lose their files."""

import contextlib
import json
import multiprocessing
import shutil

import numpy as np
import pytest
from laps import configured, frames_of, lap, run_to_folder, way_back

from mvlivo.errors import InputError, OutputError
from mvlivo.geometry import se3, so3
from mvlivo.journal import Journal
from mvlivo.results.atlas import Atlas
from mvlivo.results.folder import ResultFolder
from mvlivo.results.prior_files import read_prior_map
from mvlivo.runtime.pipeline import Pipeline, open_backend
from mvlivo.slam import tuning
from mvlivo.slam.ba.global_ba import adjust_globally
from mvlivo.slam.graph import EDGE, ODOMETRY, PROVEN_LOOP, Graph
from mvlivo.slam.localisation.localiser import Localiser, PoseGuess
from mvlivo.slam.localisation.prior_map import AtlasMap
from mvlivo.slam.loops.loop_closer import LoopCloser
from mvlivo.slam.loops.places import poses_agree
from mvlivo.slam.mapper import Mapper

CONFIG = configured(mode="lio")
ELSEWHERE = se3.pose(so3.exp(np.array([0, 0, 1.0])), np.array([40.0, -7, 0]))


def mapped(frames):
    mapper = Mapper(CONFIG, [], Graph())
    for frame in frames:
        mapper.add(frame)
    mapper.finish()
    result = mapper.result()
    return result.keyframes, result.graph


@pytest.fixture(scope="module")
def here():
    """Frames, and their keyframes and graph."""
    frames = frames_of(lap(), until=6.1, mode="lio")
    return frames, *mapped(frames)


@pytest.fixture(scope="module")
def other_world():
    frames = frames_of(way_back(2), until=4.1, mode="lio")
    return frames, *mapped(frames)


def side_by_side(first, second):
    """One graph of two maps that nothing links."""
    edges = second.edges.copy()
    for end in ("first", "second"):
        edges[end] += len(first.nodes)
    return Graph(np.append(first.nodes, second.nodes), np.append(first.edges, edges))


def after_a_run(stored, graph, keyframes, poses):
    closer = LoopCloser(stored, graph.copy(), 0.5)
    for number, (keyframe, pose) in enumerate(zip(keyframes, poses, strict=True)):
        closer.add(keyframe, pose, follows=number > 0)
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
    older, newer = graph.edges["sigmas"][graph.edges["kind"] == PROVEN_LOOP]
    assert (older == newer).all()


def test_a_third_run_joins_two_maps_even_where_they_overlap(here):
    _, keyframes, graph = here
    moved = graph.copy()
    moved.poses[:] = ELSEWHERE @ graph.poses
    _, joined = after_a_run(2 * keyframes, side_by_side(graph, moved), keyframes, moved.poses)
    assert len(set(joined.maps())) == 1
    for pose, true in zip(joined.poses, np.tile(graph.poses, (3, 1, 1)), strict=True):
        assert poses_agree(pose, true, 0.02, 0.1)


def test_no_submap_of_the_hierarchy_straddles_two_runs(here, other_world, monkeypatch):
    """The first run ends in another yard than the second begins, so no plane ties those two."""
    for name, value in {
        "GLOBAL_MAX_POSES": 15,
        "SUBMAP_KEYFRAMES": 3,
        "SUBMAP_MARGIN_KEYFRAMES": 1,
    }.items():
        monkeypatch.setattr(tuning, name, value)
    _, keyframes, graph = here
    far = other_world[2].copy()
    far.poses[:] = se3.pose(np.eye(3), np.array([200.0, 0, 0])) @ far.poses
    whole = side_by_side(side_by_side(graph, far), graph)
    count, second = len(keyframes), len(keyframes) + len(far.nodes)
    for first, other in ((count - 1, count), (0, second)):
        motion = se3.inverse(whole.poses[first]) @ whole.poses[other]
        link = np.array([(first, other, motion, np.full(6, 1e-3), ODOMETRY)], EDGE)
        whole.edges = np.append(whole.edges, link)
    true = whole.poses.copy()
    whole.poses[second:, :3, 3] += 0.03  # as the pose graph may leave it
    poses = adjust_globally(keyframes + other_world[1] + keyframes, whole, second, 0.5, 0.03).poses
    assert np.abs(poses - true).max() < 0.005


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
    scrap, scrap_graph = mapped(frames[10:20])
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


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    run_to_folder(lap().until(3.1), folder / "out", slam__atlas=str(folder / "atlas"), mode="lio")
    return folder / "atlas"


@pytest.fixture
def atlas(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "atlas")


@contextlib.contextmanager
def running(folder, events, **settings):
    config = configured(mode="lio", **settings)
    with open_backend(config, live=False) as backend:
        pipeline = Pipeline(config, Journal(), ResultFolder(folder), backend)
        for _, item in events:
            pipeline.add(item)
        yield pipeline


def saved_summary(pipeline):
    return json.loads((pipeline.snapshot()() / "summary.json").read_text())


def test_what_an_early_save_lacked_is_no_warning_of_a_later_one(stored, tmp_path):
    early, events = lap().until(1.5), lap().until(3.3)
    with running(tmp_path, early, slam__localize=str(stored)) as pipeline:
        assert "never found" in saved_summary(pipeline)["warnings"][0]
        for _, item in events[len(early) :]:
            pipeline.add(item)
        summary = saved_summary(pipeline)
    assert summary["localization"]["found"] and summary["warnings"] == []


def test_an_atlas_that_is_moved_away_during_a_run_costs_no_results(atlas, tmp_path):
    with running(tmp_path / "out", lap().until(3.1), slam__atlas=str(atlas)) as pipeline:
        atlas.rename(tmp_path / "elsewhere")
        atlas.mkdir()
        pipeline.finish()
        with pytest.raises(OutputError, match="not added"):
            pipeline.snapshot()()
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["slam"]["joined_atlas"] and "earlier runs" in summary["warnings"][0]
    assert (tmp_path / "out/map.ply").stat().st_size > 10**5 and not any(atlas.iterdir())


def test_a_result_folder_that_is_gone_costs_no_atlas_and_a_tilde_means_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    with running(tmp_path / "out", lap().until(0.4), slam__atlas="~/site") as pipeline:
        shutil.rmtree(tmp_path / "out")
        pipeline.finish()
        with pytest.raises(OutputError, match="odometry.tum"):
            pipeline.snapshot()()
    assert len(Atlas(tmp_path / "site", 0.5).runs) == 1


def test_a_killed_back_end_is_named_and_the_next_run_has_a_new_one(stored, tmp_path, caplog):
    config, others = configured(slam__localize=str(stored)), set(multiprocessing.active_children())
    with open_backend(config, live=True) as backend:
        summaries = []
        for killed in (True, False):
            pipeline = Pipeline(config, Journal(), ResultFolder(tmp_path / str(killed)), backend)
            if killed:
                (process,) = set(multiprocessing.active_children()) - others
                process.kill()
            summaries.append(saved_summary(pipeline))
    assert "process was ended" in summaries[0]["warnings"][0] and "bug" not in caplog.text
    assert "localization" in summaries[1]


def pcd(points, size, encoding, body):
    return (
        f"VERSION 0.7\nFIELDS x y z\nSIZE {size} {size} {size}\nTYPE F F F\nCOUNT 1 1 1\n"
        f"WIDTH {len(points)}\nHEIGHT 1\nPOINTS {len(points)}\nDATA {encoding}\n"
    ).encode() + body


def test_a_pcd_of_doubles_is_read_and_a_text_that_is_cut_short_is_refused(tmp_path):
    path = tmp_path / "survey.pcd"
    points = np.mgrid[:6, :6, :6].reshape(3, -1).T + (450_000.1, 5_400_000.1, 300.1)
    path.write_bytes(pcd(points, 8, "binary", points.tobytes()))
    assert np.allclose(read_prior_map(path, 0.5).cloud, points, rtol=0, atol=1e-6)
    text = "".join(f"{x} {y} {z}\r\n" for x, y, z in points[:150])
    path.write_bytes(pcd(points, 4, "ascii", text.encode()))
    with pytest.raises(InputError, match="cut short"):
        read_prior_map(path, 0.5)
