"""The tree of static transforms."""

import math
from typing import Any

import numpy as np

from mvlivo.geometry import se3, so3


class FrameTree:
    def __init__(self) -> None:
        self._links: dict[str, tuple[str, np.ndarray]] = {}  # child: parent, T_parent_child

    def add(self, tf_message: Any) -> None:
        for link in tf_message.transforms:
            q, t = link.transform.rotation, link.transform.translation
            quaternion, translation = np.array([q.x, q.y, q.z, q.w]), np.array([t.x, t.y, t.z])
            if abs(math.hypot(*quaternion) - 1) < 0.01 and math.hypot(*translation) < 1e9:
                T_parent_child = se3.pose(so3.from_quaternion_xyzw(quaternion), translation)
                parent = link.header.frame_id.lstrip("/")
                self._links[link.child_frame_id.lstrip("/")] = parent, T_parent_child

    def transform(self, target: str, source: str) -> np.ndarray | None:
        """T_target_source, or None if nothing links the two."""
        (root, T_root_target), (other_root, T_root_source) = map(self._to_root, (target, source))
        return se3.inverse(T_root_target) @ T_root_source if root and root == other_root else None

    def root(self, frame: str) -> str:
        return self._to_root(frame)[0]

    def _to_root(self, frame: str) -> tuple[str, np.ndarray]:
        frame, T, visited = frame.lstrip("/"), np.eye(4), set()
        while frame in self._links and frame not in visited:
            visited.add(frame)
            frame, T_parent_child = self._links[frame]
            T = T_parent_child @ T
        return frame, T
