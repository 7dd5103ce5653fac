"""Tells the logs and trajectories that a program keeps open from its restart files.

A log never settles, so it is copied as it is whenever the other files have. A file counts as a log
once it has stayed open, and has only grown, while another was written anew twice.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from hive.drone.processes.checkpoints.settling import FileState

HEAD_BYTES = 4096
"""A file that is written anew, or updated in place as a database is, changes its first bytes."""
REWRITES = 2
"""A restart file may stay open while another of its set is written, but not until the next set."""


class _Sighting(NamedTuple):
    """A file as one look saw it."""

    state: FileState
    head: bytes

    def continues(self, before: "_Sighting") -> bool:
        """Whether nothing but appending can be seen to have happened since."""
        now, then = self.state, before.state
        has_grown = now.inode == then.inode and now.size > then.size
        return now == then or (has_grown and self.head.startswith(before.head))


class OpenLogs:
    """Finds the logs among the files that match one task's patterns."""

    def __init__(self, restored: Collection[str], read_head: Callable[[str], bytes]) -> None:
        """`restored` are the logs that an earlier attempt has found."""
        self.names = set(restored)
        self._read_head = read_head
        self._closed: dict[str, _Sighting] = {}
        """The other files, as each was when last seen closed."""
        self._open: dict[str, _Sighting] = {}
        self._rewrites: dict[str, Counter[str]] = {}
        """For each open file, how often each other has been written since it was opened."""

    def observe(self, files: Mapping[str, FileState], open_names: Collection[str]) -> None:
        self.names.intersection_update(files)
        growing = self.names.union(open_names)
        closed = files.keys() - growing if growing - self.names else ()
        rewritten = [name for name in closed if not self._look(self._closed, name, files[name])]
        self._closed = {name: seen for name, seen in self._closed.items() if name in files}
        self._open = {name: seen for name, seen in self._open.items() if name in growing}
        for name in growing:
            is_new = name not in self._open
            if self._look(self._open, name, files[name]):
                self._rewrites[name].update(rewritten)
            else:
                self._rewrites[name] = Counter()
                if not is_new:
                    self.names.discard(name)
            if max(self._rewrites[name].values(), default=0) >= REWRITES:
                self.names.add(name)
        self._rewrites = {name: self._rewrites[name] for name in growing}

    def _look(self, known: dict[str, _Sighting], name: str, state: FileState) -> bool:
        """Returns whether the file was known, and has at most grown."""
        before = known.get(name)
        if before is None or before.state != state:
            known[name] = _Sighting(state, self._read_head(name))
        return before is not None and known[name].continues(before)
