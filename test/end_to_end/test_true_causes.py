"""Input that is not what it seems: the right result or the true cause, and no other cause."""

import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from fractions import Fraction

import av
import numpy as np
import pytest
from bags import STORES, Layout, Recorder, write_bag
from mcap.writer import Writer
from runs import Walked, changed, in_world, mvlivo, read_ply, run_bag, seconds

from mvlivo import Config
from mvlivo.diagnosis.listener import Diagnosis
from mvlivo.geometry import se3, so3
from mvlivo.inputs.lidar import LIDAR
from mvlivo.inputs.messages import VIDEO, deserialise
from mvlivo.journal import Journal
from mvlivo.measurements import Image, ImuSample, Scan
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.ros.point_time_test import PointTimeTest
from mvlivo.sim.motion import Walk
from mvlivo.sim.simulation import EPOCH_NS, Rig, Simulation

LIO = {"mode": "lio"}
# These tell how a run went, and name no cause.
SYMPTOMS = {"pose_lost", "diverged", "start_up", "lidar_disabled", "camera_disabled"}


@pytest.fixture(scope="module")
def lively():
    return Walked.record(Simulation(2, Rig(), Walk(speed=2.5, sway_deg=(8, 8, 15))), 7.0)


def ran(walked, folder, events=None, settings=None, messages=None, **recording):
    messages = messages or Recorder(**recording).record(events or walked.events)
    return run_bag(walked, write_bag(folder / "a.bag", messages), settings)


def causes(outcome):
    assert "Possible causes: an extrinsic" not in " ".join(outcome.journal.warnings) or (
        not outcome.journal.faults
    )
    return set(outcome.journal.texts) - SYMPTOMS


def checked(folder, *options, status=2):
    printed = mvlivo("check", folder / "a.bag", *options, status=status, cwd=folder)
    return [line for line in printed.splitlines() if line.startswith("Fault:")], printed


def shifted(item, by):
    return item._replace(stamp_ns=item.stamp_ns + round(by * 1e9))


@pytest.mark.parametrize("absent", [0.0, np.nan])
def test_a_gyro_and_an_accelerometer_in_separate_messages_are_paired(short_walk, tmp_path, absent):
    class Apart(Recorder):
        def encode(self, item):
            if not isinstance(item, ImuSample):
                return super().encode(item)
            rate = deserialise(self.imu(item._replace(accel=np.full(3, absent))))
            force = deserialise(self.imu(shifted(item, 0.001)._replace(gyro=np.full(3, absent))))
            if absent:
                rate.linear_acceleration_covariance = force.angular_velocity_covariance = -np.ones(
                    9
                )
            return [self.raw("/imu", each) for each in (rate, force)]

    outcome = ran(short_walk, tmp_path, messages=Apart().record(short_walk.events), settings=LIO)
    assert outcome.ate < 0.003 and causes(outcome) <= {"imu_invalid"}
    assert sum(outcome.journal.dropped.values()) <= 1


def test_readings_that_are_repeated_under_fresh_stamps_are_used_once(short_walk, tmp_path):
    events = changed(short_walk, ImuSample, lambda s: [shifted(s, k * 0.00125) for k in range(4)])
    outcome = ran(short_walk, tmp_path, events, LIO)
    assert outcome.ate < 0.002 and causes(outcome) == {"imu_repeated"}


def test_an_imu_that_freezes_is_a_gap(short_walk, tmp_path):
    last = next(m for _, m in short_walk.events if isinstance(m, ImuSample) and seconds(m) > 3)

    def frozen(sample):
        return [last._replace(stamp_ns=sample.stamp_ns) if 3 < seconds(sample) < 3.8 else sample]

    outcome = ran(short_walk, tmp_path, changed(short_walk, ImuSample, frozen), LIO)
    assert outcome.ate < 0.03 and causes(outcome) - {"imu_repeated"} == {"imu_frozen", "IMU_gap"}


def test_a_gap_while_setting_off_is_not_blamed_on_the_accelerometer(short_walk, tmp_path):
    events = changed(short_walk, ImuSample, lambda s: [s] * (not 1.5 < seconds(s) < 2.5))
    outcome = ran(short_walk, tmp_path, events, LIO)
    assert outcome.ate < 0.03 and causes(outcome) == {"IMU_gap"}
    assert "Skipped: The accelerometer's signs" in checked(tmp_path, "--mode", "lio", status=0)[1]


@pytest.mark.parametrize(
    ("unit", "factor", "kind", "key"),
    [("accel_unit", 2, "gravity", "accel_scale"), ("gyro_unit", 0.5, "gyro_scale", "gyro_scale")],
)
def test_a_scale_is_named_and_its_setting_is_tried(lively, tmp_path, unit, factor, kind, key):
    outcome = ran(lively, tmp_path, settings=LIO, **{unit: 1 / factor})
    assert set(outcome.journal.texts) - SYMPTOMS == {kind}
    (fault,), _ = checked(tmp_path, "--mode", "lio")
    assert float(fault.rpartition(f"imu.{key} to ")[2][:-1]) == pytest.approx(1 / factor, 0.06)
    assert run_bag(lively, tmp_path / "a.bag", LIO | {f"imu.{key}": 1 / factor}).ate < 0.003


def test_accelerations_that_are_garbage_are_refused(short_walk, tmp_path):
    bag = write_bag(tmp_path / "a.bag", Recorder(accel_unit=1e-24).record(short_walk.until(1)))
    for command in ("run", "check"):
        assert "neither in m/s^2 nor in g" in mvlivo(command, bag, status=2, cwd=tmp_path)


def test_an_imus_stamps_that_slip_by_a_second_are_put_back(short_walk, short_clean, tmp_path):
    events = changed(short_walk, ImuSample, lambda s: [shifted(s, -(3 < seconds(s) < 3.6))])
    outcome = ran(short_walk, tmp_path, events)
    assert outcome.ate < short_clean.ate + 1e-4 and causes(outcome) == {"clock_step"}


def test_a_clock_that_locks_late_gives_the_result_the_later_one(short_walk, short_clean, tmp_path):
    events = changed(
        short_walk,
        ImuSample | Scan,
        lambda m: [m._replace(stamp_ns=m.stamp_ns - (EPOCH_NS - 10**11) * (seconds(m) < 0.7))],
    )
    outcome = ran(short_walk, tmp_path, events)
    assert np.allclose(outcome.poses, short_clean.poses, atol=1e-3)
    assert np.abs(outcome.stamps_ns - short_clean.stamps_ns).max() < 1e5
    assert causes(outcome) == {"clock_step"} and outcome.sequencer.status.images_fitted > 20


def test_a_clock_that_drifts_is_not_taken_for_an_offset_or_a_scale(lively, tmp_path):
    def fast(scan):
        return [shifted(scan, 0.02 * seconds(scan))._replace(times=1.02 * scan.times)]

    assert causes(ran(lively, tmp_path, changed(lively, Scan, fast), LIO)) == {"lidar_drift"}
    (fault,), printed = checked(tmp_path, "--mode", "lio")
    assert "the lidar's clock drifts" in fault and "time_offset_s to" not in printed


@pytest.mark.parametrize("delay", [0.23, 0.95, 1.6])
def test_late_images_are_used_or_counted(short_walk, short_clean, tmp_path, delay):
    events = [(t + delay * isinstance(m, Image), m) for t, m in short_walk.events]
    outcome = ran(short_walk, tmp_path, sorted(events, key=lambda each: each[0]))
    status, dropped = outcome.sequencer.status, outcome.journal.dropped
    assert outcome.ate < short_clean.ate + 0.001
    assert status.images_used + status.images_skipped + sum(dropped.values()) == 72
    if delay < 1:
        assert status.images_fitted > 35 and not causes(outcome)
        assert outcome.calibration.time_offset == pytest.approx(0, abs=0.003)
    else:
        assert dropped["image_without_scan"] > 40


@pytest.mark.parametrize("flaw", ["turned", "inverted", "size"])
def test_a_camera_that_does_not_fit_is_named_and_colours_nothing(short_walk, tmp_path, flaw):
    true, events = short_walk.rig.settings(), short_walk.events
    settings, phrase = {
        "turned": ({}, "turned by 180 degrees"),
        "inverted": ({"camera.T_imu_camera": se3.inverse(true["camera.T_imu_camera"])}, "inverted"),
        "size": ({"camera.K": 2 * np.array(true["camera.K"]) + (0, 0, 0.5, 0.5)}, "image size"),
    }[flaw]
    if flaw == "turned":
        events = changed(short_walk, Image, lambda m: [m._replace(pixels=m.pixels[::-1, ::-1])])
    bag = write_bag(tmp_path / "a.bag", Recorder().record(events))
    options = [word for key, v in settings.items() for word in ("-s", f"{key}={v.tolist()}")]
    mvlivo("run", bag, *options, "-o", tmp_path / "out")
    warnings = json.loads((tmp_path / "out/summary.json").read_text())["warnings"]
    (warning,) = (each for each in warnings if "was disabled" not in each)
    assert not any("Possible causes" in each for each in warnings)
    assert phrase in warning and not read_ply(tmp_path / "out/map.ply")["colour"].any()
    assert short_walk.ate_of_file(tmp_path / "out/odometry.tum") < 0.003
    (fault,), _ = checked(tmp_path, *options, "--duration", 4.5)
    assert phrase in fault and "so set camera." in fault


def as_video(walked, codec, type_name):
    encoder = av.CodecContext.create({"h264": "libx264", "h265": "libx265"}[codec], "w")
    (encoder.width, encoder.height), encoder.pix_fmt = walked.rig.size, "yuv420p"
    encoder.options = {"tune": "zerolatency", "preset": "ultrafast", "crf": "12", "g": "8"}
    encoder.options |= {"x265-params": "log-level=none:repeat-headers=1"} if "5" in codec else {}
    encoder.time_base = Fraction(1, 1000)

    class Encoding(Recorder):
        def image(self, image):
            frame = av.VideoFrame.from_ndarray(image.pixels).reformat(format="yuv420p")
            frame.pts = round(seconds(image) * 1000)
            data = np.frombuffer(b"".join(map(bytes, encoder.encode(frame))), np.uint8)
            head = self.header(image.stamp_ns, "optical")
            if type_name != VIDEO:
                return self.raw("/camera/image/h264", self.make(type_name, head, codec, data))
            message = self.make("foxglove_msgs/CompressedVideo", head.stamp, "optical", data, codec)
            return self.raw("/camera/video", message)

    messages = Encoding().record(walked.events)
    return [
        each for each in messages if each[0] > EPOCH_NS + 0.2e9 or "camera" not in each[1].topic
    ]


@pytest.mark.parametrize(
    ("codec", "type_name"), [("h264", "sensor_msgs/CompressedImage"), ("h265", VIDEO)]
)
def test_video_is_decoded_from_its_first_key_frame(short_walk, tmp_path, codec, type_name):
    outcome = ran(short_walk, tmp_path, messages=as_video(short_walk, codec, type_name))
    assert outcome.ate < 0.002 and outcome.sequencer.status.images_fitted > 35
    assert causes(outcome) <= {"camera_unreadable"}


def test_without_pyav_the_codec_and_the_extra_are_named(walk, tmp_path, monkeypatch):
    short = Walked(walk.simulation, walk.until(1))
    bag = write_bag(tmp_path / "a.bag", as_video(short, "h264", "sensor_msgs/CompressedImage"))
    monkeypatch.setitem(sys.modules, "av", None)
    printed = mvlivo("run", bag, status=2, cwd=tmp_path)
    assert "H.264" in printed and "[video]" in printed


@pytest.mark.parametrize("instant", ["start", "end"])
def test_clouds_that_are_deskewed_already_are_not_deskewed_again(lively, tmp_path, instant):
    def deskewed(scan):
        times = scan.times[scan.points.any(1)]
        at_ns = scan.stamp_ns + round(times[-(instant == "end")] * 1e9)
        pose = lively.simulation.true_poses(np.array([at_ns]))[0]
        T = se3.inverse(pose @ lively.rig.settings()["lidar.T_imu_lidar"])
        return [Scan(scan.stamp_ns, se3.apply(T, in_world(lively, scan)[0]), times)]

    bag = write_bag(tmp_path / "a.bag", Recorder().record(changed(lively, Scan, deskewed)))
    mvlivo("run", bag, "--mode", "lio", "-o", tmp_path / "out")
    (warning,) = json.loads((tmp_path / "out/summary.json").read_text())["warnings"]
    assert f"lidar.deskewed_to to {instant}" in warning
    assert lively.ate_of_file(tmp_path / "out/odometry.tum") < 0.003


def test_half_turns_that_are_taken_in_an_instant_are_tracked(short_walk, tmp_path):
    def halves(scan):
        for k in (0, 1):
            half = scan.taken(np.flatnonzero((scan.times >= 0.05) == k))
            at_ns = scan.stamp_ns + 50_000_000 * (k + 1)
            pose = short_walk.simulation.true_poses(np.array([at_ns]))[0]
            T = se3.inverse(pose @ short_walk.rig.settings()["lidar.T_imu_lidar"])
            points = se3.apply(T, in_world(short_walk, half)[0])
            rings = np.round(np.arctan2(points[:, 2], np.hypot(*points[:, :2].T)) / 0.035)
            yield Scan(at_ns, points[np.argsort(rings, kind="stable")], np.zeros(len(points)))

    recorder = Recorder(layout=Layout("intensity:f4@12", 16, None))
    bag = write_bag(tmp_path / "a.bag", recorder.record(changed(short_walk, Scan, halves)))
    mvlivo("run", bag, "--mode", "lio", "-o", tmp_path / "out")
    warnings = json.loads((tmp_path / "out/summary.json").read_text())["warnings"]
    assert all("point times" in each for each in warnings)
    assert short_walk.ate_of_file(tmp_path / "out/odometry.tum") < 0.01


def test_a_sector_of_each_turn_keeps_its_times(short_walk, tmp_path):
    def sector(scan):
        return [scan.taken(np.flatnonzero((scan.times > 0.06) & (scan.times < 0.09)))]

    events = changed(short_walk, Scan, sector)
    outcome = ran(short_walk, tmp_path, events, LIO, layout=Layout(stamp_shift=0.1))
    assert outcome.ate < 0.01 and not causes(outcome)


def test_a_mirroring_floor_leaves_the_path_alone(short_walk, tmp_path):
    def mirrored(scan):
        scan = scan.taken(np.flatnonzero(scan.points.any(1)))
        world = in_world(short_walk, scan)[0]
        poses = short_walk.simulation.true_poses(scan.stamp_ns + (scan.times * 1e9).astype(int))
        back = np.linalg.inv(poses @ short_walk.rig.settings()["lidar.T_imu_lidar"])
        ghosts = np.einsum("nij,nj->ni", back[:, :3, :3], world * (1, 1, -1)) + back[:, :3, 3]
        is_ghost = (np.arange(len(world)) % 4 == 0)[:, None]
        scan = scan._replace(points=np.where(is_ghost, ghosts, scan.points))
        is_lost = (world[:, 2] < 0.06) & (np.linalg.norm(scan.points, axis=1) > 4)
        return [scan.taken(np.flatnonzero(~is_lost))]

    outcome = ran(short_walk, tmp_path, changed(short_walk, Scan, mirrored), LIO)
    assert outcome.ate < 0.005 and not causes(outcome)


def with_lidar_link(walked, change):
    """The LiDAR's link goes to /tf, as `change` makes it for each second."""
    recorder = Recorder()
    (first, static), *messages = recorder.record(walked.until(3))
    links, tree = [], deserialise(static)
    joint = tree.transforms.pop(1)
    for k in range(1500):
        rotation = recorder.make("geometry_msgs/Quaternion", *change(k * 0.002))
        link = replace(joint, transform=replace(joint.transform, rotation=rotation))
        message = recorder.raw("/tf", recorder.make("tf2_msgs/TFMessage", [link]))
        links.append((first + k * 2_000_000, message))
    ordered = sorted(links + messages, key=lambda each: each[0])
    return [(first, recorder.raw("/tf_static", tree)), *ordered]


def test_a_joint_that_starts_to_move_late_is_named(walk, tmp_path):
    def turning(time):
        return so3.to_quaternion_xyzw(so3.exp(np.array([max(time - 2.3, 0), 0, 0])))

    bag = write_bag(tmp_path / "a.bag", with_lidar_link(walk, turning))
    printed = mvlivo("run", bag, "--mode", "lio", status=2, cwd=tmp_path)
    assert "'base' -> 'lidar' moves" in printed and "T_imu_lidar" not in printed


def test_a_transform_that_holds_nan_is_not_called_missing(walk, tmp_path):
    bag = write_bag(tmp_path / "a.bag", with_lidar_link(walk, lambda _: [np.nan] * 4))
    printed = mvlivo("run", bag, "--mode", "lio", status=2, cwd=tmp_path)
    assert "'base' -> 'lidar' holds NaN" in printed and "does not link" not in printed


def test_an_imu_in_the_lidars_frame_is_told(walk, tmp_path):
    class Livox(Recorder):
        def header(self, stamp_ns, frame):
            return super().header(stamp_ns, "lidar" if frame == "imu" else frame)

    outcome = ran(walk, tmp_path, messages=Livox().record(walk.until(0.9)), settings=LIO)
    assert causes(outcome) == {"lidar.T_imu_lidar"}


def test_pictures_of_scans_are_no_cameras_under_any_name(walk, tmp_path):
    messages = Recorder().record(walk.until(1))
    picture = Recorder().mask(EPOCH_NS, np.eye(64, 1024, dtype="u1"), topic="/os/noise_image")
    outcome = ran(walk, tmp_path, messages=[*messages, (messages[-1][0], picture)])
    assert outcome.config.camera.topic == "/camera/image"


def test_an_mcap_file_of_ros1_messages_is_whole(walk, tmp_path):
    with (tmp_path / "a.mcap").open("wb") as file:
        writer, channels = Writer(file), {}
        writer.start("ros1")
        for time_ns, raw in Recorder().record(walk.until(2.02)):
            if raw.topic not in channels:
                text = STORES[True].generate_msgdef(raw.type_name)[0].encode()
                schema = writer.register_schema(raw.type_name.replace("/msg", ""), "ros1msg", text)
                channels[raw.topic] = writer.register_channel(raw.topic, "ros1", schema)
            writer.add_message(channels[raw.topic], time_ns, raw.data, time_ns)
        writer.finish()
    outcome = run_bag(walk, tmp_path / "a.mcap")
    assert outcome.ate < 0.003 and len(outcome.poses) == 20 and not outcome.journal.texts


def test_check_passes_an_imu_that_sits_askew_as_real_ones_do(lively, tmp_path):
    R = so3.exp(np.radians([0.5, -0.6, 0.4]))

    def askew(sample):
        return [sample._replace(gyro=1.009 * R @ sample.gyro + 0.014, accel=R @ sample.accel)]

    write_bag(tmp_path / "a.bag", Recorder().record(changed(lively, ImuSample, askew)))
    assert "Passed: The gyro turns as fast" in checked(tmp_path, status=0)[1]


def test_check_fails_when_a_configured_sensor_is_lost(short_walk, tmp_path):
    events = changed(short_walk, Image, lambda image: [image] * (seconds(image) < 2))
    write_bag(tmp_path / "a.bag", Recorder().record(events))
    (fault,), _ = checked(tmp_path)
    assert "No image has matched a pose" in fault
    faults, _ = checked(tmp_path, "--mode", "lio", "--duration", 2, "-s", "wheel.topic=/wheels")
    assert "wheel" in faults[0]


def test_a_live_run_that_ends_during_its_point_time_test_judges_no_calibration(short_walk):
    config, journal = Config().updated(short_walk.rig.settings() | LIO), Journal(quiet=True)
    journal.notice("lidar_no_point_times", "They are guessed.")
    sequencer, release = Sequencer(config, journal), threading.Event()
    diagnosis = Diagnosis(sequencer)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(release.wait, 60)
        test = PointTimeTest(config, config, journal, pool)
        sequencer.pose_listeners.append(test.watch)
        for _, item in short_walk.events:
            sequencer.add(item)
        test.hear(LIDAR, Recorder().record(short_walk.until(0.1))[0][1], 0)
        test.finish()
        sequencer.finish()
        release.set()
    skipped = [each.text for each in diagnosis.review.findings if each.outcome == "skipped"]
    assert "The LiDAR's calibration: that test relies on what is faulty." in skipped
