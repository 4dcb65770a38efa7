"""The keyframes' poses, the edges between them and their satellite fixes, as plain arrays."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import coo_array, csgraph

# A guess joins the segments around a restart. A confirmed loop was found several times over.
ODOMETRY, LOOP, CONFIRMED_LOOP, GUESS = range(4)

NODE = np.dtype([("pose", "<f8", (4, 4)), ("up", "<f8", 3), ("tilt_sigma", "<f8")])
EDGE = np.dtype(
    [
        ("first", "<i8"),
        ("second", "<i8"),
        ("T_first_second", "<f8", (4, 4)),
        ("sigmas", "<f8", 6),  # rotation, then position
        ("kind", "<i8"),
    ]
)


FIX = np.dtype(
    [
        ("node", "<i8"),
        ("antenna", "<f8", 3),  # in the node's frame
        ("place", "<f8", 3),  # geodetic
        ("sigmas", "<f8", 3),  # to east, north and up
    ]
)


@dataclass
class Graph:
    nodes: np.ndarray = field(default_factory=lambda: np.zeros(0, NODE))
    edges: np.ndarray = field(default_factory=lambda: np.zeros(0, EDGE))
    fixes: np.ndarray = field(default_factory=lambda: np.zeros(0, FIX))

    @property
    def poses(self) -> np.ndarray:
        return self.nodes["pose"]

    @property
    def measured(self) -> np.ndarray:
        return self.edges[self.edges["kind"] != GUESS]

    def copy(self) -> "Graph":
        return Graph(self.nodes.copy(), self.edges.copy(), self.fixes.copy())

    def link(self, *fields: object) -> None:
        self.edges = np.append(self.edges, np.array([fields], EDGE))

    def only(self, is_kept: np.ndarray) -> "Graph":
        """With these nodes, which are numbered anew."""
        edges = self.edges[is_kept[self.edges["first"]] & is_kept[self.edges["second"]]]
        fixes, numbers = self.fixes[is_kept[self.fixes["node"]]], np.cumsum(is_kept) - 1
        for table, column in ((edges, "first"), (edges, "second"), (fixes, "node")):
            table[column] = numbers[table[column]]
        return Graph(self.nodes[is_kept], edges, fixes)

    def agree(self) -> None:
        """Set the edges and the up directions to the poses, so that an optimisation keeps them."""
        edges, is_measured = self.edges, self.edges["kind"] != GUESS
        agreed = np.linalg.inv(self.poses[edges["first"]]) @ self.poses[edges["second"]]
        edges["T_first_second"][is_measured] = agreed[is_measured]
        self.nodes["up"] = self.poses[:, 2, :3]

    def maps(self) -> np.ndarray:
        """A label for each node. Nodes of one label share a frame, if only by a guess."""
        return csgraph.connected_components(self._lengths(self.edges), directed=False)[1]

    def travel_from(self, node: int) -> np.ndarray:
        """Metres along the shortest measured way to each node; infinite where there is none."""
        return csgraph.dijkstra(self._lengths(self.measured), directed=False, indices=node)

    def _lengths(self, edges: np.ndarray) -> coo_array:
        lengths = np.linalg.norm(edges["T_first_second"][:, :3, 3], axis=1) + 1e-3
        ends = edges["first"].astype(np.int32), edges["second"].astype(np.int32)
        return coo_array((lengths, ends), (len(self.nodes),) * 2).tocsr()
