"""Precision and recall of each loop detector, and a loop closed through injected drift.

    python benchmarks/loops.py BAG GROUND_TRUTH.tum [-c PRESET] [--earlier BAG GROUND_TRUTH.tum]

With --earlier, the keyframes are looked up in that run, and not in their own past. The ground
truth only scores what the detectors say.
"""

import argparse
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from mvlivo import load_config
from mvlivo.geometry import se3
from mvlivo.inputs.opening import open_recording
from mvlivo.journal import Journal
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.slam.ba.global_ba import adjust_globally
from mvlivo.slam.ba.window import plane_thickness
from mvlivo.slam.backend_frame import BackendFrameBuilder
from mvlivo.slam.graph import ODOMETRY, Graph
from mvlivo.slam.loops.loop_closer import LoopCloser
from mvlivo.slam.loops.places import PlaceDatabase, poses_agree
from mvlivo.slam.mapper import Mapper

REVISIT_M = 10.0  # a keyframe this near an eligible one should be found
SAME_PLACE_M = 30.0  # a proposal is right if the two are this near
RIGHT_POSE = 0.3, 1.0  # metres and degrees, for a verified match
DRIFT_M = 20.0


class Run:
    """A recording's keyframes, with the window's pose and the true pose of each."""

    def __init__(self, bag: Path, truth: Path, preset: str | None) -> None:
        journal = Journal()
        with open_recording([bag], load_config(preset), journal) as recording:
            sequencer = Sequencer(recording.config, journal, lambda _: None)
            self.config, mapper = sequencer.config, Mapper(sequencer.config, [], Graph())
            builder = BackendFrameBuilder(sequencer.queue.imu, self.config.imu)
            sequencer.listeners.append(lambda odometry: mapper.add(builder.build(odometry)))
            for _, measurement in recording.read():
                sequencer.add(measurement)
            sequencer.finish()
            mapper.finish()
        self.keyframes, self.local = mapper.closer.places.keyframes, np.array(mapper.local_poses)
        table = np.loadtxt(truth)
        times = np.array([anchor.stamp_ns * 1e-9 for anchor in mapper.anchors])
        rotations = Slerp(table[:, 0], Rotation.from_quat(table[:, 4:]))(times).as_matrix()
        spots = np.column_stack([np.interp(times, table[:, 0], table[:, k]) for k in (1, 2, 3)])
        T_local_imu = np.array([anchor.T_local_imu for anchor in mapper.anchors])
        self.true = (
            np.array(list(map(se3.pose, rotations, spots)))
            @ np.linalg.inv(T_local_imu)
            @ self.local
        )


def score_detectors(run: Run, earlier: Run | None) -> None:
    stored, voxel_size = earlier or run, run.config.map.voxel_size_m
    closer, places = (
        LoopCloser([], Graph(), voxel_size),
        PlaceDatabase(stored.keyframes, voxel_size),
    )
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    revisits = 0
    for query, local, true in zip(run.keyframes, run.local, run.true, strict=True):
        allowed, predicted, _ = closer.append(query, local, follows=len(closer.graph.nodes) > 0)
        if earlier:
            allowed, predicted = np.arange(len(stored.keyframes)), {}
        T_stored_query = np.linalg.inv(stored.true) @ true
        distances = np.linalg.norm(T_stored_query[:, :3, 3], axis=1)
        revisit = bool((distances[allowed] < REVISIT_M).any())
        revisits += revisit
        for candidate in places.candidates(query, allowed, predicted):
            near = distances[candidate.node] < SAME_PLACE_M
            match = places.verify(query, candidate, predicted.get(candidate.node))
            right = bool(match and poses_agree(match[1], T_stored_query[match.node], *RIGHT_POSE))
            counts[candidate.detector].update(
                proposed=1,
                near=int(near),
                near_at_revisit=int(near and revisit),
                verified=int(match is not None),
                right=int(right),
                right_at_revisit=int(right and revisit),
            )
    print(f"{len(run.keyframes)} keyframes, {revisits} at a revisit")
    for detector, count in sorted(counts.items()):
        print(
            f"{detector:13} proposed: precision {count['near']}/{count['proposed']}, recall "
            f"{count['near_at_revisit']}/{revisits}; verified: precision {count['right']}/"
            f"{count['verified']}, recall {count['right_at_revisit']}/{revisits}"
        )


def close_through_drift(run: Run) -> None:
    """Shift the window's poses ever farther, to DRIFT_M at the last keyframe."""
    drifted, voxel_size = run.local.copy(), run.config.map.voxel_size_m
    drifted[:, :3, 3] += np.linspace(0, DRIFT_M, len(drifted))[:, None] * (0.6, 0.78, 0.18)
    closer = LoopCloser([], Graph(), voxel_size)
    for number, (keyframe, pose) in enumerate(zip(run.keyframes, drifted, strict=True)):
        closer.add(keyframe, pose, follows=number > 0)
    final = adjust_globally(run.keyframes, closer.graph, 0, voxel_size, plane_thickness(run.config))
    print(f"With drift: {(closer.graph.edges['kind'] != ODOMETRY).sum()} loops")
    stages = {"drifted": drifted, "pose graph": closer.graph.poses, "global BA": final.poses}
    for name, poses in stages.items():
        ours, true = (path[:, :3, 3] - path[:, :3, 3].mean(0) for path in (poses, run.true))
        errors = Rotation.align_vectors(true, ours)[0].apply(ours) - true
        print(f"  {name}: ATE {np.sqrt((errors**2).sum(1).mean()):.4f} m")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bag", type=Path)
    parser.add_argument("truth", type=Path)
    parser.add_argument("-c", dest="preset")
    parser.add_argument("--earlier", type=Path, nargs=2)
    given = parser.parse_args()
    this = Run(given.bag, given.truth, given.preset)
    score_detectors(this, given.earlier and Run(*given.earlier, given.preset))
    if not given.earlier:
        close_through_drift(this)
