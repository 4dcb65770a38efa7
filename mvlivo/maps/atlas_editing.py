"""Taking a run out of an atlas, and joining a map from a rough pose."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from mvlivo.errors import InputError
from mvlivo.geometry import se3
from mvlivo.maps.rebuilding import moved
from mvlivo.results.atlas import AtlasWriter, NewRun
from mvlivo.slam import tuning
from mvlivo.slam.graph import CONFIRMED_LOOP, Graph
from mvlivo.slam.joining import rough_join


def remove_run(writer: AtlasWriter, number: int) -> None:
    """The other runs stay where they are, in the same frames."""
    atlas = writer.read()
    runs, graph = atlas.load_by_run()
    atlas.check_points()
    is_kept = np.repeat(np.arange(len(runs)), list(map(len, runs))) != number
    remaining, indices = graph.only(is_kept), np.cumsum(is_kept) - 1
    _keep_together(remaining, graph.maps()[is_kept])
    # A later run's revisits hang on the keyframes that it found there.
    heirs, kept = np.arange(len(is_kept)), np.flatnonzero(is_kept)
    maps, places = graph.maps(), graph.poses[:, :3, 3]
    for node in np.flatnonzero(~is_kept) if len(kept) else ():
        distances = np.linalg.norm(places[kept] - places[node], axis=1)
        heirs[node] = kept[np.argmin(distances + 1e9 * (maps[kept] != maps[node]))]
    T_heir_node = np.linalg.inv(graph.poses[heirs]) @ graph.poses

    def points(k: int) -> Iterator[np.ndarray]:
        for chunk in atlas.points(atlas.runs[k]):
            chunk = moved(chunk, T_heir_node, nodes := chunk["step"].astype(np.int64))
            chunk["step"] = indices[heirs[nodes]]
            yield chunk

    others = [k for k in range(len(runs)) if k != number]
    ends = np.cumsum([len(runs[k]) for k in others])
    new = [
        NewRun(runs[k], remaining.only(np.arange(len(kept)) < end), points(k), atlas.runs[k].label)
        for k, end in zip(others, ends, strict=True)
    ]
    first = max(min(number, len(new) - 1), 0)  # the last run holds the valid graph
    writer.replace(atlas.runs[:first], new[first:])


def join_run(writer: AtlasWriter, number: int, T_first_own: np.ndarray) -> tuple[int, np.ndarray]:
    """Returns the number of loops that now link the two maps, and the pose that they give."""
    atlas = writer.read()
    runs, graph = atlas.load_by_run()
    node, maps = sum(map(len, runs[:number])), graph.maps()
    if maps[node] == maps[0]:
        raise InputError(f"Run {number + 1} is in the first map already. Name one that is apart.")
    keyframes, before = [each for run in runs for each in run], graph.poses[node].copy()
    loops = rough_join(keyframes, graph, maps == maps[node], T_first_own, atlas.voxel_size_m)
    atlas.check_points()
    last = atlas.runs[-1]
    writer.replace(atlas.runs[:-1], [NewRun(runs[-1], graph, atlas.points(last), last.label)])
    return loops, graph.poses[node] @ se3.inverse(before)


def _keep_together(graph: Graph, maps_before: np.ndarray) -> None:
    """Link the parts that only the removed keyframes had linked, at their nearest keyframes."""
    places = graph.poses[:, :3, 3]
    for label in np.unique(maps_before):
        nodes = np.flatnonzero(maps_before == label)
        while not (is_linked := (maps := graph.maps())[nodes] == maps[nodes[0]]).all():
            inner, outer = nodes[is_linked], nodes[~is_linked]
            distances, nearest = KDTree(places[inner]).query(places[outer])
            first, second = inner[nearest[distances.argmin()]], outer[distances.argmin()]
            motion = se3.inverse(graph.poses[first]) @ graph.poses[second]
            graph.link(first, second, motion, tuning.CONFIRMED_LOOP_SIGMAS, CONFIRMED_LOOP)
