"""A bounded folder of folders that several processes share.

A process holds a shared lock on each entry that it uses, and an entry is only removed under the
exclusive lock. The system drops the locks of a process that dies, so nothing stays held for ever.
Drafts of the entry NAME are called `.NAME.anything`, and go when nobody holds NAME.
"""

import fcntl
import os
import shutil
import threading
import time
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

GRACE_SECONDS = 60.0
"""An entry this fresh stays, because whoever asked for it may not have started to use it."""


class FolderCache:
    """Tracks which entries this process uses, and removes the least recently used."""

    def __init__(self, folder: Path, max_entries: int, max_bytes: int) -> None:
        self.folder = folder.absolute()
        self._max_entries = max_entries
        self._max_bytes = max_bytes
        self._held: dict[str, BinaryIO] = {}
        self._busy: Counter[str] = Counter()
        self._sizes: dict[str, int] = {}
        self._guard = threading.Lock()

    @contextmanager
    def using(self, name: str) -> Iterator[Path]:
        """Protects the entry, built or not: in the block, and then while sweeps keep it."""
        with self._guard:
            while name not in self._held:
                if lock := self.lock(name, fcntl.LOCK_SH):
                    self._held[name] = lock
            self._busy[name] += 1
        try:
            yield self.folder / name
        finally:
            with suppress(OSError):
                os.utime(self.folder / name)
            with self._guard:
                self._busy -= Counter([name])

    def lock(self, name: str, how: int = fcntl.LOCK_EX | fcntl.LOCK_NB) -> BinaryIO | None:
        """An open file that holds the lock until it is closed, or None if somebody else has it."""
        path = self.folder / ".locks" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        file = open(path, "ab")  # noqa: SIM115
        with suppress(BlockingIOError, FileNotFoundError):
            fcntl.flock(file, how)
            # A sweep may have unlinked the file meanwhile, and then its lock protects nothing.
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        file.close()
        return None

    def sweep(self, keep: Collection[str]) -> None:
        """Lets go of all but `keep`, then removes the least recently used down to the bounds."""
        with self._guard:
            for name in self._held.keys() - {*keep, *self._busy}:
                self._held.pop(name).close()
        used = self._last_used()
        self._sizes = {name: self._sizes.get(name) or _size(self.folder / name) for name in used}
        count, size = len(used), sum(self._sizes.values())
        for name in sorted(used, key=used.__getitem__):
            crowded = count > self._max_entries or size > self._max_bytes
            settled = abs(time.time() - used[name]) > GRACE_SECONDS
            if crowded and settled and name not in keep and self._clear(name, entry_too=True):
                count, size = count - 1, size - self._sizes[name]
        drafts = {path.name.split(".")[1] for path in self.folder.glob(".?*.*")}
        locks = {path.name.split(".")[0] for path in self.folder.glob(".locks/*")}
        for name in drafts | (locks - used.keys()):
            self._clear(name, entry_too=False)

    def close(self) -> None:
        with self._guard:
            while self._held:
                self._held.popitem()[1].close()

    def _last_used(self) -> dict[str, float]:
        used = {}
        for path in self.folder.glob("[!.]*"):
            with suppress(FileNotFoundError):
                used[path.name] = path.stat().st_mtime
        return used

    def _clear(self, name: str, entry_too: bool) -> bool:
        if not name or (lock := self.lock(name)) is None:
            return False
        with lock:
            if entry_too:
                # Renamed first, so that a kill half-way leaves a draft and not half an entry.
                with suppress(FileNotFoundError):
                    (self.folder / name).rename(self.folder / f".{name}.{os.urandom(8).hex()}")
            drafts = list(self.folder.glob(f".{name}.*"))
            for path in (*self.folder.glob(f".locks/{name}.*"), self.folder / ".locks" / name):
                path.unlink(missing_ok=True)
        for draft in drafts:
            shutil.rmtree(draft, ignore_errors=True)
        return True


def _size(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):
                total += os.lstat(os.path.join(parent, name)).st_size
    return total
