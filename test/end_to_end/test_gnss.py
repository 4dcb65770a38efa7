"""From a bag with satellite fixes to files that lie on Earth."""

import json

import laspy
import numpy as np
import pyproj
import pytest
from aids import ANTENNA, local, with_fixes
from bags import Recorder, write_bag
from laps import RIG, lap, read_positions, run_to_folder, way_back
from runs import Walked, mvlivo, read_ply

from mvlivo.geometry import se3
from mvlivo.geometry.earth import Georeference
from mvlivo.measurements import GnssFix


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gnss")
    events = with_fixes(Walked(lap().simulation, lap().until(10)))
    bag = write_bag(folder / "lap.bag", Recorder(RIG, antenna=tuple(ANTENNA)).record(events))
    options = "--mode", "lio", "-s", "gnss.topic=/fix", "--atlas", folder / "atlas"
    assert "Warning" not in mvlivo("run", bag, "-o", folder / "out", *options)
    return folder


def georeference(folder):
    document = json.loads((folder / "georeference.json").read_text())
    assert document["format_version"] == 1
    return Georeference.from_document(document)


def error_on_earth(walked, folder, places=None):
    stamps_ns, positions = read_positions(folder / "trajectory.tum")
    places = georeference(folder).places(positions) if places is None else places
    return np.abs(local(places) - walked.simulation.true_poses(stamps_ns)[:, :3, 3]).max()


def test_the_path_lies_on_earth_unbent_and_exports_as_geojson(home):
    assert error_on_earth(lap(), home / "out") < 0.08
    assert lap().ate_of_file(home / "out/trajectory.tum") < 0.003
    mvlivo("export", home / "out", "geojson")
    (feature,) = json.loads((home / "out/path.geojson").read_text())["features"]
    places = np.array(feature["geometry"]["coordinates"])[:, [1, 0, 2]]
    assert error_on_earth(lap(), home / "out", places) < 0.08


def test_las_carries_a_projected_system(home):
    assert "UTM" in mvlivo("export", home / "out", "laz")
    las, found = laspy.read(home / "out/map.laz"), georeference(home / "out")
    assert las.header.parse_crs().to_epsg() == 32756
    latitude, longitude = pyproj.Transformer.from_crs(32756, 4326).transform(*las.xyz.T[:2])
    expected = found.places(read_ply(home / "out/map.ply")["position"].astype(float))
    assert np.abs(local(np.c_[latitude, longitude, las.z]) - local(expected)).max() < 0.002


def test_the_atlas_keeps_its_place_for_runs_without_fixes(home, tmp_path):
    for name in ("localize", "atlas"):
        setting = {f"slam__{name}": str(home / "atlas")}
        run_to_folder(way_back().events, tmp_path / name, mode="lio", **setting)
        assert error_on_earth(way_back(), tmp_path / name) < 0.1


def test_a_short_route_and_a_receiver_without_a_fix_say_so(tmp_path):
    events = with_fixes(Walked(lap().simulation, lap().until(2.0)), sigma=2.0)
    antenna = se3.apply(se3.inverse(RIG.T_carrier_imu), ANTENNA[None])[0]
    settings = {"mode": "lio", "gnss__topic": "/fix", "gnss__antenna_m": antenna}
    assert "too short" in run_to_folder(events, tmp_path / "a", **settings)["warnings"][0]
    assert not georeference(tmp_path / "a").has_heading
    assert "no place and heading" in mvlivo("export", tmp_path / "a", "geojson", status=2)
    blind = [(t, m) for t, m in events if t < 0.6 or not isinstance(m, GnssFix)]
    assert "No fix on /fix" in run_to_folder(blind, tmp_path / "b", **settings)["warnings"][0]
    assert not (tmp_path / "b/georeference.json").exists()
