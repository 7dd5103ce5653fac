"""The two files in which a task leaves its newest checkpoint, for the drone to take when it likes.

The task writes to them in turn, so one is whole at any moment, and a checksum tells which. The
drone needs no help from the runner, which may be deep in a computation, or dead.
"""

import os
import struct
from binascii import crc32
from collections.abc import Callable
from contextlib import suppress
from typing import IO

from tasksupport._blobs import BlobFolder, Bytes, check_size

from ..protocol import CheckpointMade
from .layout import CheckpointPacker, FileChanged, Write, chunks

_HEADER = struct.Struct("<QQQI")
"""The count, the size of the body up to its notes, the size of those, and the checksum."""
_FOLDER = "checkpoints"


def stop_mark(runner_folder: str) -> str:
    """A file that the drone makes before it sends SIGTERM."""
    return os.path.join(runner_folder, "evicted")


def _paths(runner_folder: str, serial: int) -> list[str]:
    return [os.path.join(runner_folder, _FOLDER, f"{serial}.{slot}") for slot in "ab"]


class SlotWriter:
    """The task's side. A signal handler may call it in the middle of a call."""

    def __init__(self, runner_folder: str, serial: int) -> None:
        os.makedirs(os.path.join(runner_folder, _FOLDER), exist_ok=True)
        self._paths = _paths(runner_folder, serial)
        self._files = [open(path, "wb", buffering=0) for path in self._paths]  # noqa: SIM115
        self._next = 0

    def write_whole(self, count: int, body: bytes) -> None:
        """For a small body with no notes."""
        slot = self._next
        self._next = 1 - slot
        file = self._files[slot]
        try:
            file.seek(0)
            _write_all(file, _HEADER.pack(count, len(body), 0, crc32(body, _seed(count))) + body)
        except BaseException:
            self._next = slot  # The other one is still the last that is whole.
            raise

    def write_parts(self, count: int, fill: Callable[[Write], bytes]) -> None:
        """`fill` writes the body, and returns its notes."""
        slot = self._next
        self._next = 1 - slot
        file, size, checksum = self._files[slot], 0, _seed(count)

        def write(data: Bytes) -> None:
            nonlocal size, checksum
            size, checksum = size + len(data), crc32(data, checksum)
            check_size(size + _HEADER.size)
            _write_all(file, data)

        try:
            file.seek(_HEADER.size)
            write(notes := fill(write))
            file.seek(0)
            _write_all(file, _HEADER.pack(count, size - len(notes), len(notes), checksum))
        except BaseException:
            self._next = slot
            raise

    def remove(self) -> None:
        for file, path in zip(self._files, self._paths, strict=True):
            with suppress(OSError):
                file.close()
                os.unlink(path)


def _seed(count: int) -> int:
    return count & 0xFFFFFFFF


def _write_all(file: IO[bytes], data: Bytes) -> None:
    done = file.write(data)
    while done < len(data):
        done += file.write(memoryview(data)[done:])


class SlotReader:
    """The drone's side."""

    def __init__(self, runner_folder: str, serial: int) -> None:
        self._serial = serial
        self._paths = _paths(runner_folder, serial)
        self._taken = 0

    def newest_count(self) -> int:
        return max(map(_count_in, self._paths))

    def has_news(self) -> bool:
        return self.newest_count() > self._taken

    def on_taken(self, made: CheckpointMade) -> None:
        self._taken = made.calls

    def take(self, store: BlobFolder, on_chunk: Callable[[], None]) -> CheckpointMade | None:
        """The newest whole checkpoint, unless it has been taken. `on_chunk` may raise to stop."""
        for path in sorted(self._paths, key=_count_in, reverse=True):
            with (
                suppress(FileNotFoundError, FileChanged, struct.error),
                open(path, "rb", buffering=0) as file,
            ):
                count, size, notes_size, expected = _HEADER.unpack(file.read(_HEADER.size))
                if count <= self._taken:
                    continue
                checksum = _seed(count)
                with CheckpointPacker(store, count) as packer:
                    for chunk in chunks(file, size):
                        on_chunk()
                        checksum = crc32(chunk, checksum)
                        packer.write(chunk)
                    notes = b"".join(chunks(file, notes_size))
                    if crc32(notes, checksum) == expected:
                        return packer.finish(self._serial, notes)
        return None


def _count_in(path: str) -> int:
    with suppress(OSError, struct.error), open(path, "rb", buffering=0) as file:
        count: int = _HEADER.unpack(file.read(_HEADER.size))[0]
        return count
    return 0
