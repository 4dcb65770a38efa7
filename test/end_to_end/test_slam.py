"""SLAM on simulated laps: loops that must close, and loops that must not."""

from dataclasses import replace

import numpy as np
import pytest
from laps import RIG, configured, frames_of, lap, read_positions, run_to_folder, way_back
from runs import Walked, ate, read_ply, seconds
from scipy.spatial import cKDTree

from mvlivo.geometry import so3
from mvlivo.measurements import ImuSample, Scan
from mvlivo.sim.motion import Walk
from mvlivo.sim.simulation import Simulation
from mvlivo.sim.world import corridor, courtyard
from mvlivo.slam.ba.global_ba import adjust_globally
from mvlivo.slam.ba.window import Window
from mvlivo.slam.graph import ODOMETRY, PROVEN_LOOP, Graph
from mvlivo.slam.loops.loop_closer import LoopCloser
from mvlivo.slam.loops.places import Candidate, PlaceDatabase, poses_agree
from mvlivo.slam.loops.registration import RegistrationTarget
from mvlivo.slam.mapper import Mapper


class MappedWalk:
    def __init__(self, walked, **settings):
        self.mapper = mapper = Mapper(configured(**settings), [], Graph())
        for frame in frames_of(walked, **settings):
            mapper.add(frame)
        mapper.finish()
        self.keyframes, self.local = mapper.closer.places.keyframes, np.array(mapper.local_poses)
        stamps_ns = np.array([anchor.stamp_ns for anchor in mapper.anchors])
        T_local_imu = np.array([anchor.T_local_imu for anchor in mapper.anchors])
        self.true = (
            walked.simulation.true_poses(stamps_ns) @ np.linalg.inv(T_local_imu) @ self.local
        )


def glimpse(world, walk, seed=1):
    """The keyframe of one second, and its true pose."""
    mapped = MappedWalk(Walked.record(Simulation(seed, RIG, walk, world), 1.0))
    return mapped.keyframes[0], mapped.true[0]


def verified(query, stored, guess):
    return PlaceDatabase([stored], 0.5).verify(query, Candidate("test", 0, guess), None)


@pytest.fixture(scope="module")
def mapped():
    return MappedWalk(lap())


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    plain, slam = tmp_path_factory.mktemp("plain"), tmp_path_factory.mktemp("slam")
    run_to_folder(lap().events, plain)
    return plain, slam, run_to_folder(lap().events, slam, slam__enabled=True)


def test_a_lap_closes_its_loop_and_leaves_the_odometry_alone(folders):
    plain, slam, summary = folders
    assert (plain / "odometry.tum").read_bytes() == (slam / "odometry.tum").read_bytes()
    assert summary["loops"] >= 3 and summary["slam"]["start"] == "refined"
    assert summary["warnings"] == []
    before, after = (lap().ate_of_file(folder / "trajectory.tum") for folder in (plain, slam))
    assert after < min(before, 0.002)


def test_the_rebuilt_map_keeps_its_points_and_colours(folders):
    before, after = (read_ply(folder / "map.ply") for folder in folders[:2])
    gaps, nearest = cKDTree(before["position"]).query(after["position"])
    assert len(after) > 0.8 * len(before) and np.median(gaps) < 0.01
    assert (before["colour"][nearest] == after["colour"]).all(1).mean() > 0.95
    assert after["colour"].any(1).mean() > 0.9 * before["colour"].any(1).mean() > 0.1


def test_each_detector_finds_the_place_from_the_other_direction(mapped):
    back, places = MappedWalk(way_back()), PlaceDatabase(mapped.keyframes, 0.5)
    right = {"btc": 0, "scan_context": 0}
    for query, true in zip(back.keyframes, back.true, strict=True):
        for candidate in places.candidates(query, np.arange(len(mapped.keyframes)), {}):
            if match := places.verify(query, candidate, None):
                assert poses_agree(mapped.true[match.node] @ match.T_stored_query, true, 0.05, 0.3)
                right[candidate.detector] += 1
    assert min(right.values()) >= 4, right


def closed_through(mapped, drift_m):
    drifted, closer = mapped.local.copy(), LoopCloser([], Graph(), 0.5)
    drifted[:, :3, 3] += np.linspace(0, drift_m, len(drifted))[:, None] * (0.8, 0.6, 0)
    for number, (keyframe, pose) in enumerate(zip(mapped.keyframes, drifted, strict=True)):
        closer.add(keyframe, pose, follows=number > 0)
    return closer.graph


def test_a_loop_is_closed_through_drift_of_a_twelfth_of_the_way(mapped):
    graph = closed_through(mapped, 3.6)
    assert PROVEN_LOOP in graph.edges["kind"]
    poses = adjust_globally(mapped.keyframes, graph, 0, 0.5, 0.03).poses
    assert ate(poses[:, :3, 3], mapped.true[:, :3, 3]) < 0.01


def test_more_drift_than_the_way_allows_is_no_loop(mapped):
    assert (closed_through(mapped, 10.0).edges["kind"] == ODOMETRY).all()


def test_the_same_shapes_in_other_paint_are_told_apart_by_the_camera():
    def repainted(rng):
        boxes = np.roll(courtyard(rng), 5)  # a box's pattern goes by its number
        boxes["tint"] = np.roll(boxes["tint"], 2, axis=0)
        return boxes

    stored, same, other = (
        glimpse(world, Walk(rest_s=rest_s))[0]
        for world, rest_s in ((courtyard, -2.0), (courtyard, -2.3), (repainted, -2.3))
    )
    assert verified(same, stored, np.eye(4)) and not verified(other, stored, np.eye(4))
    assert verified(other._replace(thumbnail=None), stored, np.eye(4))


def test_the_same_walls_with_other_furniture_are_no_loop():
    def refurnished(rng):
        boxes = courtyard(rng)
        boxes["centre"][13:, :2] *= -1
        return boxes

    stored, other = (
        glimpse(world, Walk(rest_s=-2.0))[0]._replace(thumbnail=None)
        for world in (courtyard, refurnished)
    )
    assert RegistrationTarget(stored.cloud, 0.5).align(other, np.eye(4)).is_close
    assert not verified(other, stored, np.eye(4))


def test_two_stretches_of_a_bare_corridor_are_no_loop_and_no_start_to_refine():
    walks = (Walk(rest_s=-distance, radius=None) for distance in (60.0, 90.0))
    first, second = (
        MappedWalk(Walked.record(Simulation(0, RIG, walk, corridor), 1.0)) for walk in walks
    )
    stored, query = (each.keyframes[0]._replace(thumbnail=None) for each in (first, second))
    assert RegistrationTarget(stored.cloud, 0.5).align(query, np.eye(4)).overlap > 0.8
    assert not verified(query, stored, np.eye(4))
    assert "three directions" in first.mapper.result().facts["start"]


def test_a_poor_start_is_refined_and_an_impossible_gravity_is_refused():
    frames, rng = frames_of(way_back(), until=1.3)[:10], np.random.default_rng(0)

    def started(change):
        window = Window(configured(), np.eye(4))
        scans = [scan for frame in frames for scan in window.add(change(frame))]
        poses = np.array([scan.pose for scan in scans + window.scans])
        stamps_ns = [frame.stamp_ns for frame in frames]
        return window.start_fault, way_back().ate(stamps_ns, poses[:, :3, 3])

    def bent(frame):
        state, time = frame.state, (frame.stamp_ns - frames[0].stamp_ns) * 1e-9
        rotation = so3.exp(rng.normal(0, 0.002, 3))
        state = replace(
            state,
            R_world_imu=rotation @ state.R_world_imu,
            position=state.position * (1 + 0.1 * time),
        )
        return frame._replace(state=state, observations=None)

    def heavier(frame):
        motion = frame.motion
        motion = motion and motion._replace(
            position=1.1 * motion.position, velocity=1.1 * motion.velocity
        )
        return frame._replace(motion=motion)

    fault, error = started(bent)
    assert fault == "" and error < 0.003
    assert "gravity" in started(heavier)[0]


def test_a_restart_is_a_new_segment_that_a_loop_joins(tmp_path):
    def knocked(item):
        """Without scans, and shaken for so long that the odometry loses its place."""
        if isinstance(item, ImuSample) and 6 < seconds(item) < 6.15:
            return item._replace(accel=item.accel + 300, gyro=item.gyro + 5)
        return None if isinstance(item, Scan) and 5.95 < seconds(item) < 9.5 else item

    events = [(t, item) for t, original in lap().events if (item := knocked(original))]
    summary = run_to_folder(events, tmp_path, slam__enabled=True)
    assert summary["restarts"] >= 1 and summary["slam"]["segments"] >= 2
    assert summary["slam"]["unlinked_segments"] == 0
    errors = {}
    for name in ("odometry", "trajectory"):
        stamps_ns, positions = read_positions(tmp_path / f"{name}.tum")
        sound = np.abs((stamps_ns - stamps_ns[0]) * 1e-9 - 8.2) > 2.6
        errors[name] = lap().ate(stamps_ns[sound], positions[sound])
    assert errors["odometry"] > 0.5 and errors["trajectory"] < 0.01, errors


def test_without_an_imu_or_a_camera(tmp_path):
    summary = run_to_folder(lap().events, tmp_path, slam__enabled=True, mode="lo")
    T_imu_lidar = RIG.settings()["lidar.T_imu_lidar"]
    before, after = (
        lap().ate(*read_positions(tmp_path / name), T_imu_lidar)
        for name in ("odometry.tum", "trajectory.tum")
    )
    assert summary["loops"] >= 1 and after < 1.2 * before


def test_a_failing_back_end_costs_no_odometry(tmp_path, monkeypatch):
    add = Mapper.add
    monkeypatch.setattr(Mapper, "add", lambda self, s: add(self, s) if s.number < 15 else 1 / 0)
    summary = run_to_folder(lap().until(3), tmp_path, slam__enabled=True)
    assert "back end failed" in summary["warnings"][0] and summary["scans"] == 29
    assert lap().ate_of_file(tmp_path / "trajectory.tum") < 0.005
    assert len(read_ply(tmp_path / "map.ply")) > 10_000
