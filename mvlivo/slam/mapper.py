"""SLAM: frames in, corrections of the odometry out."""

import time
from bisect import bisect_right
from collections import deque
from typing import NamedTuple

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3
from mvlivo.geometry.earth import Georeference
from mvlivo.measurements import GnssFix
from mvlivo.odometry.lio.calibration import LidarState, is_notable
from mvlivo.slam import tuning
from mvlivo.slam.ba.global_ba import adjust_globally
from mvlivo.slam.ba.window import plane_thickness
from mvlivo.slam.backend_frame import BackendFrame
from mvlivo.slam.corrections import (
    Corrections,
    ScanPose,
    Status,
    interpolate_corrections,
    keep_bounded,
)
from mvlivo.slam.fixes import FixQueue
from mvlivo.slam.georeferencing import place_on_earth
from mvlivo.slam.graph import Graph
from mvlivo.slam.keyframe import Keyframe
from mvlivo.slam.local_mapper import LocalKeyframe, LocalMapper
from mvlivo.slam.loops.loop_closer import LoopCloser


class MappingResult(NamedTuple):
    corrections: Corrections  # whose anchors are nodes of the graph
    keyframes: list[Keyframe]  # of this run, which are the graph's last nodes
    graph: Graph
    loops: np.ndarray  # (N, 2, 3): the ends of this run's
    facts: dict[str, object]
    georeference: Georeference | None


class Progress(NamedTuple):
    """What a stretch of a run gave the loop closer. A killed run is recovered from these."""

    made: list[LocalKeyframe]
    path: list[ScanPose]
    fixes: list[GnssFix]
    gravity: dict[int, np.ndarray]
    recalibrated_ns: float
    rise: float  # of the beams, in rad


class Mapper:
    def __init__(self, config: Config, keyframes: list[Keyframe], graph: Graph) -> None:
        """Starts from the keyframes and the graph of earlier runs, if there are any."""
        self.closer = LoopCloser(keyframes, graph, config.map.voxel_size_m, plane_thickness(config))
        self._config, self._local, self._fixes = config, LocalMapper(config), FixQueue(config)
        self._anchors: list[ScanPose] = []  # one for each of the closer's ties
        self._lidars: dict[str, LidarState] = {}  # as the trusted keyframes have them
        self._gravity: dict[int, np.ndarray] = {}  # the odometry's latest, by segment
        self._recalibrated_ns, self._elevation = -np.inf, 0.0
        self._georeference: Georeference | None = None
        self._georeference_due = 0.0  # the count of anchors and fixes at which it is renewed
        self._progress: Progress | None = None  # kept only for who asks for it

    def add(self, frame: BackendFrame) -> Status:
        self._fixes.add(frame.fixes)
        if self._progress is not None:
            self._progress.fixes.extend(frame.fixes)
        self._gravity[frame.segment] = frame.state.gravity
        self._follow_calibration(frame)
        self._take(self._local.add(frame))
        graph, T_map_odom = self.closer.graph, self._local.window.T_local_odom
        if self._anchors:
            node, T_node_local, _ = self.closer.ties[-1]
            T_map_odom = graph.poses[node] @ T_node_local @ T_map_odom
        loops = self.closer.loops
        return Status(T_map_odom, f"loops closed: {loops}", False, self._georeference, loops)

    def take_progress(self) -> Progress | None:
        """Since the last call. The first one starts the keeping."""
        taken, path = self._progress, self._local.path
        self._progress = Progress([], path[-1:], [], {}, -np.inf, 0.0)
        if taken is None:
            return None
        last = taken.path[0].number if taken.path else -1
        return taken._replace(
            path=path[bisect_right(path, last, key=lambda scan: scan.number) :],
            gravity=dict(self._gravity),
            recalibrated_ns=self._recalibrated_ns,
        )

    def replay(self, progress: Progress) -> None:
        self._gravity |= progress.gravity
        self._recalibrated_ns, path = progress.recalibrated_ns, deque(progress.path)
        if progress.rise:
            self.closer.revise(lambda each: each.raised(progress.rise))
        self._fixes.add(progress.fixes)
        for each in progress.made:
            while path and path[0].number <= each.anchor.number + tuning.KEYFRAME_SCANS // 2:
                self._local.path.append(path.popleft())
            self._take([each])
        self._local.path += path

    def corrections(self, graph: Graph) -> tuple[Corrections, np.ndarray]:
        """Under these poses of the keyframes. Also the two ends of each loop."""
        nodes, T_node_local, looped = map(np.array, zip(*self.closer.ties, strict=True))
        path = [*self._local.path, *map(ScanPose.of, self._local.window.scans)]
        T_map_local = graph.poses[nodes] @ T_node_local
        corrections = interpolate_corrections(path, self._anchors, T_map_local)
        spots = T_map_local @ [anchor.T_local_imu for anchor in self._anchors]
        loops = np.stack([graph.poses[looped], spots], axis=1)[looped >= 0, :, :3, 3]
        return corrections._replace(anchors=nodes[corrections.anchors]), loops

    def finish(self) -> None:
        self._take(self._local.finish())

    def result(self) -> MappingResult | None:
        """Adjust a copy of the whole map; the run can go on. None before the first keyframe."""
        if not self._anchors:
            return None
        keyframes, first, began = self.closer.places.keyframes, self.closer.first, time.monotonic()
        sizes = self._config.map.voxel_size_m, plane_thickness(self._config)
        gravity = self._with_latest_gravity().nodes
        graph = adjust_globally(keyframes, self.closer.graph, first, *sizes, gravity)
        nodes = np.array([tie.node for tie in self.closer.ties])
        georeference = place_on_earth(graph, nodes[-1])
        facts = self._facts(graph, nodes) | {"global_ba_s": round(time.monotonic() - began, 2)}
        corrections, loops = self.corrections(graph)
        return MappingResult(corrections, keyframes[first:], graph, loops, facts, georeference)

    def _with_latest_gravity(self) -> Graph:
        """The filter's gravity is a mean over its whole segment, in a world that tilts a little as
        it goes. So it levels all the segment's keyframes together, and none of them alone."""
        graph, sigmas = self.closer.graph.copy(), dict[int, float]()
        for anchor, (node, T_node_local, _) in zip(
            self._anchors[::-1], self.closer.ties[::-1], strict=True
        ):
            if node >= self.closer.first and self._config.mode != "lo":
                T_node_odom = T_node_local @ anchor.T_local_imu @ se3.inverse(anchor.T_odom_imu)
                down = T_node_odom[:3, :3] @ self._gravity[anchor.segment]
                sigma = sigmas.setdefault(anchor.segment, graph.nodes["tilt_sigma"][node])
                graph.nodes["up"][node], graph.nodes["tilt_sigma"][node] = (
                    -down / np.linalg.norm(down),
                    sigma,
                )
        return graph

    def _follow_calibration(self, frame: BackendFrame) -> None:
        for name in self._config.lidars:
            change = (now := frame.state.blocks[name]).minus(self._lidars.setdefault(name, now))
            if is_notable(change / tuning.RECALIBRATION_FACTOR):
                self._lidars[name], self._recalibrated_ns = now, frame.stamp_ns
        lidar, up = frame.state.blocks["lidar"], frame.state.R_world_imu[2]
        rise, cosine = lidar.elevation - self._elevation, up @ lidar.R_imu_lidar[:, 2]
        is_level = abs(cosine) > tuning.LEVEL_LIDAR_COSINE and len(self._lidars) == 1
        if abs(rise) > tuning.ELEVATION_STEP_RAD and is_level:
            self._elevation = lidar.elevation
            self.closer.revise(lambda each: each.raised(rise * cosine))
            if self._progress is not None:
                self._progress = self._progress._replace(rise=self._progress.rise + rise * cosine)

    def _take(self, made: list[LocalKeyframe]) -> None:
        if self._progress is not None:
            self._progress.made.extend(made)
        for keyframe, T_local_keyframe, anchor, step_variances in made:
            self.closer.add(keyframe, T_local_keyframe, step_variances)
            self._anchors.append(anchor)
            if anchor.stamp_ns < self._recalibrated_ns + tuning.RECALIBRATION_S * 1e9:
                self.closer.revise(lambda each: each._replace(degenerate=np.eye(6)))
        if not self._anchors:
            return
        keep_bounded(self._anchors, self.closer.ties)
        graph, (node, T_node_local, _) = self.closer.graph, self.closer.ties[-1]
        self._fixes.attach(graph, node, T_node_local, self._local.path, self._anchors[-1])
        count = len(self._anchors) + len(graph.fixes)
        if len(graph.fixes) and count >= self._georeference_due:
            self._georeference_due = count + 1 + tuning.GNSS_RENEWAL_SHARE * len(graph.nodes)
            if (found := place_on_earth(bent := graph.copy(), node)) is not None:
                T_bent_map = bent.poses[node] @ se3.inverse(graph.poses[node])
                found = found._replace(T_enu_world=found.T_enu_world @ T_bent_map)
            self._georeference = found

    def _facts(self, graph: Graph, nodes: np.ndarray) -> dict[str, object]:
        first, maps = self.closer.first, graph.maps()
        segments = np.array([anchor.segment for anchor in self._anchors])
        unlinked = segments[np.isinf(graph.travel_from(first)[nodes])]
        facts: dict[str, object] = {
            "keyframes": len(graph.nodes) - first,
            "segments": len(set(segments)),
            "unlinked_segments": len(set(unlinked)),
            "loops_taken_back": self.closer.loops_taken_back,
            "start": "; ".join(
                f"not refined, as {fault}" if fault else "refined"
                for fault in self._local.start_faults.values()
            ),
        }
        if self._config.gnss.topic:
            facts["fixes"] = int((maps[graph.fixes["node"]] == maps[-1]).sum())
        return facts | ({"joined_atlas": bool(maps[-1] in maps[:first])} if first else {})
