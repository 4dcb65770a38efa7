"""The package, installed outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from bags import Layout, Recorder, write_bag
from runs import ROOT, Walked, succeed

import mvlivo
from mvlivo.sim.simulation import Rig, Simulation


def copy_of_the_source(folder):
    """What a clone would hold."""
    ignored = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info")

    def ignore(parent, names):
        products = {"build", "results", "install", "log"} if Path(parent) == ROOT else set()
        return ignored(parent, names) | products

    return shutil.copytree(ROOT, folder / "src/mvlivo", symlinks=True, ignore=ignore)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """pip builds a wheel from the URL and installs that, so this covers both ways."""
    folder = tmp_path_factory.mktemp("installed")
    source, target = copy_of_the_source(folder), folder / "site"
    git = "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for step in (["init"], ["add", "."], ["commit", "-m", "all"]):
        succeed(*git, *step)
    pip = sys.executable, "-m", "pip"
    succeed(*pip, "install", "--no-deps", "--target", target, f"git+file://{source}")
    return target


@pytest.fixture
def environment(site):
    """This copy has to compile its kernels anew, so it is also the one that checks their bounds."""
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return inherited | {"PYTHONPATH": str(site), "NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "1"}


def test_installed_from_git_it_runs_a_bag_with_a_preset(site, environment, tmp_path):
    preset = mvlivo.load_config("ntu_viral")
    T_carrier_imu = np.diag([1.0, -1, -1, 1])
    mounts = (
        T_carrier_imu @ np.reshape(T, (4, 4))
        for T in (preset.lidar.T_imu_lidar, preset.camera.T_imu_camera)
    )
    rig = Rig(
        T_carrier_imu,
        *mounts,
        size=(752, 480),
        K=preset.camera.K,
        distortion=preset.camera.distortion,
    )
    walked = Walked.record(Simulation(0, rig), 4.0)
    layout = Layout(
        "t:u4@20", 48, 1e-9, stamp_shift=0.1, times_follow_stamp=False, shape="rings", miss=0.0
    )
    topics = preset.lidar.topic, preset.imu.topic, preset.camera.topic
    recorder = Recorder(rig, True, layout, "mono8", tf=False, camera_info=False, topics=topics)
    bag = write_bag(tmp_path / "a.bag", recorder.record(walked.events))
    succeed(site / "bin/mvlivo", "run", bag, "-c", "ntu_viral", cwd=tmp_path, env=environment)
    assert any(site.glob("mvlivo/__pycache__/kernels-*/*/*.nbi"))  # so it was this copy that ran
    assert walked.ate_of_file(tmp_path / "results/a/trajectory.tum") < 0.003
    assert json.loads((tmp_path / "results/a/summary.json").read_text())["images"] == 40


def test_no_kernel_reads_out_of_bounds_on_mangled_input(site, environment, tmp_path):
    python, options = sys.executable, {"cwd": tmp_path, "env": environment}
    assert str(site) in succeed(python, "-c", "import mvlivo; print(mvlivo.__file__)", **options)
    tests = ROOT / "test/inputs/test_decoders.py", "-k", "whole_pipeline"
    assert "4 passed" in succeed(python, "-m", "pytest", "-q", *tests, **options)


def test_a_read_only_install_runs_on_its_kernels_for_a_user_without_a_home(
    site, environment, short_bag, tmp_path
):
    def run(folder, *prefix, **changes):
        arguments = site / "bin/mvlivo", "run", short_bag, "--duration", "1", "-o", folder
        options = {"cwd": tmp_path, "env": environment | changes, "text": True}
        return subprocess.run([*prefix, *arguments], stderr=subprocess.PIPE, check=True, **options)

    run(tmp_path / "first")
    # Root writes everywhere, unless it gives up the right to.
    as_user = ["setpriv", "--bounding-set=-dac_override"] * (os.getuid() == 0)
    succeed("chmod", "-R", "a-w", site)
    try:
        done = run(tmp_path / "out", *as_user, HOME=str(site / "none"), XDG_CACHE_HOME="")
    finally:
        succeed("chmod", "-R", "u+w", site)
    assert "Compiling" not in done.stderr and not (site / "none").exists()
    assert (tmp_path / "out/report.html").exists()


def test_colcon_builds_it(tmp_path):
    pytest.importorskip("colcon_core", reason="colcon is not installed")
    copy_of_the_source(tmp_path)
    succeed(sys.executable, "-m", "colcon", "build", cwd=tmp_path)
    prefix = tmp_path / "install/mvlivo"
    for name in (
        "launch/mvlivo.launch.py",
        "launch/mvlivo.rviz",
        "config/m2dgr.yaml",
        "package.xml",
    ):
        assert (prefix / "share/mvlivo" / name).is_file()
    assert {path.name for path in (prefix / "lib/mvlivo").iterdir()} == {
        "mvlivo",
        "mvlivo_node",
        "mvlivo_play",
    }


def test_the_install_script_asks_for_a_sourced_ros_and_changes_nothing(tmp_path):
    succeed(sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare")
    environment = {"PATH": f"{tmp_path}/bare/bin:/usr/bin:/bin"}
    command = ROOT / "scripts/install_node.sh", tmp_path / "ws"
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 2 and "Source ROS 2 first" in done.stderr
    assert not (tmp_path / "ws").exists()
