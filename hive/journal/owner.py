"""Keeps two overlords out of one data folder, even from machines that do not share file locks.

The owner holds a lock, and also names itself in a file whose time it updates every second. A
newcomer that gets the lock but finds another machine's name watches that file for signs of life.
"""

import os
import time
from contextlib import suppress
from pathlib import Path

from hive.errors import HiveError
from hive.locks import FileLock, machine_id

RENEW_SECONDS = 1.0
WATCH_SECONDS = 5.0
"""An owner that has not renewed its file for this long is taken for dead."""
_LOOK_SECONDS = 0.2
"""The pause between looks. Also time enough for a rival's claim to show."""


class FolderInUse(HiveError):
    """Another overlord has this data folder."""

    def __init__(self, folder: Path) -> None:
        super().__init__(f"another overlord is using {folder}: give this one its own --data-dir")


class FolderOwner:
    """This process's hold on a data folder. Making it raises FolderInUse if another has one."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = folder / "journal.owner"
        self._name = f"{machine_id()} {os.urandom(6).hex()}".encode()
        self._renewed = time.monotonic()
        if (lock := FileLock.take(folder / "journal.lock")) is None:
            raise FolderInUse(folder)
        self.lock = lock
        try:
            self._claim()
        except BaseException:
            lock.release()
            raise

    def renew(self) -> None:
        """Call often. Raises FolderInUse if another machine took over while this one was frozen."""
        if time.monotonic() - self._renewed < RENEW_SECONDS / 2:
            return
        self._renewed = time.monotonic()
        name, _ = self._look()
        if name not in (self._name, b""):
            raise FolderInUse(self._folder)
        with suppress(OSError):
            if name:
                os.utime(self._file)
            else:
                self._file.write_bytes(self._name)

    def release(self) -> None:
        if self._look()[0] in (self._name, b""):
            with suppress(OSError):
                self._file.unlink()
        self.lock.release()

    def _claim(self) -> None:
        try:
            with self._file.open("xb", buffering=0) as file:
                file.write(self._name)
        except FileExistsError:
            self._take_over()
        except OSError:
            return  # an overlord must start on a full disk, and `renew` will try again

    def _take_over(self) -> None:
        seen = self._look()
        surely_dead = self.lock.enforced and seen[0].startswith(machine_id().encode())
        deadline = time.monotonic() + (0 if surely_dead else WATCH_SECONDS)
        while time.monotonic() < deadline:
            time.sleep(_LOOK_SECONDS)
            if self._look() != seen:
                raise FolderInUse(self._folder)
        with suppress(OSError):
            self._file.write_bytes(self._name)
        if not surely_dead:
            time.sleep(_LOOK_SECONDS)
            if self._look()[0] not in (self._name, b""):
                raise FolderInUse(self._folder)

    def _look(self) -> tuple[bytes, int]:
        """The owner's name and last renewal. Opening the file makes NFS ask the server."""
        with suppress(OSError), self._file.open("rb") as file:
            return file.read(len(self._name)), os.fstat(file.fileno()).st_mtime_ns
        return b"", 0
