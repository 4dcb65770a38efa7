"""The atlas on disk: damage, crashes and a full disk."""

import json
import resource
import shutil
import signal
import subprocess
import sys

import pytest
from laps import lap, run_to_folder

from mvlivo.errors import InputError, OutputError
from mvlivo.results.atlas import Atlas, AtlasWriter


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The `atlas` of the lap's first seconds."""
    folder = tmp_path_factory.mktemp("home")
    run_to_folder(lap().until(3.1), folder / "result", slam__atlas=str(folder / "atlas"))
    return folder


@pytest.fixture
def atlas(home, tmp_path):
    return shutil.copytree(home / "atlas", tmp_path / "my <atlas>")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def edit_manifest(atlas, **changes):
    manifest = json.loads((atlas / "atlas.json").read_text())
    (atlas / "atlas.json").write_text(json.dumps(manifest | changes))


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


OUTSIDE = {"name": "../secret", "sha256": ""}


DAMAGE = {
    "Upgrade mvlivo": lambda atlas: edit_manifest(atlas, format_version=2, runs="anything"),
    "map.voxel_size_m 0.25": lambda atlas: edit_manifest(atlas, voxel_size_m=0.25),
    "npz has changed": lambda atlas: flip_a_byte(next(atlas.glob("*.npz"))),
    "points cannot be read": lambda atlas: next(atlas.glob("*.points")).unlink(),
    "json cannot be read": lambda atlas: (atlas / "atlas.json").write_text('{"format_ver'),
    "not the atlas's": lambda atlas: edit_manifest(
        atlas, runs=[{"arrays": OUTSIDE, "points": OUTSIDE}]
    ),
    "no atlas.json": lambda atlas: (atlas / "atlas.json").unlink(),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_an_unfit_atlas_is_refused_and_left_as_it_is(atlas, tmp_path, cause):
    DAMAGE[cause](atlas)
    before = contents(atlas)
    with pytest.raises(InputError, match=cause):
        run_to_folder([], tmp_path / "out", slam__atlas=str(atlas))
    assert contents(atlas) == before and not (tmp_path / "out").exists()


def store_again(source, target, points=None):
    """Store the source's one run as the target's only one."""
    writer, stored = AtlasWriter(target, 0.5), Atlas(source, 0.5)
    try:
        empty = Atlas(target / "absent", 0.5)
        writer.store(empty, *stored.load(), points or stored.points())
    finally:
        writer.close()


@pytest.mark.parametrize("first_save", [False, True])
def test_a_kill_while_saving_spoils_nothing(home, atlas, tmp_path, first_save):
    target = tmp_path / "new" if first_save else atlas
    before = Atlas(target, 0.5).runs
    code = """if True:
        import os, signal, sys
        from pathlib import Path
        from mvlivo.results.atlas import Atlas, AtlasWriter

        def points():
            yield next(source.points())
            os.kill(os.getpid(), signal.SIGKILL)

        source, writer = Atlas(Path(sys.argv[1]), 0.5), AtlasWriter(Path(sys.argv[2]), 0.5)
        writer.store(writer.read(), *source.load(), points())
    """
    done = subprocess.run([sys.executable, "-c", code, home / "atlas", target])
    assert done.returncode == -signal.SIGKILL and len(contents(target)) > 3
    after = Atlas(target, 0.5)
    after.check_points()
    assert after.runs == before and bool(after.load()[0]) != first_save
    store_again(home / "atlas", target)
    assert len(contents(target)) == 4  # the leftovers are gone


def test_a_full_disk_leaves_the_atlas_as_it_was(home, atlas):
    before, limits = contents(atlas), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (max(map(len, before.values())) - 1000, limits[1]))
    try:
        with pytest.raises(OutputError, match="make room"):
            store_again(home / "atlas", atlas)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(atlas) == before


def test_what_is_read_from_an_atlas_is_written_back_whole(home, tmp_path):
    store_again(home / "atlas", tmp_path)
    for suffix in ("npz", "points"):
        ours, theirs = (next(folder.glob(f"*.{suffix}")) for folder in (tmp_path, home / "atlas"))
        assert ours.read_bytes() == theirs.read_bytes()
