"""Precision and recall of each loop detector, and a loop closed through injected drift.

    python benchmarks/loops.py BAG GROUND_TRUTH.tum [-c PRESET] [--earlier BAG GROUND_TRUTH.tum]

With --earlier, the keyframes are looked up in that run, and not in their own past. The ground
truth only scores what the detectors say.
"""

import argparse
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation, Slerp

from mvlivo import load_config
from mvlivo.geometry import se3
from mvlivo.inputs.opening import open_recording
from mvlivo.journal import Journal
from mvlivo.odometry.sequencer import Sequencer
from mvlivo.slam.ba.global_ba import adjust_globally
from mvlivo.slam.ba.window import plane_thickness
from mvlivo.slam.backend_frame import BackendFrameBuilder
from mvlivo.slam.graph import Graph
from mvlivo.slam.keyframe import Keyframe
from mvlivo.slam.local_mapper import LocalMapper
from mvlivo.slam.loops.loop_closer import LoopCloser
from mvlivo.slam.loops.places import PlaceDatabase, poses_agree

# A keyframe should be found if an eligible one lies this near, and has this share of its points.
REVISIT_M, REVISIT_OVERLAP = 10.0, 0.4
SAME_PLACE_M = 30.0  # a proposal is right if the two are this near
RIGHT_POSE = 0.3, 1.0  # metres and degrees, for a verified match
DRIFT_M = 20.0


class Run:
    """A recording's keyframes, with the window's pose and the true pose of each."""

    def __init__(self, bag: Path, truth: Path, preset: str | None) -> None:
        journal, made = Journal(), []
        with open_recording([bag], load_config(preset), journal) as recording:
            sequencer = Sequencer(recording.config, journal)
            self.config, mapper = sequencer.config, LocalMapper(sequencer.config)
            builder = BackendFrameBuilder(sequencer.queue.imu, self.config.imu)
            sequencer.listeners.append(lambda frame: made.extend(mapper.add(builder.build(frame))))
            for _, measurement in recording.read():
                sequencer.add(measurement)
            sequencer.finish()
        self.keyframes, local, anchors, self.variances = zip(*made, *mapper.finish(), strict=True)
        self.local = np.array(local)
        self.sizes = self.config.map.voxel_size_m, plane_thickness(self.config)
        table = np.loadtxt(truth)
        times = np.array([anchor.stamp_ns * 1e-9 for anchor in anchors])
        rotations = Slerp(table[:, 0], Rotation.from_quat(table[:, 4:]))(times).as_matrix()
        spots = np.column_stack([np.interp(times, table[:, 0], table[:, k]) for k in (1, 2, 3)])
        T_local_imu = np.array([anchor.T_local_imu for anchor in anchors])
        self.true = (
            np.array(list(map(se3.pose, rotations, spots)))
            @ np.linalg.inv(T_local_imu)
            @ self.local
        )


def overlap(query: Keyframe, stored: Keyframe, T_stored_query: np.ndarray, reach: float) -> float:
    gaps = KDTree(stored.cloud).query(se3.apply(T_stored_query, query.cloud[::4]))[0]
    return float((gaps < reach).mean())


def score_detectors(run: Run, earlier: Run | None) -> None:
    stored, voxel_size = earlier or run, run.sizes[0]
    closer = LoopCloser([], Graph(), *run.sizes)
    places = PlaceDatabase(list(stored.keyframes), voxel_size)
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    revisits = found = 0
    for query, local, variances, true in zip(
        run.keyframes, run.local, run.variances, run.true, strict=True
    ):
        allowed, predicted, _ = closer.append(query, local, variances)
        if earlier:
            allowed, predicted = np.arange(len(stored.keyframes)), {}
        T_stored_query = np.linalg.inv(stored.true) @ true
        distances = np.linalg.norm(T_stored_query[:, :3, 3], axis=1)
        revisit = any(
            overlap(query, stored.keyframes[i], T_stored_query[i], 0.8 * voxel_size)
            > REVISIT_OVERLAP
            for i in allowed[distances[allowed] < REVISIT_M]
        )
        is_found = False
        for candidate in places.candidates(query, allowed, predicted):
            near = distances[candidate.node] < SAME_PLACE_M
            match = places.verify(query, candidate, predicted.get(candidate.node))
            right = bool(match and poses_agree(match[1], T_stored_query[match.node], *RIGHT_POSE))
            is_found |= right
            counts[candidate.detector].update(
                proposed=1,
                near=int(near),
                near_at_revisit=int(near and revisit),
                verified=int(match is not None),
                right=int(right),
                right_at_revisit=int(right and revisit),
            )
        revisits, found = revisits + revisit, found + (revisit and is_found)
    print(f"{len(run.keyframes)} keyframes, {revisits} at a revisit, {found} of those found")
    for detector, count in sorted(counts.items()):
        print(
            f"{detector:13} proposed: precision {count['near']}/{count['proposed']}, recall "
            f"{count['near_at_revisit']}/{revisits}; verified: precision {count['right']}/"
            f"{count['verified']}, recall {count['right_at_revisit']}/{revisits}"
        )


def close_through_drift(run: Run) -> None:
    """Shift the window's poses ever farther, to DRIFT_M at the last keyframe."""
    drifted, closer = run.local.copy(), LoopCloser([], Graph(), *run.sizes)
    drifted[:, :3, 3] += np.linspace(0, DRIFT_M, len(drifted))[:, None] * (0.6, 0.78, 0.18)
    for step in zip(run.keyframes, drifted, run.variances, strict=True):
        closer.add(*step)
    final = adjust_globally(closer.places.keyframes, closer.graph, 0, *run.sizes)
    nodes, T_node_local, _ = map(np.array, zip(*closer.ties, strict=True))
    print(f"With drift: {closer.loops} loops")
    stages = {"drifted": drifted}
    for name, graph in (("pose graph", closer.graph), ("global BA", final)):
        stages[name] = graph.poses[nodes] @ T_node_local @ drifted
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
