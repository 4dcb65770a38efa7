"""Recordings as drivers, simulators and power cuts leave them: a clean result, or a clear word."""

import json
from dataclasses import replace

import laspy
import numpy as np
import pytest
import yaml
from bags import Layout, Recorder, write_bag
from runs import Walked, changed, in_world, mvlivo, run_bag, run_events

from mvlivo import Config, MvlivoError
from mvlivo.geometry import se3
from mvlivo.inputs.lidar import LIDAR
from mvlivo.inputs.messages import deserialise
from mvlivo.inputs.topics import choose_topic
from mvlivo.measurements import ImuSample, Scan
from mvlivo.sim.motion import Walk
from mvlivo.sim.simulation import Rig, Simulation

LIO = {"mode": "lio"}


def printed_by_run(events, folder, status, *options, **recording):
    bag = write_bag(folder / "a.bag", Recorder(**recording).record(events))
    return mvlivo("run", bag, "--mode", "lio", "-o", folder / "out", *options, status=status)


def test_an_accelerometer_without_gravity_is_refused(short_walk, tmp_path):
    def weightless(sample):
        up = short_walk.simulation.true_poses(np.array([sample.stamp_ns]))[0, 2, :3]
        return [sample._replace(accel=sample.accel - 9.81 * up)]

    assert "gravity" in printed_by_run(changed(short_walk, ImuSample, weightless), tmp_path, 2)


@pytest.mark.parametrize(
    ("order", "sign", "axes"), [([0, 1, 2], -1, "-x -y -z"), ([1, 0, 2], 1, "y x z")]
)
def test_an_accelerometers_wrong_sign_or_axis_is_named_with_its_remedy(order, sign, axes, tmp_path):
    walked = Walked.record(
        Simulation(1, Rig(camera_rate=0.01), Walk(speed=3.0, sway_deg=(8, 8, 15))), 7.0
    )
    events = changed(walked, ImuSample, lambda s: [s._replace(accel=sign * s.accel[order])])
    assert "a reversed axis of the IMU" in printed_by_run(events, tmp_path, 0)
    printed = mvlivo("check", tmp_path / "a.bag", "--mode", "lio", status=2)
    assert f"imu.accel_axes to '{axes}'" in printed
    assert run_bag(walked, tmp_path / "a.bag", LIO | {"imu.accel_axes": axes}).ate < 0.003


def test_two_imus_on_one_topic_are_named(short_walk):
    def twice(sample):
        other = sample.stamp_ns + 1_700_000, sample.gyro * (-1, -1, 1), sample.accel * (-1, -1, 1)
        return [sample, ImuSample(*other)]

    journal = run_events(short_walk, changed(short_walk, ImuSample, twice), **LIO).journal
    assert list(journal.faults) == ["two_imus"] and "Possible causes" not in str(journal.warnings)


def test_samples_that_share_a_stamp_are_all_used(short_walk):
    events = changed(
        short_walk, ImuSample, lambda s: [s._replace(stamp_ns=-(-s.stamp_ns // 10**7) * 10**7)]
    )
    outcome = run_events(short_walk, events, **LIO)
    assert outcome.ate < 0.005 and list(outcome.journal.texts) == ["IMU_jitter"]


def test_two_lidars_on_one_topic_make_one_scan(short_walk):
    def halves(scan):
        left, right = (scan.taken(np.flatnonzero(side * scan.points[:, 1] > 0)) for side in (1, -1))
        pair = [left, right._replace(stamp_ns=scan.stamp_ns + 200_000, times=right.times - 2e-4)]
        return pair[:: 1 if scan.stamp_ns // 10**8 % 3 else -1]

    outcome = run_events(short_walk, changed(short_walk, Scan, halves), **LIO)
    assert outcome.ate < 0.003 and len(outcome.poses) == 60 and not outcome.journal.texts


def test_clouds_taken_in_an_instant_are_not_deskewed(short_walk, tmp_path):
    def instant(scan):
        points, pose = in_world(short_walk, scan)
        return [Scan(scan.stamp_ns, se3.apply(se3.inverse(pose), points), np.zeros(len(points)))]

    layout = Layout("intensity:f4@12", 16, None)
    printed_by_run(changed(short_walk, Scan, instant), tmp_path, 0, layout=layout)
    assert short_walk.ate_of_file(tmp_path / "out/trajectory.tum") < 0.003
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert not summary["dropped"] and all("point times" in each for each in summary["warnings"])


def test_a_cloud_in_the_worlds_frame_is_named(short_walk, tmp_path):
    class Simulator(Recorder):
        def header(self, stamp_ns, frame):
            return super().header(stamp_ns, "world" if frame == "lidar" else frame)

    def fixed(scan):
        return [Scan(scan.stamp_ns, points := in_world(short_walk, scan)[0], np.zeros(len(points)))]

    bag = write_bag(
        tmp_path / "a.bag", Simulator(tf=False).record(changed(short_walk, Scan, fixed))
    )
    extrinsic = f"lidar.T_imu_lidar={np.eye(4).tolist()}"
    printed = mvlivo("check", bag, "--mode", "lio", "-s", extrinsic, status=2, cwd=tmp_path)
    assert "frame 'world'" in printed and printed.count("Fault:") == 1


def test_an_extrinsic_that_comes_on_tf_is_used(walk, tmp_path):
    (first, static), *messages = Recorder().record(walk.until(2))
    links = [(first + k * 10**8, static._replace(topic="/tf")) for k in range(20)]
    bag = write_bag(tmp_path / "a.bag", sorted(links + messages, key=lambda each: each[0]))
    assert run_bag(walk, bag).ate < 0.003


def test_a_lidars_own_images_and_a_zstd_twin_are_no_cameras(walk, tmp_path):
    messages = Recorder().record(walk.until(2))
    time_ns, image = next(each for each in messages if each[1].topic == "/camera/image")
    twin = Recorder(encoding="png").image(next(m for _, m in walk.events if hasattr(m, "pixels")))
    others = [
        image._replace(topic=f"/ouster/{name}_image")
        for name in ("range", "signal", "reflec", "nearir")
    ]
    others.append(twin._replace(topic="/camera/image/zstd"))
    bag = write_bag(tmp_path / "a.bag", [*messages, *((messages[-1][0], raw) for raw in others)])
    assert run_bag(walk, bag).config.camera.topic == "/camera/image"


@pytest.mark.parametrize(
    ("storage", "compression", "damage"),
    [
        ("sqlite3", "FILE", "no metadata"),
        ("mcap", "MESSAGE", "no metadata"),
        ("mcap", None, "reindexed"),
        ("mcap", None, "cut"),
        ("mcap", "FILE", "cut"),
        ("sqlite3", None, "cut"),
    ],
)
def test_a_ros2_bag_after_a_power_cut_gives_what_is_whole(
    walk, tmp_path, storage, compression, damage
):
    messages = Recorder(is_ros1=False).record(walk.until(3.02))
    bag = write_bag(tmp_path / "bag", messages, storage, compression)
    metadata = yaml.safe_load((bag / "metadata.yaml").read_text())
    (bag / "metadata.yaml").unlink()
    (file,) = bag.iterdir()
    if damage == "reindexed":
        metadata["rosbag2_bagfile_information"]["storage_identifier"] = ""
        (bag / "metadata.yaml").write_text(yaml.safe_dump(metadata))
    elif damage == "cut":
        file.write_bytes(file.read_bytes()[: file.stat().st_size * 4 // 5])
    before, outcome = file.read_bytes(), run_bag(walk, bag)
    assert outcome.ate < 0.003 and len(outcome.poses) in (
        range(20, 26) if damage == "cut" else [30]
    )
    assert ["not closed" in each for each in outcome.journal.warnings] == [True] * (damage == "cut")
    assert file.read_bytes() == before


def with_info(walk, folder, change, topic="/camera/image"):
    recorder = Recorder(is_ros1=False, topics=("/points", "/imu", topic))

    def rewritten(raw):
        if raw.type_name.endswith("CameraInfo"):
            change(info := deserialise(raw))
            return recorder.raw(raw.topic, info)
        return raw

    messages = [(t, rewritten(raw)) for t, raw in recorder.record(walk.until(0.5))]
    return run_bag(walk, write_bag(folder / "bag", messages)).config.camera


def test_binning_and_a_region_of_interest_give_the_images_own_intrinsics(walk, tmp_path):
    def whole_sensor(info):
        fx, fy, cx, cy = walk.rig.K
        info.k = np.array([2 * fx, 0, 2 * cx + 40.5, 0, 2 * fy, 2 * cy + 60.5, 0, 0, 1])
        info.width, info.height, info.binning_x, info.binning_y = 800, 600, 2, 2
        info.roi.x_offset, info.roi.y_offset, info.roi.width, info.roi.height = 40, 60, 640, 480

    camera = with_info(walk, tmp_path, whole_sensor)
    assert pytest.approx(walk.rig.K) == camera.K and camera.size == walk.rig.size


def test_a_rectified_right_image_lies_a_baseline_from_its_frame(walk, tmp_path):
    def right(info):
        info.p = np.array([200.0, 0, 160, -200 * 0.12, 0, 200, 120, 0, 0, 0, 1, 0])

    camera = with_info(walk, tmp_path, right, "/camera/image_rect")
    true = walk.rig.settings()["camera.T_imu_camera"] @ se3.pose(np.eye(3), (0.12, 0, 0))
    assert camera.K == (200, 200, 160, 120) and not any(camera.distortion)
    assert np.allclose(camera.T_imu_camera, true.ravel())


def test_raw_packets_and_a_cameras_body_frame_are_named(walk, tmp_path):
    packets = {"/imu": "sensor_msgs/msg/Imu", "/packets": "velodyne_msgs/msg/VelodyneScan"}
    with pytest.raises(MvlivoError, match="raw packets on /packets"):
        choose_topic(LIDAR, Config(), packets)

    class Gazebo(Recorder):
        def header(self, stamp_ns, frame):
            return super().header(stamp_ns, "base" if frame == "optical" else frame)

    bag = write_bag(tmp_path / "a.bag", Gazebo().record(walk.until(0.5)))
    assert "not to be the optical one" in run_bag(walk, bag).journal.text("camera_frame")


def test_intensities_reach_the_map_and_its_exports(walk, tmp_path):
    class Reflective(Recorder):
        def cloud(self, scan):
            message = deserialise(super().cloud(scan))
            table = message.data.copy().reshape(-1, 22)
            table[:, 12:16].view("<f4")[:, 0] = 20 + 80 * (table[:, 8:12].view("<f4")[:, 0] > 0)
            return self.raw("/points", replace(message, data=table.ravel()))

    bag = write_bag(tmp_path / "a.bag", Reflective().record(walk.until(1.5)))
    mvlivo("run", bag, "--mode", "lio", "-o", tmp_path / "out")
    mvlivo("export", tmp_path / "out", "las")
    assert set(laspy.read(tmp_path / "out/map.las").intensity) == {20 * 257, 100 * 257}
    mvlivo("export", tmp_path / "out", "pcd")
    head, _, body = (tmp_path / "out/map.pcd").read_bytes().partition(b"DATA binary\n")
    assert b"rgb intensity" in head and set(np.frombuffer(body, "<f4")[4::5]) == {20, 100}
