"""The bytes on the pipes between a drone and a runner.

A task can write on any descriptor of its process, so each frame is marked and checksummed.
"""

import pickle
import struct
from binascii import crc32
from typing import Any, NamedTuple, get_args

from tasksupport._blobs import Signature

from .protocol import Event, Order

TICKET = struct.Struct("<q")
"""The serial of a task that the runner may begin."""

_HEADER = struct.Struct("<4sII")
"""The mark, the size of the body, and its checksum."""
_MARK = b"hive"


class RunnerReady(NamedTuple):
    """A runner's first report."""


class BlobWritten(NamedTuple):
    """The runner has hashed and stored this blob, so the drone need not hash the file again."""

    digest: str
    signature: Signature


class BlobWanted(NamedTuple):
    """The runner needs this blob, which is damaged or missing. It repeats this until it has it."""

    digest: str


class BlobsHeld(NamedTuple):
    """These blobs are of shared values that outlast their task, as in a module's cache."""

    digests: tuple[str, ...]


class WatchSlots(NamedTuple):
    """The task has begun to leave checkpoints in its slots. See `checkpoints.slots`."""

    serial: int


class WatchFiles(NamedTuple):
    """The task is about to begin, and the files that match are its checkpoint."""

    serial: int
    patterns: tuple[str, ...]
    output: tuple[str, ...] | None
    folder: str
    """Where the patterns start."""
    root: str
    """The runner's copy of the bundle."""
    bundle: str
    """What that was copied from."""
    began: int
    """Older files are not this task's. In nanoseconds since 1970."""
    restored: dict[str, int]
    """The time of each file that came from a checkpoint."""
    logs: tuple[str, ...]
    """Those of them that the program had kept open, and appended to."""


class CheckpointsEnded(NamedTuple):
    """The task's code has ended, so what now happens to its files is no checkpoint."""

    serial: int


CheckpointNews = WatchSlots | WatchFiles | CheckpointsEnded
RunnerReport = RunnerReady | BlobWritten | BlobWanted | BlobsHeld | CheckpointNews | Event
"""All that a runner sends. Only the events reach the drone's core."""


class RunnerDescriptors(NamedTuple):
    """The descriptors that a runner inherits, besides its standard streams."""

    orders: int
    tickets: int
    reports: int
    wakeup: int
    """A byte written here makes the drone read the reports.

    A task's forked child writes here the digest of a blob that it needs, in angle brackets. In the
    other pipe, its write could land in the middle of a frame.
    """
    stdout_backlog: int
    """The drone's end of the pipe, which tells the runner whether output is still unread."""
    stderr_backlog: int


class CorruptFrame(Exception):
    """Something other than a frame was written to the pipe."""


_KINDS = (*get_args(Order), *get_args(RunnerReport))
_TAGS = {kind: tag for tag, kind in enumerate(_KINDS)}


def encode(message: Order | RunnerReport) -> bytes:
    body = pickle.dumps((_TAGS[type(message)], tuple(message)), 5)
    return _HEADER.pack(_MARK, len(body), crc32(body)) + body


class Decoder:
    """Turns the bytes that are read from a pipe back into messages."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes, messages: list[Any]) -> None:
        """Appends each complete message, including those that come before any garbage."""
        buffer = self._buffer
        buffer += data
        while len(buffer) >= _HEADER.size:
            mark, size, checksum = _HEADER.unpack_from(buffer)
            if mark != _MARK:
                raise CorruptFrame
            end = _HEADER.size + size
            if len(buffer) < end:
                return
            body = buffer[_HEADER.size : end]
            if crc32(body) != checksum:
                raise CorruptFrame
            del buffer[:end]
            tag, fields = pickle.loads(body)
            messages.append(tuple.__new__(_KINDS[tag], fields))
