"""Hierarchical bundle adjustment of whole maps: keyframes within submaps, then the submaps.

It follows Voxel-SLAM's Sec. IX, and minimises the plane term of its Eq. 2.
"""

import numpy as np

from mvlivo.geometry import se3, so3
from mvlivo.slam import tuning
from mvlivo.slam.ba.association import planar_parts
from mvlivo.slam.ba.clusters import concatenated, transformed
from mvlivo.slam.ba.plane_factor import PlaneFactor, Surfaces
from mvlivo.slam.ba.relative_factor import RelativeFactor
from mvlivo.slam.ba.solver import Bundle, adjust
from mvlivo.slam.graph import CONFIRMED_LOOP, LOOP, ODOMETRY, Graph
from mvlivo.slam.keyframe import Keyframe
from mvlivo.slam.loops.smoother import Smoother


def adjust_globally(
    keyframes: list[Keyframe],
    graph: Graph,
    first: int,
    voxel_size: float,
    thickness: float,
    best_gravity: np.ndarray | None = None,
) -> Graph:
    """The graph after adjusting what the nodes from `first` on are joined to. A new map is levelled
    as a whole by `best_gravity`: the same nodes, with their verticals as known in the end."""
    graph, todo = graph.copy(), np.arange(len(graph.nodes)) >= first
    fresh = graph.edges["second"] >= first  # an atlas's own were loosened when it was stored
    confirmed = fresh & (graph.edges["kind"] == CONFIRMED_LOOP)
    graph.edges["sigmas"][confirmed] *= tuning.CONFIRMED_LOOP_LOOSENING
    parts = []
    while todo.any():
        parts.append(part := np.flatnonzero(np.isfinite(graph.travel_from(int(todo.argmax())))))
        todo[part] = False
        surfaces = [keyframes[i].surfaces for i in part]
        edges = _among(graph.measured, part)
        if (edges["kind"] != ODOMETRY).any():  # or else the window has seen all that they share
            graph.poses[part] = _adjusted(surfaces, graph.poses[part], edges, voxel_size, thickness)
            graph.poses[part] = _straightened(graph, first)[part]
    if best_gravity is not None:
        for column in ("up", "tilt_sigma"):
            graph.nodes[column] = best_gravity[column]
    for part in parts:
        if part[0] >= first:  # an atlas keeps its frame
            graph.poses[part] = _levelled(graph.nodes[part])
    graph.agree()
    return graph


def _straightened(adjusted: Graph, first: int) -> np.ndarray:
    """A real LiDAR's distortions bend a map that only its planes hold, by degrees. So the steps
    give way to each keyframe's gravity as far as they are uncertain, and the loops stay shut."""
    graph = adjusted.copy()
    graph.agree()
    graph.nodes["up"] = adjusted.nodes["up"]
    is_loop = np.isin(graph.edges["kind"], (LOOP, CONFIRMED_LOOP))
    graph.edges["kind"][is_loop] = CONFIRMED_LOOP
    graph.edges["sigmas"][is_loop] = tuning.CONFIRMED_LOOP_SIGMAS
    Smoother(graph, first)
    return graph.poses


def _adjusted(
    surfaces: list[Surfaces],
    poses: np.ndarray,
    edges: np.ndarray,
    voxel_size: float,
    thickness: float,
) -> np.ndarray:
    groups = _groups(len(poses), edges)
    if len(poses) <= tuning.GLOBAL_MAX_POSES or len(groups) == len(poses):
        bundle = Bundle(poses.copy())
        for factor in tuning.GLOBAL_THICKNESSES if len(poses) > 1 else ():
            planes = PlaneFactor(surfaces, bundle.poses, voxel_size, factor * thickness)
            adjust(bundle, [planes, _robust(edges, bundle)], tuning.ROUND_ITERATIONS)
        return bundle.poses

    # Bottom up: settle each submap among its neighbours, and make it one rigid body.
    T_submap_node, submap_of = np.empty_like(poses), np.empty(len(poses), int)
    submaps: list[Surfaces] = []
    for nodes, around in groups:
        seen = [surfaces[i] for i in around]
        settled = _adjusted(seen, poses[around], _among(edges, around), voxel_size, thickness)
        settled = settled[nodes - around[0]]
        T_submap_node[nodes] = se3.inverse(settled[0]) @ settled
        submap_of[nodes] = len(submaps)
        parts = [surfaces[i] for i in nodes]
        submaps.append(_merged(parts, T_submap_node[nodes], voxel_size, thickness))
    between = edges[submap_of[edges["first"]] != submap_of[edges["second"]]]
    between["T_first_second"] = (
        T_submap_node[between["first"]]
        @ between["T_first_second"]
        @ np.linalg.inv(T_submap_node[between["second"]])
    )
    for end in ("first", "second"):
        between[end] = submap_of[between[end]]
    # Top down: the keyframes follow their submap.
    origins = poses[[nodes[0] for nodes, _ in groups]]
    return _adjusted(submaps, origins, between, voxel_size, thickness)[submap_of] @ T_submap_node


def _groups(count: int, edges: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each submap's nodes, and these with their neighbours.

    None reaches from one run or segment into the next: the two may lie far apart, with nothing
    in the group to hold them together.
    """
    chained = edges["second"][edges["second"] == edges["first"] + 1]
    stretches = np.split(np.arange(count), np.setdiff1d(np.arange(1, count), chained))
    size, margin = tuning.SUBMAP_KEYFRAMES, tuning.SUBMAP_MARGIN_KEYFRAMES
    return [
        (stretch[i : i + size], stretch[max(i - margin, 0) : i + size + margin])
        for stretch in stretches
        for i in range(0, len(stretch), size)
    ]


def _merged(
    parts: list[Surfaces], poses: np.ndarray, voxel_size: float, thickness: float
) -> Surfaces:
    placed = concatenated(
        [transformed(seen.clusters, pose) for seen, pose in zip(parts, poses, strict=True)]
    )
    k = int(np.argmin([seen.degenerate.trace() for seen in parts]))  # its constraints hold all
    axes = np.kron(np.eye(2), poses[k, :3, :3])
    return Surfaces(
        planar_parts(placed, voxel_size, thickness), axes @ parts[k].degenerate @ axes.T
    )


def _among(edges: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The edges between these ascending nodes, with the nodes numbered from 0."""
    edges = edges[np.isin(edges["first"], nodes) & np.isin(edges["second"], nodes)]
    for end in ("first", "second"):
        edges[end] = np.searchsorted(nodes, edges[end])
    return edges


def _robust(edges: np.ndarray, bundle: Bundle) -> RelativeFactor:
    """With Cauchy weights for the present misfits, so that a wrong edge lets the planes win."""
    whiteners = np.eye(6) / edges["sigmas"][:, None]
    factor = RelativeFactor(edges["first"], edges["second"], edges["T_first_second"], whiteners)
    if len(edges):
        misfits = ((factor.linearise(bundle)[0] / edges["sigmas"]) ** 2).sum(1)
        whiteners /= np.sqrt(1 + misfits / tuning.EDGE_CAUCHY_SIGMAS**2)[:, None, None]
    return factor


def _levelled(nodes: np.ndarray) -> np.ndarray:
    """The poses, tilted about the first so that gravity, as best known, points down."""
    poses, weights = nodes["pose"], 1 / (nodes["tilt_sigma"] + 1e-6) ** 4
    if not weights.any():
        return poses
    rotation = so3.from_roll_pitch(np.einsum("n,nij,nj->i", weights, poses[:, :3, :3], nodes["up"]))
    return se3.pose(rotation, poses[0, :3, 3] - rotation @ poses[0, :3, 3]) @ poses
