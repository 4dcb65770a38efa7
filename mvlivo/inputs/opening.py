"""Telling the kinds of input apart."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.inputs.bag import bag_recording
from mvlivo.inputs.bag_files import BagFiles
from mvlivo.inputs.kitti import is_kitti_drive, kitti_recording
from mvlivo.inputs.masking import with_masks
from mvlivo.inputs.recording import Recording
from mvlivo.journal import Journal


@contextmanager
def open_recording(paths: Sequence[Path], config: Config, journal: Journal) -> Iterator[Recording]:
    """One KITTI drive, or bags that together make one recording."""
    if len(paths) == 1 and is_kitti_drive(paths[0]):
        yield with_masks(kitti_recording(paths[0], config, journal), journal)
        return
    with ExitStack() as stack:
        yield with_masks(bag_recording(open_bags(paths, stack), config, journal), journal)


def open_bags(paths: Sequence[Path], stack: ExitStack) -> BagFiles:
    return BagFiles([bag for path in paths for bag in _bags_at(path)], stack)


def _bags_at(path: Path) -> list[Path]:
    if not os.path.exists(path):
        raise InputError(f"{path} does not exist. Check the path.")
    if path.name == "metadata.yaml":
        return [path.parent]
    if (path / "metadata.yaml").is_file() or (
        path.is_file() and path.name.endswith((".bag", ".bag.active", ".mcap", ".db3"))
    ):
        return [path]
    # A recorder that was killed leaves its files without metadata.yaml.
    if parts := sorted([*path.glob("*.mcap"), *path.glob("*.db3")]):
        return parts
    raise InputError(
        f"{path} is no recording. Give .bag, .mcap or .db3 files, a ROS 2 bag's folder, or one "
        "KITTI raw drive (the folder that holds velodyne_points)."
    )
