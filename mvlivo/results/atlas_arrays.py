"""One run's keyframes and the whole graph as an .npz file of plain arrays."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mvlivo.slam.ba.clusters import CLUSTER
from mvlivo.slam.graph import EDGE, FIX, NODE, Graph
from mvlivo.slam.keyframe import Keyframe
from mvlivo.slam.loops import scan_context
from mvlivo.slam.loops.appearance import Thumbnail
from mvlivo.slam.loops.btc import KEYPOINT

# The fields' names are part of format 1, and differ from those in memory.
_KEYFRAME = np.dtype(
    [
        ("stamp_ns", "<i8"),
        ("tilt_doubt", "<f8"),
        ("blind", "<f8", (6, 6)),
        ("context", "<f4", scan_context.SHAPE),
        ("counts", "<i8", 3),  # its rows of planes, cloud and keypoints
        ("picture_shape", "<i8", 2),  # 0, 0 without a picture
        ("K", "<f8", 4),
        ("T_keyframe_camera", "<f8", (4, 4)),
    ]
)
_NODE = np.dtype([("pose", "<f8", (4, 4)), ("up", "<f8", 3), ("tilt_doubt", "<f8")])
_EDGE = np.dtype(
    [
        ("first", "<i8"),
        ("second", "<i8"),
        ("T_first_second", "<f8", (4, 4)),
        ("deviations", "<f8", 6),
        ("kind", "<i8"),
    ]
)
_TYPES = {
    "keyframes": _KEYFRAME,
    "planes": CLUSTER,
    "cloud": np.dtype("<f4"),
    "keypoints": KEYPOINT,
    "pictures": np.dtype("u1"),
    "nodes": _NODE,
    "edges": _EDGE,
}
_LISTS = "planes", "cloud", "keypoints"
_NO_THUMBNAIL = Thumbnail(np.zeros((0, 0), np.uint8), np.zeros(4), np.eye(4))


def write_arrays(file: BinaryIO, keyframes: list[Keyframe], graph: Graph) -> None:
    arrays: dict[str, Any] = {
        "nodes": graph.nodes.astype(_NODE),
        "edges": graph.edges.astype(_EDGE),
    }
    arrays |= {"fixes": graph.fixes} if len(graph.fixes) else {}
    np.savez(file, **keyframe_arrays(keyframes) | arrays)


def keyframe_arrays(keyframes: list[Keyframe]) -> dict[str, Any]:
    thumbnails = [keyframe.thumbnail or _NO_THUMBNAIL for keyframe in keyframes]
    rows = [
        (
            *(keyframe.stamp_ns, keyframe.tilt_sigma, keyframe.degenerate, keyframe.context),
            [len(getattr(keyframe, name)) for name in _LISTS],
            *(thumbnail.grey.shape, thumbnail.K, thumbnail.T_body_camera),
        )
        for keyframe, thumbnail in zip(keyframes, thumbnails, strict=True)
    ]
    lists = {name: np.concatenate([getattr(each, name) for each in keyframes]) for name in _LISTS}
    pictures = np.concatenate([thumbnail.grey.ravel() for thumbnail in thumbnails])
    return {"keyframes": np.array(rows, _KEYFRAME), **lists, "pictures": pictures}


def read_arrays(path: Path, earlier: int) -> tuple[list[Keyframe], Graph]:
    """`earlier` keyframes come before these. A ValueError says what is wrong with the file."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in _TYPES}
            fixes = archive["fixes"].astype(FIX) if "fixes" in archive else np.zeros(0, FIX)
    except (OSError, KeyError, ValueError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise ValueError(f"cannot be read ({error})") from None
    if wrong := [name for name, dtype in _TYPES.items() if arrays[name].dtype != dtype]:
        raise ValueError(f"has the wrong type of {wrong[0]}")
    rows = arrays["keyframes"]
    graph = Graph(arrays["nodes"].astype(NODE), arrays["edges"].astype(EDGE), fixes)
    ends = np.concatenate([graph.edges["first"], graph.edges["second"], fixes["node"]])
    if len(graph.nodes) != earlier + len(rows) or not np.isin(ends, range(len(graph.nodes))).all():
        raise ValueError("has a graph that does not match the keyframes")
    return keyframes_of(arrays), graph


def keyframes_of(arrays: Mapping[str, np.ndarray]) -> list[Keyframe]:
    rows = arrays["keyframes"]
    counts = [*rows["counts"].T, rows["picture_shape"].prod(1)]
    parts = [
        np.split(arrays[name], np.cumsum(count)[:-1])
        for name, count in zip((*_LISTS, "pictures"), counts, strict=True)
    ]
    return [_keyframe(*each) for each in zip(rows, *parts, strict=True)]


def _keyframe(
    row: np.void, planes: np.ndarray, cloud: np.ndarray, keypoints: np.ndarray, grey: np.ndarray
) -> Keyframe:
    thumbnail = Thumbnail(grey.reshape(row["picture_shape"]), row["K"], row["T_keyframe_camera"])
    return Keyframe(
        int(row["stamp_ns"]),
        planes,
        row["blind"],
        cloud,
        keypoints,
        row["context"],
        thumbnail if grey.size else None,
        float(row["tilt_doubt"]),
    )
