"""A run whose coloured map outgrows its budget."""

import threading
from functools import partial

import numpy as np
import pytest
from runs import read_ply

from mvlivo import Config
from mvlivo.journal import Journal
from mvlivo.maps.store import MapStore
from mvlivo.measurements import MAP_POINT
from mvlivo.painting.colour_map import ColourMap
from mvlivo.results.folder import ResultFolder
from mvlivo.runtime import painted_map
from mvlivo.runtime.pipeline import Pipeline

BUDGET = 50_000


@pytest.fixture
def start(walk, monkeypatch):
    def start(budget):
        monkeypatch.setattr(painted_map, "ColourMap", partial(ColourMap, budget=budget))
        config = Config().updated(walk.rig.settings() | {"mode": "lio"})
        return Pipeline(config, Journal(), None)

    return start


def feed(pipeline, events):
    for _, measurement in events:
        pipeline.add(measurement)
    pipeline.finish()
    return pipeline


def saved_points(pipeline, folder):
    pipeline.write_to(ResultFolder(folder))
    return np.unique(read_ply(pipeline.snapshot()() / "map.ply")["position"], axis=0)


def test_the_odometry_goes_on_while_the_disk_stalls_and_a_save_waits(
    walk, start, monkeypatch, tmp_path
):
    entered, released, spill = threading.Event(), threading.Event(), MapStore.spill

    def stalled(store, points):
        entered.set()
        assert released.wait(60)
        spill(store, points)

    monkeypatch.setattr(MapStore, "spill", stalled)
    bounded, events = start(BUDGET), iter(walk.events)
    used = []
    while not entered.is_set():
        used.append(next(events))
        bounded.add(used[-1][1])
    bounded.finish()
    threading.Timer(0.3, released.set).start()
    points = saved_points(bounded, tmp_path / "bounded")
    expected = saved_points(feed(start(10 * BUDGET), used), tmp_path / "unbounded")
    assert len(points) == len(expected) > BUDGET / 2 and bounded.journal.warnings == []


def test_a_spill_that_fails_costs_only_the_far_points(walk, start, monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    pipeline = feed(start(BUDGET), walk.until(6))
    points = saved_points(pipeline, tmp_path / "out")
    assert "Part of the coloured map is lost" in pipeline.journal.text("spill")
    assert pipeline.scans >= 59 and BUDGET / 2 < len(points) <= BUDGET


def test_on_a_patrol_the_file_stops_growing():
    rng, store, sizes = np.random.default_rng(0), MapStore(0.1), []
    for _ in range(6):
        points = np.zeros(50_000, MAP_POINT)
        points["position"], points["precision"] = rng.uniform(0, (8, 8, 0.05), (len(points), 3)), 1
        store.spill(points)
        sizes.append(sum(map(len, store.chunks(points[:0])())))
    assert sizes[-1] < sizes[0] + 20


def test_across_evictions_memory_holds_one_point_a_cell_and_no_cell_is_lost():
    rng, store, cells = np.random.default_rng(0), MapStore(0.1), set()
    colour_map = ColourMap(0.1, store.spill, budget=5000)
    for step in range(40):
        own = rng.integers(-20, 20, (1000, 3)) // (1, 1, 10) + (2 * step, 0, 0)
        colour_map.insert(0.1 * own + 0.05, np.zeros(3), np.zeros(1000, "f4"))
        cells |= set(map(tuple, own.tolist()))
        assert len(np.unique(colour_map.points["position"], axis=0)) == len(colour_map.points)
    saved = np.vstack([each.points for each in store.pieces(colour_map.points, np.eye(4))])
    assert len(cells) > 3 * 5000
    assert sorted(map(tuple, np.floor(saved / 0.1).astype(int).tolist())) == sorted(cells)
