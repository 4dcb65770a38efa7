"""Another node's odom -> base, to which map -> odom must fit when that node owns the link."""

from bisect import bisect_left
from collections import deque

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.inputs.frames import FrameTree, pose_of
from mvlivo.inputs.messages import RawMessage, deserialise, stamp_ns

_REACH_NS = 300_000_000  # beyond its newest transform


class OtherOdometry:
    def __init__(self, odom_frame: str, base_frame: str, tree: FrameTree) -> None:
        self._odom_frame, self._base_frame, self._tree = odom_frame.lstrip("/"), base_frame, tree
        self._poses: deque[tuple[int, np.ndarray]] = deque(maxlen=500)

    def hear(self, raw: RawMessage) -> None:
        for link in deserialise(raw).transforms:
            if link.header.frame_id.lstrip("/") == self._odom_frame:
                T, below = (
                    pose_of(link),
                    self._tree.transform(link.child_frame_id, self._base_frame),
                )
                if T is not None and below is not None:
                    while self._poses and self._poses[-1][0] >= stamp_ns(link):
                        self._poses.pop()
                    self._poses.append((stamp_ns(link), T @ below))

    def at(self, wanted_ns: int) -> np.ndarray | None:
        """T_odom_base, between two transforms or a little beyond the last."""
        poses = self._poses
        if len(poses) < 2 or not poses[0][0] <= wanted_ns < poses[-1][0] + _REACH_NS:
            return None
        after = min(max(bisect_left(poses, wanted_ns, key=lambda each: each[0]), 1), len(poses) - 1)
        (start_ns, start), (end_ns, end) = poses[after - 1], poses[after]
        share, step = (wanted_ns - start_ns) / (end_ns - start_ns), se3.inverse(start) @ end
        return start @ se3.pose(so3.exp(share * so3.log(step[:3, :3])), share * step[:3, 3])
