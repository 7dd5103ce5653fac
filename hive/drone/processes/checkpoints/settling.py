"""Judges from repeated looks whether a program has finished writing its restart files.

No system tells that, so it takes three signs together:

1. None of the files is open for writing.
2. None has changed for a second. For a program that never pauses so long, most of its longest
   recent pause will do.
3. The files that it wrote one after another last time have all been written again.
"""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

QUIET_SECONDS = 1.0
LEARNING_SECONDS = 2.0
"""A program's pauses are trusted once it has been seen writing for this long."""
MEMORY_SECONDS = 6.0
"""A pause is remembered only for this long, since a busy machine makes some longer than usual."""
PAUSE_SHARE = 0.6
SET_SECONDS = 15.0
"""The longest wait for the rest of a set. After that, those files are no longer part of it."""
SHORTEST_SECONDS = 0.04
"""Between two files of one set, a program may be held up for this long by other processes."""
_SAME_TIME_NS = 10_000_000


class FileState(NamedTuple):
    """What changes when a file is written or replaced."""

    modified: int
    changed: int
    size: int
    inode: int


class Settling:
    """Follows the files that match one task's patterns."""

    def __init__(self, now: float, restored: Mapping[str, int] | None = None) -> None:
        """`restored` has the time of each file that the task began with. They are a whole set."""
        self._restored = restored or {}
        self.files: Mapping[str, FileState] = {}
        self.active_at = now
        """When a file was last seen to have changed, or to be open."""
        self._first_active_at: float | None = None
        self._quiet_at = now
        """When they were last seen to be neither."""
        self._is_open = False
        self._pauses: deque[tuple[float, float]] = deque()
        """When each ended, and its length."""
        self._written = {name: None for group in _in_order(self._restored) for name in group}
        """The files of the set that is being written, in order."""
        self._latest: set[str] = set()
        self._expected: set[str] = set()
        self._incomplete_since: float | None = None

    def observe(self, now: float, files: Mapping[str, FileState], is_open: bool) -> None:
        changed = {
            name: state.modified
            for name, state in files.items()
            if self.files.get(name) != state and self._restored.get(name) != state.modified
        }
        # A file may have been closed just now, by the death of its writer.
        is_active = files != self.files or is_open or self._is_open
        self.files, self._is_open = files, is_open
        if is_active:
            self._written = dict.fromkeys(filter(files.__contains__, self._written))
        self._on_written(_in_order(changed))
        if is_active:
            if self._first_active_at is None:
                self._first_active_at = now
            elif self._quiet_at > self.active_at:
                self._pauses.append((now, self._quiet_at - self.active_at))
            self.active_at = now
        else:
            self._quiet_at = now
        while self._pauses and now - self._pauses[0][0] > MEMORY_SECONDS:
            self._pauses.popleft()
        if self._expected.intersection(files).issubset(self._written):
            self._incomplete_since = None
        elif self._incomplete_since is None:
            self._incomplete_since = now
        elif now - self._incomplete_since >= SET_SECONDS:
            self._expected, self._incomplete_since = set(), None

    def is_settled(self, now: float) -> bool:
        if self._first_active_at is None:
            return True
        if self._is_open or self._incomplete_since is not None:
            return False
        needed = QUIET_SECONDS
        if now - self._first_active_at >= LEARNING_SECONDS:
            longest = max((length for _, length in self._pauses), default=0.0)
            shortest = SHORTEST_SECONDS if len(self.files) > 1 else 0.0
            needed = min(needed, max(shortest, PAUSE_SHARE * longest))
        return now - self.active_at >= needed

    def _on_written(self, groups: list[list[str]]) -> None:
        """A file that is written again, after others have been, begins a new set.

        If the set's first file is among these, those before it belong to the set before.
        """
        first = next(iter(self._written), None)
        start = next((at for at, group in enumerate(groups) if first in group), 0)
        for at, group in enumerate(groups):
            if at >= start and (self._written.keys() & group) - self._latest:
                self._expected, self._written = set(self._written), {}
            self._written.update(dict.fromkeys(group))
            self._latest = set(group)


def _in_order(times: Mapping[str, int]) -> list[list[str]]:
    """Groups the files whose times are too close to tell which was written first."""
    groups: list[list[str]] = []
    for name in sorted(times, key=times.__getitem__):
        if not groups or times[name] - times[groups[-1][0]] > _SAME_TIME_NS:
            groups.append([])
        groups[-1].append(name)
    return groups
