"""The library does what the command line does, and its examples run."""

import os
import re
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from bags import Recorder, write_bag
from runs import ROOT, succeed
from runs import mvlivo as command

import mvlivo
from mvlivo.measurements import Scan, Trajectory
from mvlivo.results.formats import tum_text
from mvlivo.sim.simulation import EPOCH_NS


def example(name, *arguments):
    return succeed(sys.executable, ROOT / "examples" / name, *arguments)


@pytest.fixture(scope="module")
def truth(short_walk, tmp_path_factory):
    stamps_ns, path = EPOCH_NS + np.arange(620) * 10**7, tmp_path_factory.mktemp("truth") / "t.tum"
    path.write_text(tum_text(Trajectory(stamps_ns, short_walk.simulation.true_poses(stamps_ns))))
    return path


def test_a_run_a_loop_over_measurements_and_the_command_give_one_result(short_bag, tmp_path):
    command("run", short_bag, "--slam", "--clean", "-o", tmp_path / "command")
    expected, shares = mvlivo.Result(str(tmp_path / "command")), []
    config = mvlivo.load_config(None, {"slam.enabled": True, "map.clean": True})
    ran = mvlivo.run(short_bag, tmp_path / "run", config, progress=lambda _, s: shares.append(s))
    assert len(shares) == expected.summary["scans"] and shares == sorted(shares)

    with mvlivo.Recording(str(short_bag), config) as recording:
        odometry, kinds = mvlivo.Odometry(recording.config), set()
        for measurement in recording:
            kinds.add(type(measurement))
            odometry.add_measurement(measurement)
    odometry.finish()
    assert kinds == {mvlivo.ImuSample, mvlivo.Scan, mvlivo.Image}
    assert np.allclose(odometry.trajectory().T_world_imu, ran.trajectory.T_world_imu, atol=1e-5)
    assert len(odometry.coloured_map().points) == pytest.approx(len(ran.cloud.points), abs=5)
    for result in (ran, odometry.save(tmp_path / "saved"), odometry.save(tmp_path / "again")):
        assert result.summary["slam"]["keyframes"] and result.summary["cleaning"]["kept_points"]
        assert np.array_equal(result.odometry.T_world_imu, expected.odometry.T_world_imu)
        assert np.allclose(
            result.trajectory.T_world_imu, expected.trajectory.T_world_imu, atol=1e-5
        )
    assert not np.allclose(
        expected.trajectory.T_world_imu, expected.odometry.T_world_imu, atol=1e-5
    )


def test_a_run_that_is_stopped_or_interrupted_is_saved(short_bag, tmp_path):
    stop, config = threading.Event(), mvlivo.load_config(None, {"mode": "lio"})
    result = mvlivo.run(
        short_bag, tmp_path / "a", config, progress=lambda *_: stop.set(), stop=stop
    )
    assert 0 < result.summary["scans"] < 30 and len(result.cloud.points)

    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mvlivo.run(short_bag, tmp_path / "b", config, progress=interrupt)
    assert len(mvlivo.Result(tmp_path / "b").cloud.points)


def test_a_changed_scan_whose_arrays_differ_in_length_is_not_misread(short_walk):
    odometry = mvlivo.Odometry(mvlivo.Config().updated(short_walk.rig.settings()))
    scan = next(each for _, each in short_walk.events if isinstance(each, Scan))
    with pytest.raises(mvlivo.MvlivoError, match=r"\(100,\)"):
        odometry.add_measurement(scan._replace(times=scan.times[:100]))
    odometry.add_measurement(scan._replace(intensities=np.ones(100, np.float32)))
    assert "but 100 intensities" in odometry.warnings()[0]


def test_without_its_back_end_the_odometry_goes_on_and_says_so(short_walk, tmp_path):
    values = short_walk.rig.settings() | {"slam.localize": str(tmp_path / "absent")}
    (warning,) = mvlivo.Odometry(mvlivo.load_config(None, values)).warnings()
    assert "the odometry's alone" in warning and "absent" in warning


def test_the_example_of_a_trajectory(short_bag, short_walk, tmp_path):
    assert re.match(r"\d\d poses", example("trajectory.py", short_bag, tmp_path / "out"))
    assert short_walk.ate_of_file(tmp_path / "out/trajectory.tum") < 0.003


def test_the_example_of_ones_own_sensors(tmp_path):
    assert "lost" not in example("own_sensors.py", tmp_path / "out")
    stamps_ns, poses = mvlivo.Result(tmp_path / "out").trajectory
    ways = 0.2 * (stamps_ns / 1e9 - 1) ** 2
    assert np.abs(np.linalg.norm(poses[:, :3, 3], axis=1) - (ways - ways[0])).max() < 0.02


def test_each_part_of_the_ablation_acts_and_stands_in_the_configuration(walk, truth, tmp_path):
    bag = write_bag(tmp_path / "a.bag", Recorder().record(walk.until(3.02)))
    ates = re.findall(r": (\S+) mm", example("ablation.py", bag, truth, tmp_path / "out"))
    assert len(ates) == 5 and max(map(float, ates)) < 5
    results = {folder.name: mvlivo.Result(folder) for folder in (tmp_path / "out").iterdir()}
    assert not results["RANSAC_for_BANSAC"].config.camera.bansac
    whole = results["everything"].trajectory.T_world_imu
    for name in ("no_merging", "no_colour_residual", "no_online_calibration"):
        assert not np.array_equal(results[name].trajectory.T_world_imu, whole), name


def test_the_real_evalio_runs_and_scores_it(tmp_path):
    pytest.importorskip("evalio")
    evalio = Path(sys.executable).with_name("evalio")
    # evalio 0.6 fails beside the newest Rerun, which it does not need.
    (tmp_path / "rerun.py").write_text("raise ImportError")
    paths = os.pathsep.join(
        [str(tmp_path), str(ROOT / "test/support"), *filter(None, [os.getenv("PYTHONPATH")])]
    )
    environment = {"PYTHONPATH": paths, "EVALIO_CUSTOM": "mvlivo.evalio,evalio_dataset"}
    run = "run", "-d", "simulated/walk", "-p", "mvlivo", "-o", tmp_path / "out"
    succeed(evalio, "-D", tmp_path, *run, env=os.environ | environment)
    from evalio import stats, types

    own, true = (
        types.Trajectory.from_file(tmp_path / "out/simulated/walk" / name)
        for name in ("mvlivo.csv", "gt.csv")
    )
    assert len(own) >= 37 and stats.ate(own, true).sse().trans < 0.01
