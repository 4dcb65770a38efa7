"""Runs that are cut off, under real signals, and atlases that are edited."""

import json
import os
import shutil
import signal
import subprocess
import time
from contextlib import closing

import numpy as np
import pytest
from bags import Recorder, write_bag
from laps import T_map_world, lap, read_positions, run_to_folder, way_back, worst_error
from runs import Walked, command, mvlivo, read_ply
from scipy.spatial import KDTree

from mvlivo.geometry import se3
from mvlivo.journal import Journal
from mvlivo.maps import rebuilding
from mvlivo.painting.colour_map import ColourMap
from mvlivo.results.atlas import Atlas, AtlasWriter, NewRun
from mvlivo.results.folder import ResultFolder
from mvlivo.runtime.checkpoint import Checkpoints
from mvlivo.sim.motion import Walk
from mvlivo.sim.simulation import Rig, Simulation


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def wait_for(process, condition):
    while not condition():
        assert process.poll() is None
        time.sleep(0.005)


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGINT])
def test_a_terminal_that_has_gone_costs_nothing(clean_bag, tmp_path, number):
    arguments, odometry = command("run", clean_bag, "-o", tmp_path), tmp_path / "odometry.tum"
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        wait_for(process, lambda: odometry.exists() and odometry.stat().st_size > 1200)
        process.stdout.close()
        process.send_signal(number)
    assert process.returncode == 130 and 10 < summary(tmp_path)["scans"] < 200
    assert len(read_ply(tmp_path / "map.ply")) > 5000 and (tmp_path / "report.html").exists()


def test_a_killed_run_is_recovered_and_added_to_its_atlas(tmp_path):
    rig = Rig(columns=250, camera_rate=0.01)
    walked = Walked.record(Simulation(1, rig, Walk(speed=3.0, rest_s=0.0)), 26.0)
    bag = write_bag(tmp_path / "a.bag", Recorder(rig).record(walked.events))
    out, atlas = tmp_path / "out", tmp_path / "atlas"
    with subprocess.Popen(
        command("run", bag, "--mode", "lio", "--atlas", atlas, "-o", out)
    ) as process:
        wait_for(process, (out / "checkpoint/state.json").exists)
        wait_for(process, (out / "checkpoint/keyframes_000001.npz").exists)
        process.send_signal(signal.SIGSTOP)
        assert "still going on" in mvlivo("recover", out, status=2)
        process.kill()
    with (out / "odometry.tum").open("ab") as file:  # as a power cut leaves it
        file.write(b"1800000099.0 1.0" + bytes(300))
    with closing(AtlasWriter(atlas, 0.5)):  # as a node that has respawned holds it
        assert "Another run is adding" in mvlivo("recover", out, status=2)
    assert len(read_ply(out / "map.ply")) > 10_000 and not summary(out)["loops"]
    assert "Recovered" in mvlivo("recover", out)
    facts = summary(out)
    assert facts["scans"] >= 150 and facts["loops"] and "was killed" in facts["warnings"][0]
    assert walked.ate_of_file(out / "trajectory.tum") < 0.01
    assert not (out / "checkpoint").exists() and "finished already" in mvlivo("recover", out)
    mvlivo("export", out, "pcd")

    mvlivo("run", bag, "--mode", "lio", "--duration", 6, "--atlas", atlas, "-o", tmp_path / "next")
    assert summary(tmp_path / "next")["slam"]["joined_atlas"]
    assert not (tmp_path / "next/checkpoint").exists()
    recovered, both = (read_ply(each / "map.ply")["position"] for each in (out, tmp_path / "next"))
    assert np.mean(KDTree(recovered).query(both[::20])[0] < 0.15) > 0.95


def test_a_run_that_is_killed_early_keeps_its_path(walk, short_bag, tmp_path):
    mvlivo("run", short_bag, "--duration", 2, "-o", tmp_path / "whole")
    (tmp_path / "cut").mkdir()
    for name in ("config.yaml", "odometry.tum"):
        shutil.copy(tmp_path / "whole" / name, tmp_path / "cut")
    mvlivo("recover", tmp_path / "cut")
    assert "before it had a map" in summary(tmp_path / "cut")["warnings"][0]
    assert walk.ate_of_file(tmp_path / "cut/trajectory.tum") < 0.002
    assert "Name a result folder" in mvlivo("recover", tmp_path, status=2)


def test_a_checkpoint_writes_only_what_has_changed(tmp_path):
    points, colour_map = np.random.default_rng(0).uniform(0, 50, (3000, 3)), ColourMap(0.1, print)
    checkpoints, sizes = Checkpoints(ResultFolder(tmp_path), colour_map, 0.1, Journal()), []
    for step in range(4):
        colour_map.insert(points[: 1000 * min(step + 1, 2)], np.zeros(3), np.zeros(3000, "f4"))
        colour_map.points["precision"][:100] = step == 3
        checkpoints.take({})
        checkpoints.wait()
        sizes.append(json.loads((tmp_path / "checkpoint/state.json").read_text())["points"])
    assert sizes == [1000, 2000, 2000, 2100]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    for name, events in (("first", lap().until(11)), ("second", way_back().events)):
        run_to_folder(events, folder / name, slam__atlas=str(folder / "atlas"), mode="lio")
    return folder


def stored_points(folder):
    atlas = Atlas(folder, None)
    graph = atlas.load()[1]
    return np.concatenate([each["position"] for each in rebuilding.stored(atlas, graph, 0)])


@pytest.mark.parametrize(("gone", "kept"), [("first", "second"), ("2", "first")])
def test_a_run_is_taken_out_and_the_other_stays_where_it_is(site, tmp_path, gone, kept):
    atlas = shutil.copytree(site / "atlas", tmp_path / "atlas")
    listed = [line.split() for line in mvlivo("atlas", atlas).splitlines()[1:]]
    assert [(row[1], row[-1]) for row in listed] == [("first", "1"), ("second", "1")]
    assert listed[0][2] == time.strftime("%Y-%m-%d") and float(listed[0][-2]) > 1
    before = stored_points(atlas)
    assert kept in mvlivo("atlas", atlas, "--remove", gone).splitlines()[-1]
    after = stored_points(atlas)
    assert len(after) < 0.8 * len(before) and KDTree(before).query(after[::50])[0].max() < 1e-3
    assert len(set(Atlas(atlas, None).load()[1].maps())) == 1 and len(os.listdir(atlas)) == 4
    run_to_folder(way_back().events, tmp_path / "out", slam__localize=str(atlas), mode="lio")
    path = read_positions(tmp_path / "out/trajectory.tum")
    assert worst_error(way_back(), *path, T_map_world(site / "first")) < 0.05
    assert "0 of the atlas's 1 runs" in mvlivo("atlas", atlas, "--remove", "third", status=2)


def test_a_run_that_stands_apart_is_joined_from_a_rough_pose(site, tmp_path):
    folder = shutil.copytree(site / "atlas", tmp_path / "atlas")
    writer = AtlasWriter(folder, 0.5)
    (first, second), graph = (atlas := writer.read()).load_by_run()
    own, true = np.arange(len(graph.nodes)) >= len(first), graph.poses.copy()
    T = se3.pose([[0, -1, 0], [1, 0, 0], [0, 0, 1]], (4, -7, 0.3))
    graph.edges = graph.edges[own[graph.edges["first"]] == own[graph.edges["second"]]]
    own &= graph.maps() == graph.maps()[len(first)]
    graph.poses[own] = se3.inverse(T) @ graph.poses[own]
    last = atlas.runs[1]
    writer.replace(atlas.runs[:1], [NewRun(second, graph, atlas.points(last), last.label)])
    writer.close()
    assert mvlivo("atlas", folder).split()[-1] == "2"
    assert "too few" in mvlivo("atlas", folder, "--join", 2, "--pose", 60, 0, 0, 0, status=2)
    assert mvlivo("atlas", folder, "--join", 2, "--pose", 4.6, -7.5, 0, 104).split()[-1] == "1"
    assert np.abs(Atlas(folder, None).load()[1].poses - true)[own].max() < 0.05


def test_an_export_from_a_part_of_the_recording_says_so(walk, short_bag, tmp_path):
    mvlivo("run", short_bag, "--mode", "lio", "-o", tmp_path / "out")
    part = write_bag(tmp_path / "part.bag", Recorder().record(walk.until(3)))
    assert "scans for only" in mvlivo("export", tmp_path / "out", "nav2", part)
    assert "only" not in mvlivo("export", tmp_path / "out", "nav2", short_bag, "-o", tmp_path / "g")


def test_the_world_starts_at_the_base_and_the_body_is_left_out(short_walk, short_bag, tmp_path):
    box = "base.box_m=[-40, -40, -9, 40, 40, -1]"  # all the ground
    mvlivo(
        "run", short_bag, "--duration", 0.9, "-s", "ros.base_frame=base", "-s", box, "-o", tmp_path
    )
    first = np.loadtxt(tmp_path / "trajectory.tum")[0, 1:4]
    assert np.allclose(first, short_walk.rig.T_carrier_imu[:3, 3], atol=0.005)
    assert -1.3 < read_ply(tmp_path / "map.ply")["position"][:, 2].min() < -0.9
