"""Any number of ROS 1 and ROS 2 bags, as one stream of raw messages."""

import heapq
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2

from mvlivo.errors import InputError
from mvlivo.inputs.messages import RawMessage

_REPAIR = (
    "If it was cut off, repair it with `rosbag reindex`, `ros2 bag reindex` or `mcap recover`."
)


class BagFiles:
    """Open until `stack` closes. Times are those of recording, not the messages' stamps."""

    def __init__(self, paths: Sequence[Path], stack: ExitStack) -> None:
        self._readers = {path: _open(path, stack) for path in paths}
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
        streams = [_read(*entry, topics, start_ns, stop_ns) for entry in self._readers.items()]
        return heapq.merge(*streams, key=lambda timed: timed[0])


def _diagnosis(error: Exception) -> str:
    return f"{str(error).rstrip('.') or type(error).__name__}. {_REPAIR}"


def _open(path: Path, stack: ExitStack) -> Any:
    try:
        reader = (
            rosbag1.Reader(path)
            if path.suffix in (".bag", ".active") and path.is_file()
            else rosbag2.Reader(path)
        )
        return stack.enter_context(reader)
    except Exception as error:  # each storage library has its own errors for a damaged file
        raise InputError(f"Cannot open {path} as a bag: {_diagnosis(error)}") from None


def _read(
    path: Path, reader: Any, topics: Collection[str], start_ns: int | None, stop_ns: int | None
) -> Iterator[tuple[int, RawMessage]]:
    connections = [connection for connection in reader.connections if connection.topic in topics]
    if not connections:  # to rosbags, none means all
        return
    is_ros1 = isinstance(reader, rosbag1.Reader)
    try:
        for connection, time_ns, data in reader.messages(connections, start_ns, stop_ns):
            yield time_ns, RawMessage(connection.topic, connection.msgtype, data, is_ros1)
    except Exception as error:
        raise InputError(f"{path} is damaged part of the way in: {_diagnosis(error)}") from None
