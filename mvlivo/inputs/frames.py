"""The tree of fixed transforms: those of /tf_static, and those of /tf that never change."""

import math
import re
from typing import Any

import numpy as np

from mvlivo.geometry import se3, so3

_WORLD = re.compile(r"(.*[/_])?(world|map|odom|earth|utm|enu|camera_init)(_combined|_ned)?")


def is_world(frame: str) -> bool:
    """Whether it has a name that, by custom, stays behind as the robot moves."""
    return bool(_WORLD.fullmatch(frame.lower()))


def pose_of(link: Any) -> np.ndarray | None:
    """That of a TransformStamped, or None if it is malformed."""
    q, t = link.transform.rotation, link.transform.translation
    quaternion, translation = np.array([q.x, q.y, q.z, q.w]), np.array([t.x, t.y, t.z])
    if not (abs(math.hypot(*quaternion) - 1) < 0.01 and math.hypot(*translation) < 1e9):
        return None
    return se3.pose(so3.from_quaternion_xyzw(quaternion), translation)


class FrameTree:
    def __init__(self) -> None:
        self.links: dict[str, tuple[str, np.ndarray]] = {}  # child: parent, T_parent_child
        self.moving: dict[str, str] = {}  # child: parent, for links of /tf that are not fixed
        self.malformed: dict[str, str] = {}  # the same, for links that are no rigid transform
        self.from_tf: set[str] = set()  # the children of the fixed links that came on /tf

    def add(self, tf_message: Any, is_static: bool = True) -> None:
        for link in tf_message.transforms:
            parent, child = link.header.frame_id.lstrip("/"), link.child_frame_id.lstrip("/")
            if (T_parent_child := pose_of(link)) is None:
                self.malformed[child] = parent
                continue
            if is_static:
                self.links[child] = parent, T_parent_child
                self.from_tf.discard(child)
            elif child not in self.moving and (child in self.from_tf or child not in self.links):
                _, before = self.links.setdefault(child, (parent, T_parent_child))
                self.from_tf.add(child)
                if is_world(parent) or not np.allclose(before, T_parent_child, 0, 1e-6):
                    self.moving[child] = self.links.pop(child)[0]
                    self.from_tf.remove(child)

    def transform(self, target: str, source: str) -> np.ndarray | None:
        """T_target_source, or None if nothing links the two."""
        (root, T_root_target), (other_root, T_root_source) = map(self._to_root, (target, source))
        return se3.inverse(T_root_target) @ T_root_source if root and root == other_root else None

    def neighbours(self, frame: str) -> dict[str, np.ndarray]:
        """T_frame_other for every frame that is linked to it."""
        names = {*self.links, *(parent for parent, _ in self.links.values())}
        found = {name: self.transform(frame, name) for name in sorted(names)}
        return {name: T for name, T in found.items() if T is not None}

    def root(self, frame: str) -> str:
        return self._to_root(frame)[0]

    def rests_on_tf(self, frame: str, other: str) -> bool:
        """Whether a link that came on /tf lies between the two frames."""
        static = FrameTree()
        static.links = {
            child: link for child, link in self.links.items() if child not in self.from_tf
        }
        return self.root(frame) == self.root(other) and static.root(frame) != static.root(other)

    def bridge(self, frame: str, other: str, links: dict[str, str]) -> tuple[str, str] | None:
        """The parent and child of one of these `links`, if only they would join the two frames."""

        def way_up(start: str) -> list[str]:
            roots = [self.root(start)]
            while roots[-1] in links and len(roots) <= len(links):
                roots.append(self.root(links[roots[-1]]))
            return roots

        one, two = way_up(frame), way_up(other)
        if one[0] == two[0] or one[-1] != two[-1]:
            return None
        child = two[0] if one[0] in two else one[0]
        return links[child], child

    def _to_root(self, frame: str) -> tuple[str, np.ndarray]:
        frame, T, visited = frame.lstrip("/"), np.eye(4), set()
        while frame in self.links and frame not in visited:
            visited.add(frame)
            frame, T_parent_child = self.links[frame]
            T = T_parent_child @ T
        return frame, T
