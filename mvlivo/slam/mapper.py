"""SLAM: frames in, corrections of the odometry out."""

import time
from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.slam import tuning
from mvlivo.slam.ba.global_ba import adjust_globally
from mvlivo.slam.ba.window import Window, WindowFrame, plane_thickness
from mvlivo.slam.backend_frame import BackendFrame
from mvlivo.slam.corrections import Corrections, ScanPose, Status, interpolate_corrections
from mvlivo.slam.graph import LOOP, PROVEN_LOOP, Graph
from mvlivo.slam.keyframe import Keyframe, make_keyframe, middle
from mvlivo.slam.loops.loop_closer import LoopCloser
from mvlivo.slam.loops.places import poses_agree


class MappingResult(NamedTuple):
    corrections: Corrections  # whose anchors are this run's keyframes
    keyframes: list[Keyframe]  # of this run, which are the graph's last nodes
    graph: Graph
    loops: np.ndarray  # (N, 2, 3): the ends of this run's
    facts: dict[str, object]


class Mapper:
    def __init__(self, config: Config, keyframes: list[Keyframe], graph: Graph) -> None:
        """Starts from the keyframes and the graph of earlier runs, if there are any."""
        self.closer = LoopCloser(keyframes, graph, config.map.voxel_size_m)
        self.local_poses: list[np.ndarray] = []  # of this run's keyframes, as the window has them
        self._config, self._window = config, Window(config, np.eye(4))
        self._segment, self._start_faults = 0, dict[int, str]()
        self._waiting: list[WindowFrame] = []  # settled, and not yet in a keyframe
        self._path: list[ScanPose] = []
        self.anchors: list[ScanPose] = []  # each keyframe's middle scan

    def add(self, frame: BackendFrame) -> Status:
        if frame.segment != self._segment:
            self.finish()
            self._window = Window(self._config, self._window.T_local_odom)
            self._segment = frame.segment
        self._settle(self._window.add(frame))
        graph, T_map_odom = self.closer.graph, self._window.T_local_odom
        if self.anchors:
            T_map_odom = graph.poses[-1] @ np.linalg.inv(self.local_poses[-1]) @ T_map_odom
        return Status(T_map_odom, f"loops closed: {len(self._loops(graph))}")

    def finish(self) -> None:
        """Use the scans that still wait. The segment ends with them."""
        self._settle(self._window.finish())
        if self._waiting:
            self._add_keyframe()

    def result(self) -> MappingResult | None:
        """Adjust a copy of the whole map; the run can go on. None before the first keyframe."""
        if not self.anchors:
            return None
        keyframes, first, began = self.closer.places.keyframes, self.closer.first, time.monotonic()
        sizes = self._config.map.voxel_size_m, plane_thickness(self._config)
        graph = adjust_globally(keyframes, self.closer.graph, first, *sizes)
        facts = self._facts(graph) | {"global_ba_s": round(time.monotonic() - began, 2)}
        path = [*self._path, *map(ScanPose.of, self._window.scans)]
        T_map_local = graph.poses[first:] @ np.linalg.inv(self.local_poses)
        loops = self._loops(graph)
        ends = graph.poses[np.column_stack([loops["first"], loops["second"]])][..., :3, 3]
        return MappingResult(
            interpolate_corrections(path, self.anchors, T_map_local),
            keyframes[first:],
            graph,
            ends,
            facts,
        )

    def _settle(self, scans: list[WindowFrame]) -> None:
        if scans:
            self._start_faults[self._segment] = self._window.start_fault
        self._path += map(ScanPose.of, scans)
        self._waiting += scans
        if len(self._waiting) >= tuning.KEYFRAME_SCANS:
            self._add_keyframe()

    def _add_keyframe(self) -> None:
        scans, self._waiting = self._waiting, []
        anchor = ScanPose.of(middle(scans))
        last = self.anchors[-1] if self.anchors else None
        follows = last is not None and last.segment == anchor.segment
        spacing = tuning.KEYFRAME_SPACING_M, tuning.KEYFRAME_SPACING_DEG
        if last and follows and poses_agree(last.T_local_imu, anchor.T_local_imu, *spacing):
            return
        keyframe, T_local_keyframe = make_keyframe(scans, self._config)
        self.closer.add(keyframe, T_local_keyframe, follows)
        self.anchors.append(anchor)
        self.local_poses.append(T_local_keyframe)

    def _loops(self, graph: Graph) -> np.ndarray:
        edges = graph.edges[graph.edges["second"] >= self.closer.first]
        return edges[np.isin(edges["kind"], (LOOP, PROVEN_LOOP))]

    def _facts(self, graph: Graph) -> dict[str, object]:
        first, maps = self.closer.first, graph.maps()
        segments = np.array([anchor.segment for anchor in self.anchors])
        unlinked = segments[np.isinf(graph.travel_from(first)[first:])]
        facts: dict[str, object] = {
            "keyframes": len(segments),
            "segments": len(set(segments)),
            "unlinked_segments": len(set(unlinked)),
            "start": "; ".join(
                f"not refined, as {fault}" if fault else "refined"
                for fault in self._start_faults.values()
            ),
        }
        return facts | ({"joined_atlas": bool(maps[-1] in maps[:first])} if first else {})
