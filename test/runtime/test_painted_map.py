"""The coloured map on its own thread, and a run without it."""

import time

import numpy as np
import pytest
from runs import run_events

import mvlivo
from mvlivo.errors import ConfigError, InputError
from mvlivo.painting.colour_map import ColourMap


def test_a_slow_painter_gives_the_same_colours(walk, monkeypatch):
    def coloured():
        return run_events(walk, walk.until(3)).pipeline.colour_map.points

    usual, insert = coloured(), ColourMap.insert

    def slowly(*arguments):
        time.sleep(0.03)
        insert(*arguments)

    monkeypatch.setattr(ColourMap, "insert", slowly)
    assert np.count_nonzero(usual["precision"]) > 1000
    assert coloured().tobytes() == usual.tobytes()


def test_an_error_in_painting_is_raised_once_and_the_map_goes_on(walk, monkeypatch):
    odometry = mvlivo.Odometry(mvlivo.Config().updated(walk.rig.settings()))
    insert, faults, errors = ColourMap.insert, [MemoryError()], 0

    def failing(colour_map, *arguments):
        if colour_map.scans == 5 and faults:
            raise faults.pop()
        insert(colour_map, *arguments)

    monkeypatch.setattr(ColourMap, "insert", failing)
    for _, measurement in walk.until(2):
        try:
            odometry.add_measurement(measurement)
        except MemoryError:
            errors += 1
    odometry.finish()
    assert errors == 1 and odometry._pipeline.colour_map.scans > 12


def test_without_the_map_the_path_is_the_same_and_the_folder_says_why_it_has_none(walk, tmp_path):
    def saved(enabled):
        config = mvlivo.Config().updated(walk.rig.settings() | {"map.enabled": enabled})
        odometry = mvlivo.Odometry(config)
        for _, measurement in walk.until(3):
            odometry.add_measurement(measurement)
        odometry.finish()
        return odometry.save(tmp_path / str(enabled))

    mapped, bare = saved(True), saved(False)
    assert (bare.path == mapped.path).all() and len(mapped.cloud.points) > 1000
    assert (bare.folder / "report.html").is_file() and not list(bare.folder.glob("map*"))
    with pytest.raises(InputError, match=r"map\.enabled"):
        _ = bare.cloud


@pytest.mark.parametrize("key", ["map.clean", "grid.publish", "slam.atlas"])
def test_what_needs_the_map_cannot_go_without_it(key):
    with pytest.raises(ConfigError, match=key):
        mvlivo.Config().updated({"map.enabled": False, key: "true"})
