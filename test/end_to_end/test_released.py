"""A configuration, a result folder and an atlas, as each release wrote them."""

import json
import re
import shutil

import laspy
import numpy as np
import open3d
import pytest
import yaml
from bags import Recorder, write_bag
from laps import RIG, T_map_world, lap, read_positions, way_back, worst_error
from runs import ROOT, mvlivo, read_ply
from scipy.spatial import KDTree

from mvlivo import Odometry, load_config
from mvlivo.measurements import Scan
from mvlivo.results.atlas import Atlas, AtlasWriter
from mvlivo.results.export.result import Result

RELEASED = ROOT / "test/support/released"


@pytest.fixture(params=["", "d1cb64b"], ids=["84ebc7e", "d1cb64b"])
def release(request):
    return RELEASED / request.param


@pytest.fixture
def result(release, tmp_path):
    return shutil.copytree(release / "result", tmp_path / "result")


@pytest.fixture
def atlas(release, tmp_path):
    return shutil.copytree(release / "atlas", tmp_path / "atlas")


def bag_of(events, folder):
    return write_bag(folder / "a.bag", Recorder(RIG).record(events))


@pytest.fixture(scope="module")
def first_bag(tmp_path_factory):
    """The stretch that the result was made from."""
    return bag_of(lap().until(3.02), tmp_path_factory.mktemp("first"))


@pytest.fixture(scope="module")
def second_bag(tmp_path_factory):
    return bag_of(way_back().events, tmp_path_factory.mktemp("second"))


def read_json(path):
    return json.loads(path.read_text())


def keys(document):
    """Those of the nested entries too, but for the stages, whose names are private."""
    inner = {name: entry for name, entry in document.items() if name != "stage_cpu_s"}
    nested = [(name, entry) for name, entry in inner.items() if isinstance(entry, dict)]
    return {*document, *(f"{name}.{key}" for name, entry in nested for key in entry)}


def error_in_the_atlas(release, path):
    return worst_error(way_back(), *read_positions(path), T_map_world(release / "result"))


@pytest.mark.parametrize("name", ["rig.yaml", "result/config.yaml", "d1cb64b/result/config.yaml"])
def test_a_configuration_keeps_every_value(name):
    stored = yaml.safe_load((RELEASED / name).read_text())["/**"]["ros__parameters"]
    config = load_config(RELEASED / name)
    assert stored.pop("format_version") == 1 and stored.pop("mode") == config.mode
    values = [(part, key, value) for part in stored for key, value in stored[part].items()]
    assert len(values) > 45
    for part, key, value in values:
        loaded = getattr(getattr(config, part), key)
        if isinstance(value, list):  # a rotation is made orthonormal again
            assert len(loaded) == len(value) and np.allclose(loaded, value, rtol=0, atol=1e-9), key
        else:
            assert loaded == value, key


def test_the_results_configuration_repeats_its_run_with_every_file_and_key(
    release, first_bag, tmp_path
):
    old = release / "result"
    mvlivo("run", first_bag, "-c", old / "config.yaml", "-o", tmp_path)
    assert {path.name for path in old.iterdir()} <= {path.name for path in tmp_path.iterdir()}
    for name in ("summary.json", "calibration.json"):
        assert keys(read_json(old / name)) <= keys(read_json(tmp_path / name))
    before, now = (np.loadtxt(folder / "trajectory.tum") for folder in (old, tmp_path))
    assert before.shape == now.shape and np.allclose(before[:, 0], now[:, 0], rtol=0, atol=1e-6)
    assert np.abs(before[:, 1:] - now[:, 1:]).max() < 0.03


def test_a_result_loads_and_is_scored(result):
    loaded, saved = Result(result), read_ply(result / "map.ply")
    assert np.array_equal(loaded.cloud.points, saved["position"]) and len(saved) > 4000
    assert np.array_equal(loaded.cloud.colours, saved["colour"])
    assert np.array_equal(loaded.path, np.loadtxt(result / "trajectory.tum")[:, 1:4])
    assert list(loaded.config.camera.K) == read_json(result / "calibration.json")["K"]
    printed = mvlivo("eval", result, RELEASED / "groundtruth.tum")
    assert float(re.search(r"ATE\D*([\d.]+)", printed)[1]) < 0.005


def test_a_result_exports_in_every_format(result, first_bag):
    for form in ("pcd", "las", "laz", "mesh", "tum", "kitti"):
        mvlivo("export", result, form)
    mvlivo("export", result, "colmap", first_bag)
    points, poses = read_ply(result / "map.ply")["position"], np.loadtxt(result / "trajectory.tum")
    assert np.array_equal(open3d.io.read_point_cloud(result / "map.pcd").points, points)
    for name in ("map.las", "map.laz"):
        assert np.abs(laspy.read(result / name).xyz - points).max() < 0.00051
    vertices = np.asarray(open3d.io.read_triangle_mesh(result / "mesh.ply").vertices)
    assert len(vertices) > 1000 and np.median(KDTree(points).query(vertices)[0]) < 0.5
    assert np.allclose(np.loadtxt(result / "poses.tum"), poses, rtol=0, atol=1e-5)
    assert np.allclose(np.loadtxt(result / "poses.txt")[:, 3::4], poses[:, 1:4], atol=1e-5)
    assert len(list((result / "colmap/images").iterdir())) > 15


def test_an_atlas_is_read_whole_and_written_back_the_same(release, tmp_path):
    old, writer = Atlas(release / "atlas", 0.5), AtlasWriter(tmp_path, 0.5)
    old.check_points()
    writer.store(writer.read(), *old.load(), old.points())
    writer.close()
    (before,), (now,) = old.runs, writer.read().runs
    assert now.points.sha256 == before.points.sha256
    assert read_json(tmp_path / "atlas.json")["format_version"] == 1
    with np.load(old.folder / before.arrays.name) as a, np.load(tmp_path / now.arrays.name) as b:
        assert a.files == b.files and len(a["keyframes"]) == 3
        for name in a.files:
            assert a[name].dtype == b[name].dtype and a[name].tobytes() == b[name].tobytes(), name


def test_a_run_localises_in_an_atlas_unaided(release, atlas, second_bag, tmp_path):
    mvlivo("run", second_bag, "--localize", atlas, "-o", tmp_path / "out")
    assert read_json(tmp_path / "out/summary.json")["localization"]["found"]
    assert error_in_the_atlas(release, tmp_path / "out/trajectory.tum") < 0.06


def test_a_run_extends_an_atlas(release, atlas, second_bag, tmp_path):
    mvlivo("run", second_bag, "--atlas", atlas, "-o", tmp_path / "out")
    summary = read_json(tmp_path / "out/summary.json")
    assert summary["slam"]["joined_atlas"] and summary["warnings"] == []
    assert error_in_the_atlas(release, tmp_path / "out/trajectory.tum") < 0.02
    extended = Atlas(atlas, 0.5)
    keyframes, graph = extended.load()
    assert extended.runs[:-1] == Atlas(release / "atlas", 0.5).runs
    assert len(keyframes) == 3 + summary["slam"]["keyframes"] and len(set(graph.maps())) == 1
    old, merged = (read_ply(at / "map.ply") for at in (release / "result", tmp_path / "out"))
    assert KDTree(merged["position"]).query(old["position"])[0].max() < 0.3


def test_an_estimate_unpacks_into_eight_fields():
    odometry = Odometry(load_config(None, RIG.settings() | {"mode": "lo"}))
    scans = [item for _, item in lap().until(1.0) if isinstance(item, Scan)]
    estimates = [estimate for scan in scans for estimate in odometry.add_scan(*scan[:3])]
    last = [*estimates, *odometry.finish()][-1]
    stamp_ns, pose, velocity, rate, pose_covariance, twist_covariance, weak, lost = last
    assert stamp_ns > scans[-1].stamp_ns and pose.shape == (4, 4) and not lost
    assert velocity.shape == rate.shape == (3,) and len(weak) == 0
    assert pose_covariance.shape == twist_covariance.shape == (6, 6)
