"""The files that rosbags refuses: those whose recorder was cut off, and ROS 1 messages in MCAP."""

import sqlite3
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import zstandard
from mcap import records
from mcap.reader import make_reader
from mcap.stream_reader import StreamReader

_Rows = Iterator[tuple[str, str, int, bytes]]  # topic, type, time of recording, and message
_BLOCK_BYTES = 1 << 17


class Connection(NamedTuple):
    topic: str
    msgtype: str
    msgcount: int


class CutBag:
    """It reads like a reader of rosbags, but always from the front, since there is no index."""

    def __init__(self, path: Path) -> None:
        self._path, self.is_ros1 = path, is_ros1_mcap(path)
        self.start_time, self.end_time = 2**63 - 1, 0
        counts: Counter[tuple[str, str]] = Counter()
        for topic, type_name, time_ns, _ in self._rows():
            counts[topic, type_name] += 1
            self.start_time = min(self.start_time, time_ns)
            self.end_time = max(self.end_time, time_ns + 1)
        self.connections = [Connection(*key, count) for key, count in counts.items()]

    def messages(
        self, connections: Collection[Connection], start_ns: int | None, stop_ns: int | None
    ) -> Iterator[tuple[Connection, int, bytes]]:
        wanted = {connection[:2]: connection for connection in connections}
        left = sum(connection.msgcount for connection in connections)
        for topic, type_name, time_ns, data in self._rows():
            if connection := wanted.get((topic, type_name)):
                if (start_ns or 0) <= time_ns < (stop_ns or self.end_time):
                    yield connection, time_ns, data
                if not (left := left - 1):
                    return

    def _rows(self) -> _Rows:
        with suppress(Exception):  # the cut, for which each library has errors of its own
            yield from (_mcap_rows if self._path.suffix == ".mcap" else _sqlite_rows)(self._path)


class Ros1Mcap:
    """A whole .mcap file of ROS 1 messages, as `mcap convert` writes and rosbags refuses."""

    is_ros1 = True

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            summary = make_reader(file).get_summary()
        if summary is None or (counted := summary.statistics) is None:
            raise ValueError("It has no summary")
        self.start_time, self.end_time = counted.message_start_time, counted.message_end_time + 1
        self._channels = {
            number: Connection(
                channel.topic,
                _type_name(summary.schemas[channel.schema_id].name),
                counted.channel_message_counts.get(number, 0),
            )
            for number, channel in summary.channels.items()
            if channel.message_encoding == "ros1"
        }
        self.connections = list(self._channels.values())

    def messages(
        self, connections: Collection[Connection], start_ns: int | None, stop_ns: int | None
    ) -> Iterator[tuple[Connection, int, bytes]]:
        topics = [connection.topic for connection in connections]
        with self._path.open("rb") as file:
            found = make_reader(file).iter_messages(
                topics, starting_at=start_ns, ending_before=stop_ns
            )
            for _, channel, message in found:
                yield self._channels[channel.id], message.log_time, message.data


def is_ros1_mcap(path: Path) -> bool:
    with suppress(Exception), path.open("rb") as file:
        return getattr(next(StreamReader(file).records), "profile", "") == "ros1"
    return False


def _type_name(name: str) -> str:
    return name if "/msg/" in name else name.replace("/", "/msg/")


def unpack(packed: Path, target: Path) -> None:
    """As much of a .zstd file as is there."""
    with packed.open("rb") as source, target.open("wb") as file, suppress(zstandard.ZstdError):
        stream = zstandard.ZstdDecompressor().stream_reader(source, read_across_frames=True)
        while block := stream.read(_BLOCK_BYTES):
            file.write(block)


def _mcap_rows(path: Path) -> _Rows:
    types, channels = {}, {}
    with path.open("rb") as file:
        for record in StreamReader(file, validate_crcs=True).records:
            if isinstance(record, records.Schema):
                types[record.id] = _type_name(record.name)
            elif isinstance(record, records.Channel):
                channels[record.id] = record.topic, types.get(record.schema_id, "")
            elif isinstance(record, records.Message):
                yield *channels[record.channel_id], record.log_time, record.data


def _sqlite_rows(path: Path) -> _Rows:
    address = f"{path.absolute().as_uri()}?mode=ro"
    with closing(sqlite3.connect(address, uri=True, check_same_thread=False)) as database:
        database.execute("PRAGMA writable_schema = ON")  # or it refuses a file that is too short
        rows = database.execute("SELECT id, name, type FROM topics")
        topics = {number: (name, type_name) for number, name, type_name in rows}
        query = "SELECT topic_id, timestamp, data FROM messages ORDER BY id"
        for number, time_ns, data in database.execute(query):
            yield *topics[number], time_ns, data
