"""`--clean`: what moved leaves the map, what stood stays, and no fault of it costs the map."""

import contextlib
import json
import os
import resource
from types import SimpleNamespace

import numpy as np
import pytest
from runs import read_ply
from scipy.spatial.transform import Rotation

from mvlivo import Config
from mvlivo.geometry import se3
from mvlivo.journal import Journal
from mvlivo.maps import cleaning as saved_map
from mvlivo.maps import votes
from mvlivo.maps.ray_log import RayLog
from mvlivo.measurements import MapCloud, Scan, Trajectory
from mvlivo.results.folder import ResultFolder
from mvlivo.runtime.pipeline import Pipeline
from mvlivo.sim.simulation import Rig, Simulation
from mvlivo.sim.world import BOX, courtyard

POLE, WIRE = (3.0, -6.2, 2.0), (3.0, -6.2, 3.0)


def square(rng):
    """The courtyard with a pole of 6 cm, a bar of 4 cm across it, and last a person."""
    shapes = [(POLE, (0.03, 0.03, 2)), (WIRE, (1.5, 0.02, 0.02)), ((0, 0, 0), (0.3, 0.35, 0.9))]
    return np.append(courtyard(rng), np.array([(*s, (1, 0), (99,) * 3) for s in shapes], BOX))


def distances(points, boxes):
    """From each point to each box."""
    offsets = points[:, None] - boxes["centre"]
    (cosine, sine), (x, y, z) = boxes["heading"].T, np.moveaxis(offsets, 2, 0)
    local = np.dstack([cosine * x + sine * y, cosine * y - sine * x, z])
    return np.linalg.norm(np.maximum(np.abs(local) - boxes["half"], 0), axis=2)


@pytest.fixture(scope="module")
def passed():
    """A walk of seven seconds without images, which a person crosses."""
    simulation, measurements = Simulation(2, Rig(camera_rate=0.01), world=square), []
    for time, measurement in simulation.measurements(7.0):
        simulation.boxes[-1]["centre"] = 5.5 - 1.3 * time, -3.3, 0.9
        measurements.append(measurement)
    return simulation, measurements


def run(passed, folder, kind=Pipeline, **settings):
    config = Config().updated(
        passed[0].rig.settings() | {"mode": "lio", "map.clean": True} | settings
    )
    pipeline = kind(config, Journal(), ResultFolder(folder))
    for measurement in passed[1]:
        pipeline.add(measurement)
    pipeline.finish()
    return pipeline


def saved(pipeline):
    folder = pipeline.snapshot()()
    clouds = {path.stem: read_ply(path) for path in folder.glob("*.ply") if path.is_file()}
    return SimpleNamespace(**clouds, summary=json.loads((folder / "summary.json").read_text()))


@pytest.fixture(scope="module")
def cleaning(passed, tmp_path_factory):
    return run(passed, tmp_path_factory.mktemp("cleaned"))


@pytest.fixture(scope="module")
def cleaned(cleaning):
    return saved(cleaning)


def test_the_trail_goes_and_the_ground_and_thin_things_stay(passed, cleaning, cleaned):
    stamp_ns = max(cleaning.sequencer.poses)
    T_map_imu = cleaning._odometry_result().trajectory.T_world_imu[-1]
    T_world_map = passed[0].true_poses(np.array([stamp_ns]))[0] @ se3.inverse(T_map_imu)
    points = se3.apply(T_world_map, np.append(cleaned.map, cleaned.removed)["position"])
    gone = np.arange(len(points)) >= len(cleaned.map)
    gaps = distances(points, passed[0].boxes[:-1])
    trail = gaps.min(1) > 0.25
    assert trail.sum() > 3000 and gone[trail].mean() > 0.95
    assert gone[gaps.min(1) < 0.05].mean() < 0.005 and gone[gaps[:, 0] < 0.05].mean() < 0.002
    for thin in (gaps[:, -2] < 0.05, gaps[:, -1] < 0.05):
        assert thin.sum() > 30 and gone[thin].mean() < 0.05


def test_the_two_files_are_the_map_of_a_plain_run(passed, cleaned, tmp_path):
    plain = saved(run(passed, tmp_path, **{"map.clean": False}))
    assert not hasattr(plain, "removed") and "cleaning" not in plain.summary
    assert sorted(map(bytes, plain.map)) == sorted(map(bytes, [*cleaned.map, *cleaned.removed]))
    assert cleaned.summary["cleaning"] == {
        "kept_points": len(cleaned.map),
        "removed_points": len(cleaned.removed),
    }


def test_preparing_compiles_just_what_cleaning_uses(cleaned):
    saved_map.prepare_cleaning()
    assert len(votes._vote_for.signatures) == len(votes._vote_against.signatures) == 1


def test_batches_change_little(cleaning, cleaned, monkeypatch):
    monkeypatch.setattr(saved_map, "_BATCH_POINTS", len(cleaned.map) // 3)
    batched = saved(cleaning)
    assert len(batched.map) + len(batched.removed) == len(cleaned.map) + len(cleaned.removed)
    assert len(set(map(bytes, batched.removed)) ^ set(map(bytes, cleaned.removed))) < 0.1 * len(
        cleaned.removed
    )


def test_rays_follow_the_final_trajectory_and_spare_an_earlier_runs_points(
    passed, cleaned, tmp_path
):
    T = se3.pose(Rotation.from_euler("z", 2.0).as_matrix(), (300, -70, 4))
    elsewhere = np.random.default_rng(0).uniform(-5, 5, (500, 3)).astype(np.float32)

    class Corrected(Pipeline):
        def _odometry_result(self):
            result = super()._odometry_result()
            (cloud,), (stamps_ns, poses) = result.pieces, result.trajectory
            moved = cloud._replace(points=se3.apply(T, cloud.points).astype(np.float32))
            pieces = [MapCloud(elsewhere, np.ones((500, 3), np.uint8), np.zeros(500, "f4")), moved]
            trajectory = Trajectory(stamps_ns[3:], T @ poses[3:])  # the first scans have no pose
            return result._replace(trajectory=trajectory, pieces=iter(pieces))

    result = saved(run(passed, tmp_path, Corrected))
    assert np.array_equal(result.map["position"][:500], elsewhere)
    assert len(result.removed) == pytest.approx(len(cleaned.removed), rel=0.1)
    centre = se3.apply(T, cleaned.removed["position"].mean(0))
    assert np.allclose(result.removed["position"].mean(0), centre, atol=0.3)


def test_rays_start_where_the_lidar_was_as_it_fired(passed, cleaning):
    simulation, scan = passed[0], cleaning._rays.scans[-1]
    (T_world_imu,) = simulation.true_poses(np.array([scan.stamp_ns]))
    start_ns = [m for m in passed[1] if isinstance(m, Scan)][-1].stamp_ns
    poses = simulation.true_poses(np.array([start_ns, scan.stamp_ns]))
    truth = (poses @ simulation.rig.settings()["lidar.T_imu_lidar"])[:, :3, 3]
    assert np.linalg.norm(truth[1] - truth[0]) > 0.12
    assert np.allclose(scan.rays(T_world_imu).origins[[0, -1]], truth, atol=0.05)


@contextlib.contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_without_room_for_the_rays_the_map_is_saved_uncleaned(passed, cleaned, tmp_path):
    with files_limited_to(cleaned.map.nbytes + 400_000):
        result = saved(run(passed, tmp_path))
    assert len(result.map) == len(cleaned.map) + len(cleaned.removed)
    assert not hasattr(result, "removed")
    (warning,) = result.summary["warnings"]
    assert "will not be cleaned" in warning and str(tmp_path) in warning


def test_the_rays_give_their_room_back_before_the_disk_is_full(passed, tmp_path, monkeypatch):
    pipeline, frames = run((passed[0], []), tmp_path), []
    pipeline.sequencer.listeners.append(frames.append)
    for measurement in passed[1][:600]:
        pipeline.add(measurement)
    log = RayLog(journal := Journal())
    disk = SimpleNamespace(f_blocks=1000, f_bavail=50, f_frsize=4096)
    monkeypatch.setattr(os, "fstatvfs", lambda _: disk)
    log.add(frames[0])
    descriptor = log.scans[0].file._descriptor
    for frame in frames[1:]:
        log.add(frame)
    assert log.scans == [] and "half of the room" in journal.text("cleaning")
    with pytest.raises(OSError, match="Bad file descriptor"):
        os.fstat(descriptor)


def test_if_the_removed_points_cannot_be_written_the_map_stays_whole(passed, cleaned, tmp_path):
    pipeline = run(passed, tmp_path)
    (tmp_path / "removed.ply").mkdir()
    result = saved(pipeline)
    assert len(result.map) == len(cleaned.map) + len(cleaned.removed)
    assert "saved, but not cleaned" in result.summary["warnings"][0]
    assert not list(tmp_path.glob(".*"))
