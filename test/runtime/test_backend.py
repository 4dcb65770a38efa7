"""The back end when runs are saved early, lose their files, or lose its process."""

import contextlib
import json
import multiprocessing
import shutil

import pytest
from laps import configured, lap, run_to_folder

from mvlivo.errors import OutputError
from mvlivo.journal import Journal
from mvlivo.results.atlas import Atlas
from mvlivo.results.folder import ResultFolder
from mvlivo.runtime.pipeline import Pipeline, open_backend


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


def test_a_result_folder_that_cannot_be_had_costs_no_atlas_and_a_tilde_means_home(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    with running(tmp_path / "out", lap().until(0.4), slam__atlas="~/site") as pipeline:
        shutil.rmtree(tmp_path / "out")
        (tmp_path / "out").touch()
        pipeline.finish()
        with pytest.raises(OutputError, match="Cannot write"):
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


def test_a_result_folder_that_is_deleted_is_made_again(tmp_path):
    with running(tmp_path / "out", lap().until(2.1)) as pipeline:
        shutil.rmtree(tmp_path / "out")
        pipeline.finish()
        summary = saved_summary(pipeline)
    assert summary["scans"] == 20 and "was deleted" in summary["warnings"][0]
