"""Satellite fixes wait here until the window has settled the poses around them."""

from bisect import bisect_left
from collections import deque

import numpy as np

from mvlivo.config.schema import Config
from mvlivo.geometry import se3
from mvlivo.measurements import GnssFix
from mvlivo.slam import tuning
from mvlivo.slam.corrections import ScanPose
from mvlivo.slam.graph import FIX, Graph


class FixQueue:
    def __init__(self, config: Config) -> None:
        self._antenna = np.append(config.gnss.antenna_m or (0, 0, 0), 1)
        if config.mode == "lo" and config.lidar.T_imu_lidar:  # the poses are the LiDAR's
            self._antenna = se3.inverse(se3.from_values(config.lidar.T_imu_lidar)) @ self._antenna
        self._waiting: deque[GnssFix] = deque(maxlen=100)
        self._last_ns = -np.inf

    def add(self, fixes: list[GnssFix]) -> None:
        for fix in fixes:
            is_due = abs(fix.stamp_ns - self._last_ns) > 0.95e9 * tuning.GNSS_SPACING_S
            if is_due and np.isfinite(fix.place[0]):
                self._waiting.append(fix)
                self._last_ns = fix.stamp_ns

    def attach(
        self,
        graph: Graph,
        node: int,
        T_node_local: np.ndarray,
        path: list[ScanPose],
        anchor: ScanPose,
    ) -> None:
        """Give the node those that `path` has passed. A gap in the path costs its fixes."""
        for _ in range(len(self._waiting)):
            stamp_ns, place, sigmas = fix = self._waiting.popleft()
            if stamp_ns > path[-1].stamp_ns:  # it must not block the others, as it may be wild
                self._waiting.append(fix)
                continue
            after = bisect_left(path, stamp_ns, key=lambda scan: scan.stamp_ns)
            early, late = path[after - 1], path[after]
            span_ns = late.stamp_ns - early.stamp_ns
            if (
                0 < span_ns < tuning.GNSS_LONGEST_GAP_S * 1e9
                and early.segment == late.segment == anchor.segment
                and (graph.fixes["node"] == node).sum() < tuning.GNSS_FIXES_A_NODE
            ):
                share = (stamp_ns - early.stamp_ns) / span_ns
                T_local_imu = (1 - share) * early.T_local_imu + share * late.T_local_imu
                sigmas = np.where(sigmas > 0, sigmas, tuning.GNSS_UNKNOWN_SIGMAS_M)
                row = node, (T_node_local @ T_local_imu @ self._antenna)[:3], place, sigmas
                graph.fixes = np.append(graph.fixes, np.array([row], FIX))
