"""The files that go into the checkpoint of `CurrentTask.checkpoint`: all that the task has written.

Otherwise a task that has added a row to a table at each step would end with the last rows only.
"""

import gc
import io
import os
import stat
from binascii import crc32
from contextlib import suppress
from weakref import WeakSet

from ...system.open_files import being_written
from ..collecting import TASK_BYTES, TASK_FILES
from ..workspace import Change
from .layout import FileChanged, FileNote, Write, chunks, write_file

_BUFFERED = io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom
_COMPRESSED = ".gz", ".bz2", ".xz", ".zst", ".zip", ".npz"
"""While such a file is open, part of it is in memory, and no flush makes it whole."""


class CheckpointFiles:
    """Copies one task's files into its checkpoints, and notices a restored log being replaced."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._notes: dict[str, FileNote] = {}
        self._restored_logs: dict[str, FileNote] = {}
        self._open: WeakSet[io.IOBase] = WeakSet()
        self._open_files: set[tuple[int, int]] | None = None
        """The device and inode of each, at the last flush."""

    def on_restored(self, notes: dict[str, FileNote]) -> None:
        self._notes = notes
        self._restored_logs = {name: note for name, note in notes.items() if note.is_log}

    def flush(self, changes: list[Change]) -> None:
        """Empties the buffers of Python's open files. Looking for new ones is slow, and rare."""
        if self._open_files is not None:
            self._flush_known()
            unknown = [c.path for c in changes if c.status and _inode(c) not in self._open_files]
            if not (unknown and being_written(unknown, [os.getpid()])):
                return
        self._open = WeakSet(each for each in gc.get_objects() if type(each) in _BUFFERED)
        self._flush_known()

    def _flush_known(self) -> None:
        self._open_files = set()
        for file in list(self._open):
            try:
                raw = getattr(getattr(file, "buffer", file), "raw", None)
                status = os.fstat(raw.fileno()) if type(raw) is io.FileIO else None
                is_written = file.writable()
            except (OSError, ValueError):  # It has been closed.
                continue
            if status and is_written and stat.S_ISREG(status.st_mode):
                file.flush()
                self._open_files.add((status.st_dev, status.st_ino))

    def write(self, write: Write, changes: list[Change]) -> tuple[dict[str, FileNote], list[str]]:
        """Returns the files that it has written, and those left out. Raises FileChanged."""
        notes, left, room = {}, [], TASK_BYTES
        by_size = sorted(changes, key=lambda c: (c.status.st_size if c.status else 0, c.name))
        for number, change in enumerate(by_size):
            name, status = change.name.replace(os.sep, "/"), change.status
            is_open = _inode(change) in (self._open_files or ())
            room -= status.st_size if status else 0
            if status and os.path.islink(change.path):
                status = _status_of_relative_link(change.path) or status
            if (
                room < 0
                or number >= TASK_FILES
                or (is_open and name.endswith(_COMPRESSED))
                or (status and not _can_be_copied(change.path, status))
            ):
                left.append(name)
            elif note := write_file(write, name, change.path, status, self._notes.get(name)):
                notes[name] = note._replace(is_log=True) if is_open else note
        self._notes = notes
        return notes, left

    def replaced_logs(self) -> list[str]:
        """Restored logs that no longer begin with what the earlier attempts wrote."""
        replaced = [n for n, note in self._restored_logs.items() if self._is_replaced(n, note)]
        for name in replaced:
            del self._restored_logs[name]
        return replaced

    def _is_replaced(self, name: str, note: FileNote) -> bool:
        checksum = 0
        with suppress(OSError), open(os.path.join(self._folder, name), "rb") as file:
            with suppress(FileChanged):
                for chunk in chunks(file, note.size):
                    checksum = crc32(chunk, checksum)
            return checksum != note.checksum
        return False


def _inode(change: Change) -> tuple[int, int] | None:
    return (change.status.st_dev, change.status.st_ino) if change.status else None


def _status_of_relative_link(path: str) -> os.stat_result | None:
    """One that names this runner's own folder would lead nowhere on another drone."""
    return None if os.path.isabs(os.readlink(path)) else os.lstat(path)


def _can_be_copied(path: str, status: os.stat_result) -> bool:
    if stat.S_ISREG(status.st_mode):
        return os.access(path, os.R_OK)
    return stat.S_ISDIR(status.st_mode) or stat.S_ISLNK(status.st_mode)
