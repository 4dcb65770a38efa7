"""Slips and habits of someone who is new to the commands."""

import numpy as np
import pytest
from PIL import Image
from runs import mvlivo


@pytest.fixture
def track(tmp_path):
    times = np.arange(30) / 10
    np.savetxt(tmp_path / "track.txt", np.column_stack([times, times, times**2, np.sin(times)]))
    return tmp_path / "track.txt"


def test_a_picture_cannot_replace_another_kind_of_file(track, short_bag):
    before = track.read_bytes()
    for arguments in (["eval", track, track], ["check", short_bag]):
        assert "End its name in .png" in mvlivo(*arguments, "-o", track, status=2)
    assert track.read_bytes() == before


def test_a_missing_folder_is_made(track, tmp_path):
    mvlivo("eval", track, track, "-o", tmp_path / "plots/error.png")
    assert Image.open(tmp_path / "plots/error.png").format == "PNG"


def test_check_admits_what_it_could_not_test(short_bag, tmp_path):
    printed = mvlivo("check", short_bag, "--duration", 2, "--mode", "lio", cwd=tmp_path)
    assert "Skipped: The lidar's rotation" in printed and "were skipped" in printed


def test_the_short_flag_for_help():
    assert "Take moving objects out" in mvlivo("run", "-h")
