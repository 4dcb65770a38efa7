"""Brisk laps of a courtyard, for the tests of SLAM and localisation."""

import functools
import json

import numpy as np
from runs import Walked

from mvlivo import Config
from mvlivo.geometry import se3
from mvlivo.journal import Journal
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.results.folder import ResultFolder
from mvlivo.runtime.pipeline import Pipeline, open_backend
from mvlivo.sim.motion import Walk
from mvlivo.sim.simulation import Rig, Simulation
from mvlivo.slam.backend_frame import BackendFrameBuilder
from mvlivo.slam.graph import Graph
from mvlivo.slam.local_mapper import LocalMapper
from mvlivo.slam.mapper import Mapper

RIG = Rig(size=(160, 120), K=(105, 105, 80, 60))


@functools.cache
def lap():
    """Once round and a half."""
    return Walked.record(Simulation(1, RIG, Walk(speed=3.0, rest_s=0.0)), 16.0)


@functools.cache
def way_back(seed=1):
    """The other way round, on a wider ring, from another start. Seed 1 is the lap's world."""
    walk = Walk(speed=-2.5, rest_s=-6.0, radius=5.7)
    return Walked.record(Simulation(seed, RIG, walk), 7.0)


def configured(**settings):
    overrides = {key.replace("__", "."): value for key, value in settings.items()}
    return Config().updated(RIG.settings() | overrides)


def frames_of(walked, until=99, **settings):
    sequencer, frames = Sequencer(configured(**settings), Journal()), []
    builder = BackendFrameBuilder(sequencer.queue.imu, sequencer.config.imu)
    sequencer.listeners.append(lambda odometry: frames.append(builder.build(odometry)))
    for _, item in walked.until(until):
        sequencer.add(item)
    sequencer.finish()
    return frames


def run_to_folder(events, folder, **settings):
    """Returns the summary."""
    config = configured(**settings)
    with open_backend(config, live=False) as backend:
        pipeline = Pipeline(config, Journal(), ResultFolder(folder), backend)
        for _, item in events:
            pipeline.add(item)
        pipeline.finish()
        return json.loads((pipeline.snapshot()() / "summary.json").read_text())


def read_positions(path):
    table = np.loadtxt(path)
    return np.round(table[:, 0] * 1e9).astype(np.int64), table[:, 1:4]


def T_map_world(folder):
    """The frame of a result of the lap, by a rigid fit to the truth."""
    stamps_ns, positions = read_positions(folder / "trajectory.tum")
    true = lap().simulation.true_poses(stamps_ns)[:, :3, 3]
    left, _, right = np.linalg.svd((positions - positions.mean(0)).T @ (true - true.mean(0)))
    R = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
    return se3.pose(R, positions.mean(0) - R @ true.mean(0))


def worst_error(walked, stamps_ns, positions, T_map_world):
    """With no alignment of its own."""
    true = (T_map_world @ walked.simulation.true_poses(np.asarray(stamps_ns)))[:, :3, 3]
    return np.linalg.norm(positions - true, axis=1).max()


class MappedWalk:
    """A walk's keyframes, with the window's pose and the true pose of each."""

    def __init__(self, walked, **settings):
        self.mapper = LocalMapper(configured(**settings))
        made = [each for frame in frames_of(walked, **settings) for each in self.mapper.add(frame)]
        keyframes, local, anchors, _ = zip(*made, *self.mapper.finish(), strict=True)
        self.keyframes, self.local = list(keyframes), np.array(local)
        stamps_ns = np.array([anchor.stamp_ns for anchor in anchors])
        T_local_imu = np.array([anchor.T_local_imu for anchor in anchors])
        self.true = (
            walked.simulation.true_poses(stamps_ns) @ np.linalg.inv(T_local_imu) @ self.local
        )


def keyframes_and_graph(frames):
    mapper = Mapper(configured(mode="lio"), [], Graph())
    for frame in frames:
        mapper.add(frame)
    mapper.finish()
    result = mapper.result()
    return result.keyframes, result.graph


def side_by_side(first, second):
    """One graph of two maps that nothing links."""
    edges = second.edges.copy()
    for end in ("first", "second"):
        edges[end] += len(first.nodes)
    return Graph(np.append(first.nodes, second.nodes), np.append(first.edges, edges))
