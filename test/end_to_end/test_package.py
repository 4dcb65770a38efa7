"""The package's shape, and its installation outside the checkout."""

import ast
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from bags import Layout, Recorder, write_bag
from runs import ROOT, Walked

import mvlivo
from mvlivo.sim.simulation import Rig, Simulation

BASE = {"jit", "numba_import", "errors", "extras", "journal", "process", "__version__"}
LAYERS = {"geometry": BASE, "measurements": BASE}
LAYERS["config"] = LAYERS["sim"] = BASE | {"geometry", "measurements"}
LAYERS["esikf"] = LAYERS["inputs"] = LAYERS["outputs"] = LAYERS["config"] | {"config"}
LAYERS["lio"] = LAYERS["vio"] = LAYERS["esikf"] | {"esikf"}
LAYERS["odometry"] = LAYERS["lio"] | {"lio", "vio"}
LAYERS["slam"] = LAYERS["odometry"] | {"odometry"}
LAYERS["cleaning"] = LAYERS["report"] = LAYERS["slam"] | {"outputs"}
LAYERS["api"] = LAYERS["report"] | {"inputs"}
LAYERS["pipeline"] = LAYERS["report"] | {"cleaning", "report"}
LAYERS["export"] = LAYERS["inputs"] | {"inputs", "outputs"}
LAYERS["mapping"] = LAYERS["pipeline"] | {"inputs", "pipeline", "sim", "slam"}
LAYERS["analysis"] = LAYERS["api"] | {"pipeline", "sim"}
LAYERS["warm_up"] = LAYERS["analysis"] | {"cleaning"}
LAYERS["cli"] = LAYERS["ros"] = LAYERS["analysis"] | {"analysis", "export", "mapping", "warm_up"}
ESTIMATOR = {"geometry", "esikf", "lio", "vio", "odometry", "slam"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def test_imports_point_one_way():
    for path in (ROOT / "mvlivo").rglob("*.py"):
        part = path.relative_to(ROOT / "mvlivo").parts[0].removesuffix(".py")
        for top, *rest in imports(path) if not part.startswith("__") else ():
            if top == "mvlivo":
                assert rest[0] in LAYERS.get(part, BASE) | {part}, path
            assert part == "ros" or not (
                top == "rclpy" or top.endswith(("_msgs", "_interfaces"))
            ), path
            assert part not in ESTIMATOR or top not in (
                "os",
                "pathlib",
                "threading",
                "concurrent",
            ), path


def test_help_needs_no_numba():
    code = "import sys, mvlivo.cli.main; assert not {'numba', 'numpy', 'rclpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def run(*arguments, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A copy of what a clone would hold."""
    ignored = shutil.ignore_patterns(
        ".*", "__pycache__", "*.egg-info", "build", "results", "install", "log"
    )
    return shutil.copytree(ROOT, tmp_path / "src/mvlivo", symlinks=True, ignore=ignored)


def test_installed_from_git_it_runs_a_bag_with_a_preset(source, tmp_path):
    """pip builds a wheel from the URL and installs that, so this covers both ways."""
    git = "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for step in (["init"], ["add", "."], ["commit", "-m", "all"]):
        run(*git, *step)
    target = tmp_path / "site"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--target",
        target,
        f"git+file://{source}",
    )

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
    run(
        target / "bin/mvlivo",
        "run",
        bag,
        "-c",
        "ntu_viral",
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(target)},
    )
    assert any(target.glob("mvlivo/__pycache__/kernels-*/*/*.nbi"))  # so it was this copy that ran
    assert walked.ate_of_file(tmp_path / "results/a/trajectory.tum") < 0.003
    assert json.loads((tmp_path / "results/a/summary.json").read_text())["images"] == 40


def test_colcon_builds_it(source, tmp_path):
    pytest.importorskip("colcon_core", reason="colcon is not installed")
    run(sys.executable, "-m", "colcon", "build", cwd=tmp_path)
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


def test_after_the_warm_up_nothing_is_left_to_compile(tmp_path):
    """Or the node would stall on a robot, at the first scan that takes another path."""
    dense = Walked.record(Simulation(0, Rig(columns=1200)), 3.0)
    bags = [
        write_bag(
            tmp_path / f"{name}.bag", Recorder(layout=layout, encoding=name).record(dense.events)
        )
        for name, layout in (("mono8", Layout()), ("rgb8", "livox"), ("jpeg", Layout(order=">")))
    ]
    code = """if True:
        import sys
        from functools import partial
        from pathlib import Path
        from numba.core.dispatcher import Dispatcher
        from mvlivo import Config
        from mvlivo.cli.run import run_inputs
        from mvlivo.odometry import sequencer
        from mvlivo.runtime.warm_up import warm_up

        def loaded():
            modules = [module for name, module in sys.modules.items() if name.startswith("mvlivo")]
            kernels = [k for m in modules for k in vars(m).values() if isinstance(k, Dispatcher)]
            return {f"{k.__name__}{signature}" for k in kernels for signature in k.signatures}

        warm_up()
        before = loaded()
        sequencer.ColourMap = partial(sequencer.ColourMap, budget=40_000)  # so that it spills
        for bag, mode in zip(sys.argv[1:], ("livo", "livo", "livo", "lo")):
            run_inputs([Path(bag)], Config().updated({"mode": mode}), Path("out"))
        assert len(before) > 30 and loaded() == before, loaded() - before
    """
    run(sys.executable, "-c", code, *bags, bags[0], cwd=tmp_path)
