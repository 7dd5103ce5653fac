"""Finds changes with no help from the system: one `lstat` for each file, and little else."""

import os
import stat
import time
from operator import attrgetter

_COARSEST_CLOCK_NS = 2 * 10**9
"""FAT's. A file that was written more recently may be written again and keep its time."""
_FINE_CLOCK_NS = 20_000_000
file_summary = attrgetter("st_mtime_ns", "st_ctime_ns", "st_size", "st_ino", "st_mode")


class FolderListing:
    """What a folder was and held when it was last looked at."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._identity, self._names = self._read()

    def changes(self) -> set[str]:
        """The paths that have come or gone, or the folder's own if that has changed."""
        identity, names = self._identity, self._names
        self._identity, self._names = self._read()
        if self._identity != identity or identity is None:
            return {self._folder}
        if self._names == names:
            return set()
        return {self._folder + os.sep + name for name in set(names) ^ set(self._names)}

    def _read(self) -> tuple[tuple[int, int] | None, list[str]]:
        try:
            status = os.lstat(self._folder)
            names = os.listdir(self._folder) if stat.S_ISDIR(status.st_mode) else []
        except OSError:
            return None, []
        return (status.st_ino, status.st_mode), names


class PollingWatch:
    """Implements `FolderWatch`. It forgets a path that has changed, until it is told of it anew."""

    def __init__(self) -> None:
        self.files: dict[str, object] = {}
        self.folders: dict[str, FolderListing] = {}

    def watch(self, folder: str) -> None:
        self.folders[folder] = FolderListing(folder)

    def watch_file(self, path: str, status: os.stat_result) -> None:
        tick = _FINE_CLOCK_NS if status.st_mtime_ns % 10**7 else _COARSEST_CLOCK_NS
        is_recent = abs(time.time_ns() - status.st_mtime_ns) < tick
        self.files[path] = None if is_recent else file_summary(status)

    def may_have_changed(self) -> bool:
        return bool(self.files or self.folders)

    def take(self) -> set[str]:
        touched, lstat = set(), os.lstat
        for path, summary in self.files.items():
            try:
                if file_summary(lstat(path)) != summary:
                    touched.add(path)
            except OSError:
                touched.add(path)
        for listing in self.folders.values():
            touched |= listing.changes()
        for path in touched:
            self.forget(path)
        return touched

    def forget(self, path: str) -> None:
        self.files.pop(path, None)
        self.folders.pop(path, None)
