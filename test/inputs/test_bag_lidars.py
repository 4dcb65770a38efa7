"""What the bag reader makes of several LiDARs, before any estimator sees them."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from bags import Recorder, write_bag

from mvlivo import load_config
from mvlivo.inputs.opening import open_recording
from mvlivo.journal import Journal
from mvlivo.measurements import Scan
from mvlivo.sim.simulation import FurtherLidar, Rig, Simulation

RIG = Rig(rings=8, columns=60, imu_rate=50, camera_rate=0.01, further_lidars=(FurtherLidar(),))
T1, T2 = (RIG.settings()[f"{name}.T_imu_lidar"] for name in ("lidar", "lidar2"))
SECOND = {"lidar2.topic": "/lidar2/points"}
NTU_TOPICS = {
    "/points": "/os1_cloud_node1/points",
    "/lidar2/points": "/os1_cloud_node2/points",
    "/imu": "/imu/imu",
}


@pytest.fixture(scope="module")
def events():
    return list(Simulation(0, RIG).measurements(1.0))


@pytest.fixture
def read(events, tmp_path_factory):
    """The recording, its scans and its warnings."""

    def read(settings, without="", preset=None, events=events, rig=RIG):
        renamed = NTU_TOPICS if preset else {}
        messages = [
            (time_ns, raw._replace(topic=renamed.get(raw.topic, raw.topic)))
            for time_ns, raw in Recorder(rig).record(events)
            if raw.topic != without
        ]
        bag, journal = write_bag(tmp_path_factory.mktemp("bag") / "a.bag", messages), Journal(True)
        config = load_config(preset, {"mode": "lio"} | settings)
        with open_recording([bag], config, journal) as recording:
            scans = [item for _, item in recording.read() if isinstance(item, Scan)]
        return recording, scans, journal.warnings

    return read


def counts(scans):
    return Counter(scan.lidar for scan in scans)


def changed(events, lidar, change):
    return [
        (time, change(item) if isinstance(item, Scan) and item.lidar == lidar else item)
        for time, item in events
    ]


def test_each_has_its_own_topic_extrinsic_and_point_times(read):
    recording, scans, warnings = read(SECOND)
    first, second = recording.config.lidars.values()
    assert recording.faults == warnings == [] and counts(scans) == {"lidar": 10, "lidar2": 9}
    assert (first.topic, first.time_field, first.time_unit) == ("/points", "time", "s")
    assert (second.time_field, second.time_unit) == ("t", "ns")
    assert np.allclose([first.T_imu_lidar, second.T_imu_lidar], [T1.ravel(), T2.ravel()])
    assert all(0.09 < scan.times.max() < 0.1 for scan in scans)


def test_a_further_lidar_is_never_guessed(read):
    assert "Several topics could be the lidar" in read({})[0].faults[0]
    recording, scans, warnings = read({"lidar.topic": "/points", "lidar2.T_imu_lidar": T2})
    assert list(recording.config.lidars) == list(counts(scans)) == ["lidar"]
    assert recording.faults == [] and "Set it to /lidar2/points" in warnings[0]


@pytest.mark.parametrize("first_given", [{}, {"lidar.T_imu_lidar": T1}], ids=["unset", "given"])
def test_without_an_imu_they_are_placed_from_the_first(read, first_given):
    first, second = read(SECOND | first_given | {"mode": "lo"}, "/imu")[0].config.lidars.values()
    T_imu_first = np.reshape(first.T_imu_lidar or np.eye(4), (4, 4))
    T_first_second = np.linalg.inv(T_imu_first) @ np.reshape(second.T_imu_lidar, (4, 4))
    assert np.allclose(T_first_second, np.linalg.inv(T1) @ T2)


def test_an_absent_second_is_left_out_with_a_warning(read):
    recording, scans, (warning,) = read(SECOND, without="/lidar2/points")
    assert recording.faults == [] and list(recording.config.lidars) == ["lidar"] and scans
    assert "lidar2.topic is '/lidar2/points'" in warning and "goes on without it" in warning


def test_an_absent_first_keeps_its_section_if_its_extrinsic_is_known(read):
    recording, scans, (warning,) = read(SECOND | {"lidar.T_imu_lidar": T1}, without="/points")
    assert recording.faults == [] and list(recording.config.lidars) == ["lidar", "lidar2"]
    assert counts(scans) == {"lidar2": 9} and "goes on without it" in warning


@pytest.mark.parametrize("mode", ["lio", "lo"])
def test_an_absent_first_of_unknown_extrinsic_gives_way_to_the_second(read, mode):
    recording, scans, warnings = read(SECOND | {"mode": mode}, without="/points")
    (lidar,) = recording.config.lidars.values()
    assert recording.faults == [] and counts(scans) == {"lidar": 9}
    assert lidar.topic == "/lidar2/points" and "lidar2 takes its place" in warnings[1]
    assert lidar.T_imu_lidar == (() if mode == "lo" else pytest.approx(T2.ravel()))


def test_one_that_sees_nothing_at_first_is_still_used(read):
    def covered(scan):
        return scan._replace(points=scan.points * (scan.stamp_ns > last_covered_ns))

    events = list(Simulation(0, RIG).measurements(11.0))
    last_covered_ns = events[-1][1].stamp_ns - 6 * 10**8
    recording, scans, warnings = read(SECOND, events=changed(events, "lidar", covered))
    assert recording.faults == warnings == [] and counts(scans) == {"lidar": 110, "lidar2": 109}


def test_one_that_never_sees_anything_is_named(read, events):
    blank = changed(events, "lidar2", lambda scan: scan._replace(points=0 * scan.points))
    recording, scans, (warning,) = read(SECOND, events=blank)
    assert recording.faults == [] and counts(scans) == {"lidar": 10}
    assert "no usable lidar2 data" in warning and "0 returns" in warning


@pytest.mark.parametrize("mode", ["lio", "lo"])
def test_each_has_its_own_clock(read, events, mode):
    behind = changed(events, "lidar2", lambda s: s._replace(stamp_ns=s.stamp_ns - 500 * 10**9))
    (fault,) = read(SECOND | {"mode": mode}, events=behind)[0].faults
    assert "set lidar2.time_offset_s to about 500." in fault
    assert not read(SECOND | {"mode": mode, "lidar2.time_offset_s": 500}, events=behind)[0].faults


def test_a_missing_extrinsic_names_its_key(read):
    (fault,) = read(SECOND, rig=replace(RIG, further_lidars=()))[0].faults
    assert "to the lidar2's frame 'lidar2'. Set lidar2.T_imu_lidar" in fault


@pytest.mark.parametrize(
    ("settings", "without", "nodes"),
    [
        ({}, "", [1, 2]),
        ({}, "/lidar2/points", [1]),
        ({"lidar2.topic": ""}, "", [1]),
        ({"lidar.topic": "/os1_cloud_node2/points", "lidar.T_imu_lidar": T2}, "", [2]),
        ({"lidar.T_imu_lidar": T1}, "", [1, 2]),
        ({"lidar.T_imu_lidar": T1, "imu.topic": ""}, "", [1]),
    ],
    ids=["both", "absent", "turned_off", "upright_as_first", "recalibrated", "another_imu"],
)
def test_ntu_viral_uses_the_upright_lidar_where_it_can(read, settings, without, nodes):
    recording, scans, warnings = read(settings, without, "ntu_viral")
    lidars = recording.config.lidars
    assert recording.faults == warnings == [] and list(counts(scans)) == list(lidars)
    assert [one.topic for one in lidars.values()] == [f"/os1_cloud_node{k}/points" for k in nodes]
