"""Stored maps: joining them, and localising in them."""

import json
import shutil

import numpy as np
import open3d
import pytest
from bags import Recorder, write_bag
from laps import RIG, T_map_world, lap, read_positions, run_to_folder, way_back, worst_error
from runs import mvlivo, read_ply, seconds
from scipy.spatial import cKDTree

from mvlivo.errors import InputError
from mvlivo.measurements import Scan
from mvlivo.results.atlas import Atlas, AtlasWriter
from mvlivo.results.prior_files import read_prior_map
from mvlivo.sim.simulation import EPOCH_NS


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The lap's `atlas` and `result`."""
    folder = tmp_path_factory.mktemp("home")
    run_to_folder(lap().events, folder / "result", slam__atlas=str(folder / "atlas"))
    return folder


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return write_bag(
        tmp_path_factory.mktemp("bag") / "a.bag", Recorder(RIG).record(way_back().events)
    )


@pytest.fixture
def atlas(home, tmp_path):
    return shutil.copytree(home / "atlas", tmp_path / "my <atlas>")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def error_in_map(home, path, T_frame_map=None):
    T = T_map_world(home / "result")
    return worst_error(
        way_back(), *read_positions(path), T if T_frame_map is None else T_frame_map @ T
    )


def test_localising_finds_the_place_unaided_and_leaves_the_atlas_alone(home, bag, tmp_path):
    before = contents(home / "atlas")
    assert "Localised at" in mvlivo("run", bag, "--localize", home / "atlas", "-o", tmp_path)
    facts = json.loads((tmp_path / "summary.json").read_text())["localization"]
    assert facts["found"] and facts["found_after_s"] < 5 and facts["times_lost"] == 0
    assert len(np.loadtxt(tmp_path / "localization.tum")) > 20
    for name in ("localization.tum", "trajectory.tum"):
        assert error_in_map(home, tmp_path / name) < 0.04
    assert contents(home / "atlas") == before


def test_a_second_run_merges_into_one_map(home, atlas, bag, tmp_path):
    mvlivo("run", bag, "--atlas", atlas, "-o", tmp_path / "out")
    assert json.loads((tmp_path / "out/summary.json").read_text())["slam"]["joined_atlas"]
    assert error_in_map(home, tmp_path / "out/trajectory.tum") < 0.01
    stored = Atlas(atlas, 0.5)
    assert len(stored.runs) == 2 and len(set(stored.load()[1].maps())) == 1
    first, merged = (read_ply(folder / "map.ply") for folder in (home / "result", tmp_path / "out"))
    gaps = cKDTree(merged["position"]).query(first["position"])[0]
    assert np.median(gaps) < 0.005 and gaps.max() < 0.3
    assert len(first) < len(merged) < 1.3 * len(first)
    assert merged["colour"].any(1).sum() > first["colour"].any(1).sum()


def test_another_world_claims_no_place_and_is_stored_apart(atlas, tmp_path):
    summary = run_to_folder(way_back(2).events, tmp_path / "a", slam__localize=str(atlas))
    assert not summary["localization"]["found"] and "never found" in summary["warnings"][0]
    assert (tmp_path / "a/localization.tum").read_text() == ""

    summary = run_to_folder(way_back(2).events, tmp_path / "b", slam__atlas=str(atlas))
    assert not summary["slam"]["joined_atlas"] and "no place" in summary["warnings"][0]
    assert len(set(Atlas(atlas, 0.5).load()[1].maps())) == 2
    sizes = [len(read_ply(tmp_path / name / "map.ply")) for name in "ab"]
    assert sizes[1] < 1.05 * sizes[0]  # none of the other map's points

    summary = run_to_folder(way_back(2).events, tmp_path / "c", slam__localize=str(atlas))
    assert summary["localization"]["found"]


def test_it_says_when_it_is_lost(home, tmp_path):
    """The houses and crates turn into another world's."""
    events = [
        theirs if isinstance(ours[1], Scan) and seconds(ours[1]) > 3.05 else ours
        for ours, theirs in zip(way_back().events, way_back(2).events, strict=True)
    ]
    summary = run_to_folder(events, tmp_path, slam__localize=str(home / "atlas"), mode="lio")
    assert summary["localization"]["times_lost"] == 1
    assert any(text.startswith("Lost at") for text in summary["warnings"])
    assert read_positions(tmp_path / "localization.tum")[0].max() < EPOCH_NS + 6.3e9


@pytest.mark.parametrize("name", ["far.ply", "text.PCD"])
def test_localising_in_a_plain_cloud_from_a_rough_start(home, tmp_path, name):
    far, T_cloud_map = name == "far.ply", np.eye(4)
    T_cloud_map[:3, 3] = (450_000, 5_400_000, 300) if far else 0  # as a surveyor's
    points = read_ply(home / "result/map.ply")["position"][::3] + T_cloud_map[:3, 3]
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
    open3d.io.write_point_cloud(str(tmp_path / name), cloud, write_ascii=not far)

    T = T_cloud_map @ T_map_world(home / "result")
    (start,) = T @ way_back().simulation.true_poses(np.array([EPOCH_NS + 10**8]))
    guess = [*start[:3, 3] + (0.9, -0.7, 4), np.degrees(np.arctan2(start[1, 0], start[0, 0])) + 15]
    settings = {"slam__localize": str(tmp_path / name), "slam__initial_pose": guess}
    run_to_folder(way_back().until(4), tmp_path / "out", **settings)
    assert error_in_map(home, tmp_path / "out/trajectory.tum", T_cloud_map) < 0.04


def test_unfit_clouds_are_refused(home, bag, tmp_path):
    whole = home / "result/map.ply"
    assert "slam.initial_pose" in mvlivo("run", bag, "--localize", whole, status=2, cwd=tmp_path)
    for name, data in {
        "cut.ply": whole.read_bytes()[:90_000],
        "a.pcd": b"hello",
        "a.las": b"",
    }.items():
        (tmp_path / name).write_bytes(data)
        with pytest.raises(InputError, match=name):
            read_prior_map(tmp_path / name, 0.5)
    for path in (tmp_path / "absent", home / "result"):
        with pytest.raises(InputError, match="no (map|atlas)"):
            read_prior_map(path, 0.5)


def test_one_run_at_a_time_may_add_to_an_atlas(atlas, bag, tmp_path):
    writer = AtlasWriter(atlas, 0.5)
    assert "Another run" in mvlivo("run", bag, "--atlas", atlas, status=2, cwd=tmp_path)
    writer.close()
    AtlasWriter(atlas, 0.5).close()
