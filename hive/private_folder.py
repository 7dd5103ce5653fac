"""A working folder for one process, which the next process removes if this one is killed."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from hive.locks import FileLock, machine_id
from hive.system.files import remove_tree
from hive.system.locks import lock_folder

ABANDONED_SECONDS = 7 * 86400.0
"""Another machine's folder stays this long after its last sign of life: that machine may only be
asleep, and its lock may not show here."""
_LOCK = ".lock"
_own: set[str] = set()
"""This process's folders. Some file systems never keep a process out of its own locks."""


class PrivateFolder:
    """A new folder under `parent`, named after this machine and locked until `close`."""

    def __init__(self, parent: Path) -> None:
        parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        while True:
            self.path = parent / f"{machine_id()}-{os.urandom(6).hex()}"
            _own.add(self.path.name)
            self.path.mkdir(mode=0o700)
            with suppress(FileNotFoundError):  # it was taken for abandoned before it was locked
                if lock := FileLock.take(self.path / _LOCK):
                    break
        self._lock = lock
        # A client of Hive 0.1.0 removes any folder beside its own that is not itself locked.
        self._descriptor = lock_folder(self.path)

    def renew(self) -> None:
        """Shows other machines that the folder is still in use."""
        with suppress(OSError):
            os.utime(self.path)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        _remove(self.path, self._lock)
        _own.discard(self.path.name)


def remove_abandoned(parent: Path, before_removal: Callable[[Path], None] | None = None) -> None:
    """Removes the private folders under `parent` whose processes are gone."""
    for folder in parent.glob("[!.]*"):
        if folder.name in _own:
            continue
        with suppress(OSError):
            ours = folder.name.startswith(machine_id())
            stale = time.time() - folder.stat().st_mtime > ABANDONED_SECONDS
            if not (ours or stale) or (lock := FileLock.take(folder / _LOCK)) is None:
                continue
            if not (lock.enforced or stale):
                lock.release()
                continue
            try:
                if before_removal:
                    before_removal(folder)
            finally:
                _remove(folder, lock)


def _remove(folder: Path, lock: FileLock) -> None:
    """The lock file goes last, so that a process that is just making the folder cannot lock it."""
    with lock, suppress(OSError):
        for name in os.listdir(folder):
            if name != _LOCK:
                remove_tree(folder / name)
        lock.delete()
    with suppress(OSError):  # after the lock is closed, as NFS keeps a name for an open file
        folder.rmdir()
