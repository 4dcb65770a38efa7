"""The manual's commands, on simulated bags with the quirks of M2DGR and NTU VIRAL."""

import json
import re

import numpy as np
from bags import Layout, Recorder, write_bag
from runs import Walked, changed, mvlivo, run_events

from mvlivo import load_config
from mvlivo.geometry import se3, so3
from mvlivo.measurements import Image, Scan, Trajectory
from mvlivo.results.formats import tum_text
from mvlivo.sim.simulation import EPOCH_NS, FurtherLidar, Rig, Simulation

MISPLACED = se3.pose(so3.exp(np.radians([0.1, 0.47, 0.1])), (0.01, -0.054, 0.047))


def printed_ate(printed):
    return float(re.search(r"ATE (\S+) m RMSE", printed)[1])


def test_m2dgr_without_its_camera_and_with_bad_quaternions(tmp_path):
    config = load_config("m2dgr")
    rig = Rig(np.eye(4), se3.from_values(config.lidar.T_imu_lidar), camera_rate=0.01)
    walked = Walked.record(Simulation(2, rig), 4.02)
    topics = config.lidar.topic, config.imu.topic, "/camera/left/image_raw/compressed"
    recorder = Recorder(rig, layout=Layout(stamp_shift=0.1), tf=False, topics=topics)
    fisheye = next(e for e in Simulation(2).measurements(1) if hasattr(e[1], "pixels"))
    bag = write_bag(tmp_path / "room_01.bag", recorder.record([fisheye, *walked.events]))
    stamps_ns = EPOCH_NS + np.arange(200) * 2 * 10**7
    lines = tum_text(Trajectory(stamps_ns, walked.simulation.true_poses(stamps_ns))).splitlines()
    lines[::25] = [f"{line.rpartition(' ')[0]} -9.708" for line in lines[::25]]
    (truth := tmp_path / "room_01.txt").write_text("\n".join(lines))

    printed = mvlivo("run", bag, "-c", "m2dgr", "-o", tmp_path / "out")
    assert "the mode is lio" in printed and "/camera/left" not in printed
    for options in (("--protocol", "m2dgr"), ("-c", "m2dgr")):
        printed = mvlivo("eval", tmp_path / "out", truth, *options)
        assert "no lever arm" in printed and printed_ate(printed) < 0.005


def test_ntu_viral_with_its_second_lidar_misplaced(tmp_path):
    config, z_down = load_config("ntu_viral"), se3.pose(np.diag([1.0, -1, -1]), (0, 0, 0))
    first, second = (z_down @ se3.from_values(each.T_imu_lidar) for each in config.lidars.values())
    further = (FurtherLidar(second @ MISPLACED),)
    rig = Rig(z_down, first, camera_rate=0.01, further_lidars=further)
    walked = Walked.record(Simulation(2, rig), 6.02)
    events = changed(walked, Scan, lambda scan: [scan._replace(stamp_ns=scan.stamp_ns + 10**8)])
    events = [event for event in events if not isinstance(event[1], Image)]
    topics = config.lidar.topic, config.imu.topic, config.camera.topic
    messages = [
        (time_ns, raw._replace(topic=config.lidar2.topic) if "lidar2" in raw.topic else raw)
        for time_ns, raw in Recorder(rig, tf=False, topics=topics).record(events)
    ]
    bag = write_bag(tmp_path / "eee_03.bag", messages)
    stamps_ns = EPOCH_NS + np.arange(120) * 5 * 10**7
    prisms = (walked.simulation.true_poses(stamps_ns) @ (*config.eval.lever_arm_m, 1))[:, :3]
    rows = (
        f"{t},{k},{t},{x},{y},{z},0,0,0,1\n"
        for k, (t, (x, y, z)) in enumerate(zip(stamps_ns, prisms, strict=True))
    )
    (truth := tmp_path / "ground_truth.csv").write_text("".join(rows))

    mvlivo("run", bag, "-c", "ntu_viral", "-o", tmp_path / "out")
    printed = mvlivo("eval", tmp_path / "out", truth, "--protocol", "ntu_viral")
    assert "NTU VIRAL's own" in printed and printed_ate(printed) < 0.004
    found = json.loads((tmp_path / "out/calibration.json").read_text())["lidars"]["lidar2"]
    left = se3.inverse(rig.settings()["lidar2.T_imu_lidar"]) @ found["T_imu_lidar"]
    assert np.linalg.norm(left[:3, 3]) < 0.01 and np.linalg.norm(so3.log(left[:3, :3])) < 0.002


def test_a_further_lidar_that_is_misplaced_does_no_harm(two_lidars):
    events = changed(two_lidars, Scan, lambda scan: [scan] * (scan.lidar == "lidar"))
    alone = run_events(two_lidars, events, mode="lio", lidar2__T_imu_lidar=())
    error = se3.pose(so3.exp(np.radians([0.6, -0.6, 0.5])), (0.06, 0.06, -0.05))
    given = two_lidars.rig.settings()["lidar2.T_imu_lidar"] @ error
    both = run_events(two_lidars, mode="lio", lidar2__T_imu_lidar=given)
    assert (
        both.ate < 1.15 * alone.ate + 0.002 and "lidar2's calibration" in both.journal.warnings[0]
    )
