"""Running the product on simulated data, and scoring it against the simulator's truth."""

import contextlib
import io
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mvlivo import Config, load_config
from mvlivo.cli.main import main
from mvlivo.inputs.opening import open_recording
from mvlivo.journal import Journal, log
from mvlivo.odometry import results
from mvlivo.runtime.pipeline import Pipeline
from mvlivo.sim.simulation import EPOCH_NS, Simulation

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
KITTI_DAY = SHARED / "data/kitti/2011_09_26"
needs_kitti = pytest.mark.skipif(not KITTI_DAY.is_dir(), reason="the real KITTI drives are absent")


@dataclass
class Walked:
    simulation: Simulation
    events: list  # (seconds at arrival, measurement)

    @classmethod
    def record(cls, simulation, seconds):
        return cls(simulation, list(simulation.measurements(seconds)))

    @property
    def rig(self):
        return self.simulation.rig

    def until(self, seconds):
        return [event for event in self.events if event[0] < seconds]

    def ate(self, stamps_ns, positions, T_imu_body=None):
        poses = self.simulation.true_poses(np.asarray(stamps_ns))
        return ate(positions, (poses if T_imu_body is None else poses @ T_imu_body)[:, :3, 3])

    def ate_of_file(self, path):
        table = np.loadtxt(path)
        return self.ate(np.round(table[:, 0] * 1e9).astype(np.int64), table[:, 1:4])


def ate(positions, truth):
    positions, truth = positions - np.mean(positions, 0), truth - np.mean(truth, 0)
    rotation = (
        Rotation.align_vectors(truth, positions)[0] if truth.std() > 1e-3 else Rotation.identity()
    )
    return np.sqrt(((rotation.apply(positions) - truth) ** 2).sum(1).mean())


def seconds(measurement):
    return (measurement.stamp_ns - EPOCH_NS) / 1e9


class OdometryRun:
    def __init__(self, walked, config, journal, events, pose_listeners=()):
        self.pipeline, self.journal, self.config = Pipeline(config, journal, None), journal, config
        self.pipeline.sequencer.pose_listeners += pose_listeners
        self.estimates = [estimate for _, item in events for estimate in self.pipeline.add(item)]
        self.estimates += self.pipeline.finish()
        self.sequencer = self.pipeline.sequencer
        self.stamps_ns = np.array([estimate.stamp_ns for estimate in self.estimates])
        self.poses = np.array([estimate.T_world_imu for estimate in self.estimates])
        T_imu_body = walked.rig.settings()["lidar.T_imu_lidar"] if config.mode == "lo" else None
        self.ate = walked.ate(self.stamps_ns, self.poses[:, :3, 3], T_imu_body)
        self.calibration = results.camera_calibration(self.sequencer)


def run_events(walked, events=None, pose_listeners=(), **settings):
    """Settings are written with two underscores for the dot."""
    overrides = {key.replace("__", "."): value for key, value in settings.items()}
    config = Config().updated(walked.rig.settings() | overrides)
    events = walked.events if events is None else events
    return OdometryRun(walked, config, Journal(), events, pose_listeners)


def run_bag(walked, paths, overrides=None, preset=None):
    journal, paths = Journal(), paths if isinstance(paths, list) else [paths]
    with open_recording(paths, load_config(preset, overrides), journal) as recording:
        assert recording.faults == []
        return OdometryRun(walked, recording.config, journal, recording.read())


def command(*arguments):
    return [sys.executable, "-m", "mvlivo", *map(str, arguments)]


def mvlivo(*arguments, status=0, cwd=None):
    """Run the command in this process, which saves its launch, and return all that it printed."""
    printed, argv = io.StringIO(), ["mvlivo", *map(str, arguments)]
    handlers = {
        number: signal.getsignal(number)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    }
    with (
        pytest.MonkeyPatch.context() as patch,
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        contextlib.ExitStack() as undo,
    ):
        patch.setattr(sys, "argv", argv)
        patch.setattr(log, "handlers", [])
        patch.chdir(cwd or ".")
        undo.callback(log.setLevel, log.level)
        for number, handler in handlers.items():
            undo.callback(signal.signal, number, handler)
        with pytest.raises(SystemExit) as ending:
            main()
    return _checked(printed.getvalue(), ending.value.code, status)


def mvlivo_process(*arguments, status=0, **options):
    """As `mvlivo`, where the process matters. The options are those of `subprocess.run`."""
    done = subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=600, **options
    )
    return _checked(done.stdout + done.stderr, done.returncode, status)


def _checked(printed, status, expected):
    assert status == expected, printed
    assert "Traceback" not in printed
    return printed


def succeed(*arguments, **options):
    """Run any program, and return its standard output."""
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def read_ply(path):
    head, _, body = path.read_bytes().partition(b"end_header\n")
    lines = head.decode().splitlines()
    assert lines[:2] == ["ply", "format binary_little_endian 1.0"]
    assert [line.split()[2] for line in lines[4:]] == ["x", "y", "z", "red", "green", "blue"]
    vertices = np.frombuffer(body, [("position", "<f4", 3), ("colour", "u1", 3)])
    assert lines[3] == f"element vertex {len(vertices)}"
    return vertices


def without_scans(events, lidar, start, end):
    """Less the scans of one LiDAR that arrive between these seconds."""
    return [
        (arrival, item)
        for arrival, item in events
        if not (getattr(item, "lidar", "") == lidar and start <= arrival < end)
    ]


def changed(walked, kind, change):
    return [
        (arrival, each)
        for arrival, item in walked.events
        for each in (change(item) if isinstance(item, kind) else [item])
    ]


def in_world(walked, scan):
    poses = walked.simulation.true_poses(scan.stamp_ns + np.round(scan.times * 1e9).astype(int))
    poses = poses @ walked.rig.settings()["lidar.T_imu_lidar"]
    points = np.einsum("nij,nj->ni", poses[:, :3, :3], scan.points) + poses[:, :3, 3]
    return points[scan.points.any(1)], poses[0]
