"""Telling the kinds of input apart."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from mvlivo.config.schema import Config
from mvlivo.errors import InputError
from mvlivo.inputs.bag import bag_recording
from mvlivo.inputs.bag_files import BagFiles
from mvlivo.inputs.kitti import is_kitti_drive, kitti_recording
from mvlivo.inputs.masking import with_masks
from mvlivo.inputs.recording import Opener, Recording
from mvlivo.journal import Journal

_ROS2_ENDINGS = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd")


@contextmanager
def open_recording(paths: Sequence[Path], config: Config, journal: Journal) -> Iterator[Recording]:
    """One KITTI drive, or bags that together make one recording."""
    if len(paths) == 1 and is_kitti_drive(paths[0]):
        yield _opened(partial(kitti_recording, paths[0]), config, journal)
        return
    with ExitStack() as stack:
        yield _opened(partial(bag_recording, open_bags(paths, stack)), config, journal)


def open_bags(paths: Sequence[Path], stack: ExitStack) -> BagFiles:
    return BagFiles([bag for path in paths for bag in _bags_at(path)], stack)


def _opened(make: Opener, config: Config, journal: Journal) -> Recording:
    return with_masks(make(config, journal), journal)._replace(opener=partial(_opened, make))


def _bags_at(path: Path) -> list[Path]:
    if not os.path.exists(path):
        raise InputError(f"{path} does not exist. Check the path.")
    if path.is_file() and path.name.endswith((".bag", ".bag.active", *_ROS2_ENDINGS)):
        return [path]
    folder = path.parent if path.name == "metadata.yaml" else path
    files = [file for ending in _ROS2_ENDINGS for file in folder.glob(f"[!.]*{ending}")]
    # A file that is there both ways was still being compressed. Shorter names have lower numbers.
    if parts := [file for file in files if file.with_suffix("") not in files]:
        return sorted(parts, key=lambda file: (len(file.name.removesuffix(".zstd")), file.name))
    raise InputError(
        f"{path} is no recording. Give .bag, .mcap or .db3 files, a ROS 2 bag's folder, or one "
        "KITTI raw drive (the folder that holds velodyne_points)."
    )
