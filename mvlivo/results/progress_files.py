"""A stretch of the back end's progress as an .npz file of plain arrays."""

from pathlib import Path
from typing import Any

import numpy as np

from mvlivo.measurements import GnssFix
from mvlivo.results.atlas_arrays import keyframe_arrays, keyframes_of
from mvlivo.results.folder import whole_file
from mvlivo.slam.corrections import ScanPose
from mvlivo.slam.local_mapper import LocalKeyframe
from mvlivo.slam.mapper import Progress

_POSE = "<f8", (4, 4)
_SCAN = np.dtype(
    [*((name, "<i8") for name in ScanPose._fields[:3]), ("local", *_POSE), ("odom", *_POSE)]
)
_FIX = np.dtype([("stamp_ns", "<i8"), ("place", "<f8", 3), ("sigmas", "<f8", 3)])


def write_progress(path: Path, progress: Progress) -> None:
    made = progress.made
    arrays: dict[str, Any] = {
        "T_local_keyframe": [each.T_local_keyframe for each in made],
        "anchors": np.array([tuple(each.anchor) for each in made], _SCAN),
        "step_variances": [
            np.full(6, np.nan) if each.step_variances is None else each.step_variances
            for each in made
        ],
        "path": np.array(list(map(tuple, progress.path)), _SCAN),
        "fixes": np.array(list(map(tuple, progress.fixes)), _FIX),
        "gravity": [[segment, *vector] for segment, vector in progress.gravity.items()],
        "calibration": [progress.recalibrated_ns, progress.rise],
    }
    with whole_file(path) as file:
        np.savez(
            file, **arrays | (keyframe_arrays([each.keyframe for each in made]) if made else {})
        )


def read_progress(path: Path) -> Progress:
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    columns = (
        keyframes_of(arrays) if "keyframes" in arrays else [],
        arrays["T_local_keyframe"],
        [ScanPose(*row) for row in arrays["anchors"].tolist()],
        [None if np.isnan(row[0]) else row for row in arrays["step_variances"]],
    )
    return Progress(
        list(map(LocalKeyframe, *columns)),
        [ScanPose(*row) for row in arrays["path"].tolist()],
        [GnssFix(*row) for row in arrays["fixes"].tolist()],
        {int(row[0]): row[1:] for row in arrays["gravity"]},
        *arrays["calibration"].tolist(),
    )
