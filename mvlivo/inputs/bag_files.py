"""Any number of ROS 1 and ROS 2 bags, as one stream of raw messages."""

import errno
import heapq
import threading
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import zstandard
from rosbags import rosbag1, rosbag2

from mvlivo.errors import InputError
from mvlivo.inputs.cut_bags import CutBag, Ros1Mcap, is_ros1_mcap, unpack
from mvlivo.inputs.messages import RawMessage

_REPAIR = (
    "If it was cut off, repair it with `rosbag reindex`, `ros2 bag reindex` or `mcap recover`."
)


class BagFiles:
    """Open until `stack` closes. Times are those of recording, not the messages' stamps."""

    def __init__(self, paths: Sequence[Path], stack: ExitStack) -> None:
        self._readers: dict[Path, Any] = {}
        self._lock = threading.Lock()
        self.damages: list[str] = []  # a text for each file that is not whole
        for path in paths:
            try:
                self._readers[path] = reader = _open(path, stack)
                if isinstance(reader, CutBag):
                    self.damages.append(f"{path} was not closed, so only its whole part is used.")
            except InputError as error:
                # A recorder that is cut off may have just begun its next file.
                if _is_ros1(path) or path != paths[-1] or not self._readers:
                    raise
                self.damages.append(f"{error} The run goes on without it.")
        connections = [c for reader in self._readers.values() for c in reader.connections]
        self.types = {c.topic: c.msgtype for c in connections if c.msgcount}
        self.counts: Counter[str] = Counter()
        for connection in connections:
            self.counts[connection.topic] += connection.msgcount
        self.start_ns = min(reader.start_time for reader in self._readers.values())
        self.end_ns = max(reader.end_time for reader in self._readers.values())

    def messages(
        self, topics: Collection[str], start_ns: int | None = None, stop_ns: int | None = None
    ) -> Iterator[tuple[int, RawMessage]]:
        """Several of these streams may be read at once, from any threads."""
        streams = [_read(*entry, topics, start_ns, stop_ns) for entry in self._readers.items()]
        merged = heapq.merge(*streams, key=lambda timed: timed[0])

        def take() -> tuple[int, RawMessage] | None:
            with self._lock:
                return next(merged, None)

        return iter(take, None)


def _diagnosis(error: Exception) -> str:
    return f"{str(error).rstrip('.') or type(error).__name__}. {_REPAIR}"


def _is_ros1(path: Path) -> bool:
    return path.suffix in (".bag", ".active")


def _open(path: Path, stack: ExitStack) -> Any:
    """A file of a ROS 2 bag is read by itself, since metadata.yaml may be missing or wrong."""
    file, journal = path, path.with_name(f"{path.name}-wal")
    try:
        if path.suffix == ".zstd":
            unpack(path, file := Path(stack.enter_context(TemporaryDirectory()), path.stem))
        if journal.is_file() and journal.stat().st_size:  # rosbags would overlook it
            raise OSError("Its last messages lie in a log that cannot be read")
        if is_ros1_mcap(file):
            return Ros1Mcap(file)
        return stack.enter_context(rosbag1.Reader(file) if _is_ros1(path) else rosbag2.Reader(file))
    except Exception as error:  # each storage library has its own errors for a damaged file
        is_full = getattr(error, "errno", None) == errno.ENOSPC
        if not (_is_ros1(path) or is_full) and (cut := CutBag(file)).connections:
            return cut
        raise InputError(f"Cannot open {path} as a bag: {_diagnosis(error)}") from None


def _read(
    path: Path, reader: Any, topics: Collection[str], start_ns: int | None, stop_ns: int | None
) -> Iterator[tuple[int, RawMessage]]:
    connections = [connection for connection in reader.connections if connection.topic in topics]
    if not connections:  # to rosbags, none means all
        return
    is_ros1 = getattr(reader, "is_ros1", isinstance(reader, rosbag1.Reader))
    try:
        for connection, time_ns, data in reader.messages(connections, start_ns, stop_ns):
            if not is_ros1 and data[:4] == zstandard.FRAME_HEADER:  # CDR starts with a zero
                data = zstandard.ZstdDecompressor().decompressobj().decompress(data)
            yield time_ns, RawMessage(connection.topic, connection.msgtype, data, is_ros1)
    except Exception as error:
        raise InputError(f"{path} is damaged part of the way in: {_diagnosis(error)}") from None
