"""The dense map, the grid for Nav2 and the live view, of a walk that someone crosses."""

import hashlib

import numpy as np
import plyfile
import pytest
import yaml
from bags import Recorder, write_bag
from laps import read_positions
from PIL import Image
from runs import Walked, mvlivo, read_ply, seconds
from scipy.spatial import KDTree

from mvlivo.geometry import se3
from mvlivo.results.export.result import Result
from mvlivo.sim.simulation import Rig, Simulation
from mvlivo.sim.world import BOX, cast, make_box

PASSER_BY = np.array([3.0, -3.6, 0])


@pytest.fixture(scope="module")
def walked():
    simulation, events = Simulation(2, Rig(readout_time=0.02)), []
    fixed = simulation.boxes
    passer_by = np.array([make_box(PASSER_BY, (0.5, 0.5, 1.8), 0.0, (255, 0, 255))], BOX)
    for event in simulation.measurements(6.0):
        events.append(event)
        simulation.boxes = np.append(fixed, passer_by) if 1.5 < seconds(event[1]) < 2.2 else fixed
    return Walked(simulation, events)


@pytest.fixture(scope="module")
def home(walked, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dense")
    write_bag(folder / "a.bag", Recorder(walked.rig).record(walked.events))
    printed = mvlivo("run", "a.bag", "-o", "out", "-s", "camera.readout_time_s=0.02", cwd=folder)
    assert "dense a.bag" in printed.splitlines()[-1]
    mvlivo("export", "out", "dense", "a.bag", cwd=folder)
    return folder


def T_truth_map(walked, home):
    stamps_ns, poses = Result(home / "out").trajectory
    return walked.simulation.true_poses(stamps_ns[30:31])[0] @ se3.inverse(poses[30])


def test_it_lies_on_the_world_has_its_paint_and_lacks_what_moved(walked, home):
    vertices = plyfile.PlyData.read(home / "out/dense.ply")["vertex"].data
    assert " ".join(vertices.dtype.names) == "x y z red green blue intensity nx ny nz"
    points, colours, normals = (
        np.column_stack([vertices[name] for name in names.split()]).astype(float)
        for names in ("x y z", "red green blue", "nx ny nz")
    )
    coarse, T = read_ply(home / "out/map.ply")["position"], T_truth_map(walked, home)
    points, normals = se3.apply(T, points), normals @ T[:3, :3].T
    assert len(points) > 3 * len(coarse)
    on_passer_by = [
        len(KDTree(each).query_ball_point(PASSER_BY + (0, 0, 1), 0.6))
        for each in (se3.apply(T, coarse), points)
    ]
    assert on_passer_by[0] > 50 and on_passer_by[1] < 0.1 * on_passer_by[0]
    ranges, paint = cast(
        walked.simulation.boxes, (points + 0.1 * normals)[::20], -normals[::20], 0.1
    )
    assert np.percentile(np.abs(ranges - 0.1), 80) < 0.01  # the range's noise is 0.015
    seen = colours[::20].any(1) & (ranges < 0.2)
    assert seen.mean() > 0.25 and np.corrcoef(paint[seen, 0], colours[::20][seen, 0])[0, 1] > 0.9
    assert 0.75 < colours[::20][seen].mean() / paint[seen].mean() < 0.98  # the exposure's range
    assert Image.open(home / "out/dense.png").width > 1000


def test_other_exports_take_it_and_it_is_the_same_each_time(home):
    count = plyfile.PlyData.read(home / "out/dense.ply")["vertex"].count
    assert f"{count} points" in mvlivo("export", "out", "pcd", "--dense", cwd=home)
    mvlivo("export", "out", "dense", "a.bag", "-o", "again.ply", cwd=home)
    assert (
        len(
            {
                hashlib.sha256((home / name).read_bytes()).digest()
                for name in ("again.ply", "out/dense.ply")
            }
        )
        == 1
    )
    assert "name its recording" in mvlivo(
        "export", "out", "dense", "-o", "b.ply", status=2, cwd=home
    )


def test_the_grid_is_what_map_server_reads_and_what_moved_leaves_no_mark(walked, home):
    mvlivo("export", "out", "nav2", "a.bag", cwd=home)
    grid = yaml.safe_load((home / "out/nav2/map.yaml").read_text())
    darkness = 1 - np.array(Image.open(home / "out/nav2" / grid["image"]))[::-1] / 255

    def at(spots):
        return darkness[
            tuple(((spots[:, :2] - grid["origin"][:2]) / grid["resolution"]).astype(int).T[::-1])
        ]

    assert (at(read_positions(home / "out/trajectory.tum")[1]) < grid["free_thresh"]).all()
    spots = PASSER_BY + np.random.default_rng(0).uniform(-0.4, 0.4, (500, 3))
    assert (
        at(se3.apply(se3.inverse(T_truth_map(walked, home)), spots)) < grid["free_thresh"]
    ).all()
    assert (darkness > grid["occupied_thresh"]).sum() > 1000
    assert grid["free_thresh"] < darkness[0, 0] < grid["occupied_thresh"]


def test_the_live_view_changes_no_result(home, monkeypatch):
    options = "run", "a.bag", "-c", "out/config.yaml", "-o", "viewed"
    assert "Warning" not in mvlivo(*options, "--view-file", "a.rrd", cwd=home)
    for name in ("odometry.tum", "map.ply"):
        assert (home / "viewed" / name).read_bytes() == (home / "out" / name).read_bytes()
    saved = (home / "a.rrd").read_bytes()
    assert len(saved) > 10**6 and all(name in saved for name in (b"world/map", b"image", b"health"))
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    assert "--view-file" in mvlivo(*options, "--view", status=2, cwd=home)
