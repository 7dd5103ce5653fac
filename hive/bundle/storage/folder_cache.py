"""A bounded folder of folders that several processes share, on one machine or several.

A process holds a shared lock on each entry that it uses, and an entry is only removed under the
exclusive lock. Another machine's lock may not show here, so every sweep also updates the times of
the entries that it keeps, and a recent entry is never removed.

Drafts of the entry NAME are called `.NAME.MACHINE.anything`. They go when nobody holds NAME.
"""

import os
import threading
import time
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from math import inf
from pathlib import Path

from hive.bundle.storage import seal
from hive.locks import FileLock, machine_id
from hive.system.files import remove_tree, rename

GRACE_SECONDS = 600.0
"""An entry this fresh stays. It is several sweeps long, and allows for clocks that differ."""
STALE_DRAFT_SECONDS = 7200.0
"""No build takes this long, so another machine's draft of this age has been abandoned."""


class FolderCache:
    """Tracks which entries this process uses, and removes the least recently used."""

    def __init__(self, folder: Path, max_entries: int, max_bytes: int, local: str = "") -> None:
        """Only this machine uses the entry named `local`, so it needs no grace period."""
        self._local = local
        self.folder = folder.absolute()
        self._max_entries = max_entries
        self._max_bytes = max_bytes
        self._held: dict[str, FileLock] = {}
        self._busy: Counter[str] = Counter()
        self._sizes: dict[tuple[str, float], int] = {}
        """By each entry's name and time of last use, as one that is not sealed may grow."""
        self._guard = threading.Lock()

    @contextmanager
    def using(self, name: str) -> Iterator[Path]:
        """Protects the entry, built or not: in the block, and then while sweeps keep it."""
        with self._guard:
            while name not in self._held:
                if lock := self.lock(name, shared=True):
                    self._held[name] = lock
            self._busy[name] += 1
        try:
            self._touch(name)
            yield self.folder / name
        finally:
            self._touch(name)
            with self._guard:
                self._busy -= Counter([name])

    def lock(self, name: str, shared: bool = False) -> FileLock | None:
        """Waits for a shared lock. For an exclusive one, returns None if somebody else has it."""
        path = self.folder / ".locks" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return FileLock.take(path, shared=shared, wait=shared)

    def draft(self, name: str) -> Path:
        """A new name beside the entry. The caller removes whatever is left there."""
        return self.folder / f".{name}.{machine_id()}.{os.urandom(8).hex()}"

    def publish(self, name: str, draft: Path) -> None:
        """Seals the draft and makes it the entry, unless another process has made a sound one."""
        entry = self.folder / name
        seal.seal(draft)
        if entry.exists() and not seal.is_intact(entry):
            self.discard(name)
        try:
            rename(draft, entry)
        except OSError:
            if not seal.is_intact(entry):
                raise

    def discard(self, name: str) -> None:
        """Removes an entry, whoever uses it."""
        aside = self.draft(name)
        # Renamed first, so that a kill half-way leaves a draft and not half an entry.
        with suppress(FileNotFoundError):
            rename(self.folder / name, aside)
        remove_tree(aside)

    def sweep(self, keep: Collection[str], make_room: bool = False) -> None:
        """Lets go of all but `keep`, then removes the least recently used down to the bounds.

        With `make_room`, it removes all that is neither in use nor recent.
        """
        with self._guard:
            for name in self._held.keys() - {*keep, *self._busy}:
                self._held.pop(name).release()
            for name in self._held:
                self._touch(name)
        used = self._last_used()
        self._sizes = {e: self._sizes.get(e) or _size(self.folder / e[0]) for e in used.items()}
        count, size = len(used), sum(self._sizes.values())
        for name in sorted(used, key=used.__getitem__):
            crowded = make_room or count > self._max_entries or size > self._max_bytes
            if crowded and name not in keep and self._clear(name, entry_too=True):
                count, size = count - 1, size - self._sizes[name, used[name]]
        drafts = {path.name.split(".")[1] for path in self.folder.glob(".?*.*")}
        locks = {path.name.split(".")[0] for path in self.folder.glob(".locks/*")}
        for name in drafts | (locks - used.keys()):
            self._clear(name, entry_too=False)

    def close(self) -> None:
        with self._guard:
            while self._held:
                self._held.popitem()[1].release()

    def _touch(self, name: str) -> None:
        with suppress(OSError):
            os.utime(self.folder / name)

    def _last_used(self) -> dict[str, float]:
        used = {}
        for path in self.folder.glob("[!.]*"):
            with suppress(FileNotFoundError):
                used[path.name] = path.stat().st_mtime
        return used

    def _clear(self, name: str, entry_too: bool) -> bool:
        recent = name != self._local and _age(self.folder / name) <= GRACE_SECONDS
        if not name or (entry_too and recent):
            return False
        if (lock := self.lock(name)) is None:
            return False
        with lock:
            ours = f".{name}.{machine_id()}."
            doomed = [
                draft
                for draft in self.folder.glob(f".{name}.*")
                if (lock.enforced and draft.name.startswith(ours))
                or _age(draft) > STALE_DRAFT_SECONDS
            ]
            if entry_too:
                doomed.append(self.draft(name))
                try:
                    with suppress(FileNotFoundError):
                        rename(self.folder / name, doomed[-1])
                except PermissionError:  # on Windows, some program has one of its files open
                    return False
            for path in self.folder.glob(f".locks/{name}.*"):
                with suppress(FileNotFoundError, PermissionError):
                    path.unlink()
            lock.delete()
        for draft in doomed:
            remove_tree(draft)
        return True


def _age(path: Path) -> float:
    try:
        return abs(time.time() - path.stat().st_mtime)
    except FileNotFoundError:
        return inf


def _size(folder: Path) -> int:
    if (total := seal.sealed_bytes(folder)) is not None:
        return total
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):
                total += os.lstat(os.path.join(parent, name)).st_size
    return total
